"""Finding an instance and a device, through the user's saved account or IBM's variables."""

import contextlib
from typing import Any

from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService

from qkm_runtime.devices.errors import TransientError
from qkm_runtime.devices.prices import EXECUTION_OVERHEAD, HERON_REP_DELAY, SECONDS_PER_JOB
from qkm_runtime.devices.protocol import Instance
from qkm_runtime.errors import InputError, suggestion

LEAST_BUSY = "least-busy"
# Whichever instance the client comes to first.
_CLIENTS_CHOICE = "auto"
# "least-busy" takes a device that costs over this many times a Heron only if no other is online.
_DEARER = 2
_LARGE_JOB = 100_000
# Added to each queue, so that a few jobs more or less do not outweigh the price.
_SHORT_QUEUE = 10


def find_backend(name: str, instance: str | None) -> IBMBackend:
    """`instance` is a name or a CRN. With None it is the account's default, or else a free one."""
    service = _service(name, instance)
    try:
        return _least_busy(service) if name == LEAST_BUSY else service.backend(name)
    except QiskitBackendNotFoundError:
        known = [backend.name for backend in service.backends()]
    # The client reports a listing that failed as a backend that does not exist.
    if not known or name in (*known, *_listed_names(service)):
        raise TransientError("IBM's list of devices could not be read, or is empty.")
    if name == LEAST_BUSY:
        raise TransientError(f"None of the account's devices is online: {', '.join(known)}.")
    raise InputError(
        f"The account has no backend {name!r}.{suggestion(name, known)} "
        f"Its devices: {', '.join(sorted(known))}."
    )


def instance_of(backend: IBMBackend) -> Instance:
    crn = getattr(backend, "_instance", None) or backend.service.active_instance()
    known = (_as_instance(listed) for listed in backend.service.instances())
    return next((each for each in known if each.id == crn), Instance(crn, crn, "unknown", False))


def _service(backend: str, wanted: str | None) -> QiskitRuntimeService:
    """A service that is held to one instance, so that no call of the client strays to another."""
    if wanted and wanted.startswith("crn:"):
        return QiskitRuntimeService(instance=wanted)
    service = QiskitRuntimeService()
    listed = [_as_instance(each) for each in service.instances()]
    if wanted not in (None, _CLIENTS_CHOICE):
        named = [each for each in listed if each.name == wanted]
        if len(named) != 1:
            raise InputError(
                f"The account has {'more than one' if named else 'no'} instance {wanted!r}. Give "
                f"a CRN, or the name of one of these: {', '.join(map(str, listed))}."
            )
        return QiskitRuntimeService(instance=named[0].id)
    if wanted or len(listed) < 2 or (service.active_account() or {}).get("instance"):
        return service
    return QiskitRuntimeService(instance=_unasked_choice(service, backend).id)


def _unasked_choice(service: QiskitRuntimeService, backend: str) -> Instance:
    """A free instance that has the backend, or the first that the saved preferences allow."""
    # The client's own list is filtered and ordered by those preferences, and has the devices.
    groups = getattr(service, "_backend_instance_groups", None)
    preferred = groups and (service.active_account() or {}).get("plans_preference")
    if not groups:
        groups = [
            each | {"backends": [(b.name, b) for b in service.backends(instance=each["crn"])]}
            for each in sorted(service.instances(), key=lambda each: not _as_instance(each).free)
        ]
    if not all(group["backends"] for group in groups if _as_instance(group).free):
        raise TransientError("IBM's list of devices could not be read, or is empty.")
    able = [
        _as_instance(g) for g in groups if backend == LEAST_BUSY or backend in dict(g["backends"])
    ]
    if able and not (preferred or able[0].free):
        raise InputError(
            f"The account has no default instance, and {backend} would need a paid one: "
            f"{', '.join(map(str, able))}. Choose it with --instance, or with "
            "EngineOptions(instance=...)."
        )
    return (able or [_as_instance(groups[0])])[0]


def _as_instance(listed: dict[str, Any]) -> Instance:
    free = listed.get("pricing_type") in ("free", "trial")
    return Instance(listed["crn"], listed["name"], listed.get("plan") or "unknown", free)


def _least_busy(service: QiskitRuntimeService) -> IBMBackend:
    """Of the least busy device at each price, the one with the lowest price times wait."""
    prices = sorted(set(map(_price, service.backends())))
    offers: list[IBMBackend] = []
    if len(prices) < 2:
        return service.least_busy()
    for price in prices:
        if offers and price > _DEARER * _price(None):
            break
        with contextlib.suppress(QiskitBackendNotFoundError):
            offers.append(service.least_busy(filters=lambda b, p=price: _price(b) == p))
    return min(
        offers or [service.least_busy()],
        key=lambda backend: _price(backend) * (backend.status().pending_jobs + _SHORT_QUEUE),
    )


def _price(backend: IBMBackend | None) -> float:
    """The seconds of a large job. With no backend, on Heron."""
    delay = getattr(backend, "default_rep_delay", None) or HERON_REP_DELAY
    return SECONDS_PER_JOB + _LARGE_JOB * (float(delay) + EXECUTION_OVERHEAD)


def _listed_names(service: QiskitRuntimeService) -> list[str]:
    """`backends()` leaves out a device whose description could not be fetched."""
    listings = getattr(service, "_backends_info_per_instance", {})
    return [device["name"] for listing in listings.values() for device in listing]


def list_backends() -> list[tuple[str, int, int]]:
    """The name, the qubits and the waiting jobs of each of the account's devices."""
    return [
        (backend.name, backend.configuration().n_qubits, backend.status().pending_jobs)
        for backend in QiskitRuntimeService().backends()
    ]
