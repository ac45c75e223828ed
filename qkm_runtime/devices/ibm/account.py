"""Finding an instance and a device, through the user's saved account or IBM's variables."""

from typing import Any

from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService

from qkm_runtime.devices.errors import TransientError
from qkm_runtime.devices.prices import EXECUTION_OVERHEAD, HERON_REP_DELAY
from qkm_runtime.devices.protocol import Instance
from qkm_runtime.errors import InputError, suggestion

LEAST_BUSY = "least-busy"
# Whichever instance the client comes to first.
_CLIENTS_CHOICE = "auto"
# "least-busy" passes over a device whose shots cost more than this many times the cheapest one's.
_DEARER = 2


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


def allowance_of(backend: IBMBackend) -> float | None:
    """The seconds that the backend's instance has left, if it says."""
    # `service.usage()` reads whichever instance was used last.
    usage = backend._api_client.cloud_usage()
    if usage.get("usage_limit_reached"):
        return 0.0
    limit = usage.get("usage_limit_seconds") or usage.get("usage_allocation_seconds")
    return max(float(limit - (usage.get("usage_consumed_seconds") or 0)), 0.0) if limit else None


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
    groups = service._backend_instance_groups
    if not all(group["backends"] for group in groups if _as_instance(group).free):
        raise TransientError("IBM's list of devices could not be read, or is empty.")
    able = [
        _as_instance(g) for g in groups if backend == LEAST_BUSY or backend in dict(g["backends"])
    ]
    preferred = (service.active_account() or {}).get("plans_preference")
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
    def price(backend: IBMBackend) -> float:
        return (
            float(getattr(backend, "default_rep_delay", None) or HERON_REP_DELAY)
            + EXECUTION_OVERHEAD
        )

    first = service.least_busy()
    if price(first) <= _DEARER * (HERON_REP_DELAY + EXECUTION_OVERHEAD):
        return first
    cheapest = min(map(price, service.backends(operational=True)), default=price(first))
    return service.least_busy(filters=lambda backend: price(backend) <= _DEARER * cheapest)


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
