"""Find an instance and a device, through the user's saved account or IBM's variables."""

import contextlib
import copy
import os
import re
from typing import Any

from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService
from qiskit_ibm_runtime.accounts import AccountNotFoundError
from qiskit_ibm_runtime.exceptions import IBMInputValueError
from qiskit_ibm_runtime.ibm_backend import IBMRetiredBackend

from qkm_runtime.devices.address import LEAST_BUSY, Address
from qkm_runtime.devices.errors import DeviceNotFoundError, TransientError
from qkm_runtime.devices.prices import EXECUTION_OVERHEAD, HERON_REP_DELAY, SECONDS_PER_JOB
from qkm_runtime.devices.protocol import Instance
from qkm_runtime.errors import InputError, did_you_mean

# As an instance's name, this means whichever the client comes to first.
_CLIENTS_CHOICE = "auto"
# "least-busy" takes a device that costs over this many times a Heron only if no other is online.
_MAX_PRICE_RATIO = 2
# Devices' prices are compared on a job of this many executions.
_LARGE_JOB = 100_000
# This is added to each queue, so that a few jobs more or less do not outweigh the price.
_QUEUE_OFFSET = 10
_UNREADABLE_LIST = "IBM's list of devices could not be read, or is empty."


class NoDryRunError(InputError, QiskitBackendNotFoundError):  # type: ignore[misc]
    """The instance offers no dry run of a device. IBM's Sampler raises the second base class."""

    __str__ = InputError.__str__


def list_backends(account: str | None = None) -> list[tuple[str, int, int]]:
    """Return the name, the number of qubits and the queue's length of each device."""
    return [
        (backend.name, backend.configuration().n_qubits, backend.status().pending_jobs)
        for backend in _log_in(account).backends(include_mocks=True)
    ]


def find_backend(
    name: str, instance: str | None, account: str | None = None, calibration_id: str | None = None
) -> IBMBackend:
    """Look up a device by its name, or choose one for "least-busy".

    `instance` is a name or a CRN. With None it is the account's default, or else a free one.
    `account` names a saved account. With None it is the default one, or IBM's variables.

    Raises:
        InputError: There is no such account or instance.
        DeviceNotFoundError: The instance has no such device, or it has no such calibration.
        TransientError: The look-up failed, or no device is online.
    """
    service = _open_service(name, instance, account)
    with contextlib.suppress(QiskitBackendNotFoundError):
        if name == LEAST_BUSY:
            return _least_busy(service)
        return service.backend(name, calibration_id=calibration_id)

    known = [backend.name for backend in service.backends(include_mocks=True)]
    if name in known and calibration_id is not None:
        # It is asked for once more, since the first look-up may have failed on the way.
        with contextlib.suppress(QiskitBackendNotFoundError):
            return service.backend(name, calibration_id=calibration_id)
        raise DeviceNotFoundError(f"{name} does not offer the calibration {calibration_id!r}.")
    # The client reports a listing that failed as a backend that does not exist.
    listed = _listed_names(service)
    was_listed = bool(known or (not listed and _listings(service)))
    if not was_listed or name in (*known, *listed):
        raise TransientError(_UNREADABLE_LIST)
    if name == LEAST_BUSY:
        raise TransientError(f"None of the account's devices is online: {', '.join(known)}.")
    raise DeviceNotFoundError(
        f"The account has no backend {name!r}.{did_you_mean(name, known)} "
        f"Its devices: {', '.join(sorted(known)) or 'none'}."
    )


def billed_instance(backend: IBMBackend) -> Instance:
    """Return the instance that gets the bill for a backend's jobs."""
    crn = _crn_of(backend)
    for instance in map(_as_instance, backend.service.instances()):
        if instance.id == crn:
            return instance
    return Instance(crn, crn, "unknown", free=False)


def address_of(backend: IBMBackend) -> Address:
    """Return what it takes to find a backend again. This needs no network."""
    crn = _crn_of(backend)
    return Address(backend.name, _saved_name(backend, crn), crn, backend.calibration_id)


def saved_instance(account: str) -> str | None:
    """Return the name or the CRN of a saved account's default instance, if it has one."""
    instance = _saved_accounts().get(account, {}).get("instance")
    return None if instance == _CLIENTS_CHOICE else instance


def has_account(backend: IBMBackend, account: str) -> bool:
    """Tell whether a backend was reached with the token of this saved account."""
    token = _saved_accounts().get(account, {}).get("token")
    return bool(token == _account_setting(backend.service, "token"))


def with_own_service(backend: IBMBackend) -> IBMBackend:
    """Return a copy of a user's backend, whose service reaches only the backend's instance.

    A service sends each request to whichever of its instances it used last. So a look-up in another
    thread could otherwise move a job to another payer. The client has no public way to prevent it.
    """
    crn = _crn_of(backend)
    service = copy.copy(backend.service)
    service._account = copy.copy(service._account)
    service._account.instance = crn
    service._default_instance = True
    service._saved_instances = []
    service._active_api_client = service._get_api_client(crn)
    service._api_clients = {crn: service._active_api_client}
    backend = copy.copy(backend)
    backend._service = service
    return backend


def retired_backend(address: Address) -> IBMBackend:
    """Return a placeholder for a device that is gone, through which its jobs can be fetched."""
    service = _open_service(address, address.instance, address.account)
    configuration = IBMRetiredBackend.from_name(str(address)).configuration()
    return IBMRetiredBackend(configuration, service, service._get_api_client())


def check_dry_run(backend: IBMBackend) -> None:
    """Raise `NoDryRunError` unless the backend's instance has the mock device of a dry run."""
    service = backend.service
    mock = re.sub(r"^[^_]+", "mock", backend.name)
    if service.backends(mock, instance=_crn_of(backend), include_mocks=True):
        return
    if mock in _listed_names(service):
        raise TransientError(_UNREADABLE_LIST)
    raise NoDryRunError(
        f"IBM offers no dry run of {backend.name} on the instance {billed_instance(backend)}: the "
        f"backend {mock!r} was not found. The Open and Pay-As-You-Go plans have no dry runs."
    )


def _crn_of(backend: IBMBackend) -> str:
    return str(getattr(backend, "_instance", None) or backend.service.active_instance())


def _open_service(backend: str, instance: str | None, account: str | None) -> QiskitRuntimeService:
    """Return a service that is tied to one instance, so that no call strays to another."""
    if instance and instance.startswith("crn:"):
        return _log_in(account, instance)
    service = _log_in(account)
    available = [_as_instance(entry) for entry in service.instances()]
    if instance not in (None, _CLIENTS_CHOICE):
        matches = [candidate for candidate in available if candidate.name == instance]
        if len(matches) != 1:
            how_many = "more than one" if matches else "no"
            raise InputError(
                f"The account has {how_many} instance {instance!r}. Give "
                f"a CRN, or the name of one of these: {', '.join(map(str, available))}."
            )
        return _log_in(account, matches[0].id)
    if instance or len(available) < 2 or _account_setting(service, "instance"):
        return service
    return _log_in(account, _choose_instance(service, backend).id)


def _log_in(account: str | None, crn: str | None = None) -> QiskitRuntimeService:
    """Return the service of a saved account or the default one, on this instance or its own."""
    try:
        return QiskitRuntimeService(name=account, instance=crn)
    except AccountNotFoundError:
        if account is None:
            raise
        names = ", ".join(map(repr, _saved_accounts())) or "none"
        raise InputError(
            f"There is no saved IBM account {account!r}; the saved ones are: {names}. Save it with "
            "QiskitRuntimeService.save_account(name=...), or name another with --account, or with "
            "EngineOptions(account=...)."
        ) from None
    except IBMInputValueError as error:
        if crn is None or crn not in str(error):
            raise
        who = "The default IBM account" if account is None else f"The IBM account {account!r}"
        raise InputError(
            f"{who} cannot reach the instance {crn}, and no other is billed in its place. Name "
            "the account that has it with --account, or another payer with --instance. In Python, "
            "both are EngineOptions."
        ) from None


def _saved_accounts() -> dict[str, dict[str, Any]]:
    # The client creates its file if there is none, which fails in a read-only home.
    with contextlib.suppress(OSError):
        return dict(QiskitRuntimeService.saved_accounts())
    return {}


def _saved_name(backend: IBMBackend, crn: str) -> str | None:
    """Return the name under which a backend's account is saved. The client does not keep it.

    The default account has no name here, since another machine may keep it under another.
    """
    token = _account_setting(backend.service, "token")
    if token == os.environ.get("QISKIT_IBM_TOKEN"):
        return None
    saved = {name: entry for name, entry in _saved_accounts().items() if entry["token"] == token}
    # One token may be saved under several names, each with its own instance.
    name = max(saved, key=lambda name: saved[name].get("instance") == crn, default=None)
    return None if name is None or name.startswith("default-ibm-") else name


def _choose_instance(service: QiskitRuntimeService, backend: str) -> Instance:
    """Choose a free instance that has the backend, or the first that saved preferences allow."""
    # The client's private list is filtered and ordered by those preferences, and has the devices.
    entries = getattr(service, "_backend_instance_groups", None)
    has_preference = bool(entries and _account_setting(service, "plans_preference"))
    if not entries:
        free_first = sorted(service.instances(), key=lambda entry: not _as_instance(entry).free)
        entries = [
            entry
            | {
                "backends": [
                    (b.name, b) for b in service.backends(instance=entry["crn"], include_mocks=True)
                ]
            }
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
    return [device["name"] for listing in _listings(service) for device in listing]


def _listings(service: QiskitRuntimeService) -> list[list[dict[str, Any]]]:
    """Return the raw list of devices of each instance for which one could be read."""
    return list(getattr(service, "_backends_info_per_instance", {}).values())
