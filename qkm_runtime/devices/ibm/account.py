"""Find an instance and a device, through the user's saved account or IBM's variables."""

import contextlib
from typing import Any

from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService

from qkm_runtime.devices.errors import TransientError
from qkm_runtime.devices.prices import EXECUTION_OVERHEAD, HERON_REP_DELAY, SECONDS_PER_JOB
from qkm_runtime.devices.protocol import Instance
from qkm_runtime.errors import InputError, did_you_mean

LEAST_BUSY = "least-busy"
# As an instance's name, this means whichever the client comes to first.
_CLIENTS_CHOICE = "auto"
# "least-busy" takes a device that costs over this many times a Heron only if no other is online.
_MAX_PRICE_RATIO = 2
# Devices' prices are compared on a job of this many executions.
_LARGE_JOB = 100_000
# This is added to each queue, so that a few jobs more or less do not outweigh the price.
_QUEUE_OFFSET = 10
_UNREADABLE_LIST = "IBM's list of devices could not be read, or is empty."


def list_backends() -> list[tuple[str, int, int]]:
    """Return the name, the number of qubits and the queue's length of each device."""
    return [
        (backend.name, backend.configuration().n_qubits, backend.status().pending_jobs)
        for backend in QiskitRuntimeService().backends()
    ]


def find_backend(name: str, instance: str | None) -> IBMBackend:
    """Look up a device by its name, or choose one for "least-busy".

    `instance` is a name or a CRN. With None it is the account's default, or else a free one.

    Raises:
        InputError: The account has no such device or instance.
        TransientError: The look-up failed, or no device is online.
    """
    service = _open_service(name, instance)
    try:
        return _least_busy(service) if name == LEAST_BUSY else service.backend(name)
    except QiskitBackendNotFoundError:
        known = [backend.name for backend in service.backends()]
    # The client reports a listing that failed as a backend that does not exist.
    if not known or name in (*known, *_listed_names(service)):
        raise TransientError(_UNREADABLE_LIST)
    if name == LEAST_BUSY:
        raise TransientError(f"None of the account's devices is online: {', '.join(known)}.")
    raise InputError(
        f"The account has no backend {name!r}.{did_you_mean(name, known)} "
        f"Its devices: {', '.join(sorted(known))}."
    )


def billed_instance(backend: IBMBackend) -> Instance:
    """Return the instance that gets the bill for a backend's jobs."""
    crn = getattr(backend, "_instance", None) or backend.service.active_instance()
    for instance in map(_as_instance, backend.service.instances()):
        if instance.id == crn:
            return instance
    return Instance(crn, crn, "unknown", free=False)


def _open_service(backend: str, instance: str | None) -> QiskitRuntimeService:
    """Return a service that is tied to one instance, so that no call strays to another."""
    if instance and instance.startswith("crn:"):
        return QiskitRuntimeService(instance=instance)
    service = QiskitRuntimeService()
    available = [_as_instance(entry) for entry in service.instances()]
    if instance not in (None, _CLIENTS_CHOICE):
        matches = [candidate for candidate in available if candidate.name == instance]
        if len(matches) != 1:
            how_many = "more than one" if matches else "no"
            raise InputError(
                f"The account has {how_many} instance {instance!r}. Give "
                f"a CRN, or the name of one of these: {', '.join(map(str, available))}."
            )
        return QiskitRuntimeService(instance=matches[0].id)
    if instance or len(available) < 2 or _account_setting(service, "instance"):
        return service
    return QiskitRuntimeService(instance=_choose_instance(service, backend).id)


def _choose_instance(service: QiskitRuntimeService, backend: str) -> Instance:
    """Choose a free instance that has the backend, or the first that saved preferences allow."""
    # The client's private list is filtered and ordered by those preferences, and has the devices.
    entries = getattr(service, "_backend_instance_groups", None)
    has_preference = bool(entries and _account_setting(service, "plans_preference"))
    if not entries:
        free_first = sorted(service.instances(), key=lambda entry: not _as_instance(entry).free)
        entries = [
            entry | {"backends": [(b.name, b) for b in service.backends(instance=entry["crn"])]}
            for entry in free_first
        ]
    if not all(entry["backends"] for entry in entries if _as_instance(entry).free):
        raise TransientError(_UNREADABLE_LIST)
    candidates = [
        _as_instance(entry)
        for entry in entries
        if backend == LEAST_BUSY or backend in dict(entry["backends"])
    ]
    if not candidates:
        # The look-up will then fail, and say which devices there are.
        return _as_instance(entries[0])
    if not (has_preference or candidates[0].free):
        raise InputError(
            f"The account has no default instance, and {backend} would need a paid one: "
            f"{', '.join(map(str, candidates))}. Choose it with --instance, or with "
            "EngineOptions(instance=...)."
        )
    return candidates[0]


def _account_setting(service: QiskitRuntimeService, name: str) -> Any:
    return (service.active_account() or {}).get(name)


def _as_instance(entry: dict[str, Any]) -> Instance:
    free = entry.get("pricing_type") in ("free", "trial")
    return Instance(entry["crn"], entry["name"], entry.get("plan") or "unknown", free)


def _least_busy(service: QiskitRuntimeService) -> IBMBackend:
    """Find the least busy device at each price, and return the one with the least price × queue."""
    prices = sorted(set(map(_price, service.backends())))
    if len(prices) < 2:
        return service.least_busy()
    candidates: list[IBMBackend] = []
    for price in prices:
        if candidates and price > _MAX_PRICE_RATIO * _price(None):
            break
        with contextlib.suppress(QiskitBackendNotFoundError):
            candidates.append(service.least_busy(filters=lambda b, p=price: _price(b) == p))
    return min(
        candidates or [service.least_busy()],
        key=lambda backend: _price(backend) * (backend.status().pending_jobs + _QUEUE_OFFSET),
    )


def _price(backend: IBMBackend | None) -> float:
    """Return the QPU seconds of a large job on a backend, or with None on a Heron."""
    delay = getattr(backend, "default_rep_delay", None) or HERON_REP_DELAY
    return SECONDS_PER_JOB + _LARGE_JOB * (float(delay) + EXECUTION_OVERHEAD)


def _listed_names(service: QiskitRuntimeService) -> list[str]:
    """Return every listed device's name. `backends()` omits one whose description failed."""
    listings = getattr(service, "_backends_info_per_instance", {})
    return [device["name"] for listing in listings.values() for device in listing]
