"""Finding a device through the user's saved account or IBM's environment variables."""

from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService

from qkm_runtime.devices.errors import TransientError
from qkm_runtime.errors import InputError, suggestion

LEAST_BUSY = "least-busy"


def find_backend(name: str) -> IBMBackend:
    service = QiskitRuntimeService()
    try:
        return service.least_busy() if name == LEAST_BUSY else service.backend(name)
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
