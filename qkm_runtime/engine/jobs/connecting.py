"""Reaching IBM, for a run's device, for a rehearsal's calibration, or for a list of devices."""

from dataclasses import asdict, replace
from functools import partial

from qkm_runtime.devices.address import Address
from qkm_runtime.devices.backends import (
    Backend,
    real_device,
    retired_device,
    simulator_from_calibration,
    without_session,
)
from qkm_runtime.devices.errors import DeviceNotFoundError
from qkm_runtime.devices.ibm.account import has_account, list_backends, saved_instance
from qkm_runtime.devices.ibm.transport import Transport
from qkm_runtime.devices.protocol import BilledDevice
from qkm_runtime.devices.simulation.device import SimulatedDevice
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.retries import DeviceCaller
from qkm_runtime.errors import InputError

_CONNECT_TRIES = 8
# The fact that holds the device's last known calibration.
CALIBRATION_FACT = "last_calibration"


async def connect(backend: Backend, run: RunContext) -> BilledDevice:
    """Return the real device that `backend` names, and journal its address.

    A name takes what it leaves open from the journal, so "least-busy" and the payer are chosen only
    once in a run. If a run has jobs on a device that is gone, they can still be collected.

    Raises:
        InputError: The account, the instance or the device cannot be reached. No other is tried.
    """
    journal = run.journal
    options = run.options
    if isinstance(backend, str):
        backend = _complete_address(Address.from_name(backend), journal, options)
    settings = (options.sampler_options, options.call_timeout)
    reach = partial(run.caller.call, "reach IBM", large=True, tries=_CONNECT_TRIES)
    try:
        device = await reach(partial(real_device, backend, *settings, dry_run=run.dry_run))
    except DeviceNotFoundError as error:
        if options.rehearse or not journal.n_jobs:
            raise
        calibration = journal.fact(CALIBRATION_FACT)
        device = await reach(
            partial(retired_device, Address.from_name(backend), *settings, str(error), calibration)
        )
        if (journal.fact("instance") or {}).get("id") not in (None, device.instance.id):
            # The run was being moved to an instance that lacks the device.
            raise error from None

    account = backend.account if isinstance(backend, Address) else options.account
    if not isinstance(backend, str):
        _check_options_agree(backend, device, options)
    previous = journal.fact("instance")
    if previous and previous["id"] != device.instance.id and journal.has_open_work():
        raise InputError(
            f"The run has a job or a session under way on the instance {previous['name']!r}. "
            "Resume it there, or run `qkm cancel`, before moving it to another."
        )
    journal.put_fact("instance", asdict(device.instance))
    journal.put_fact("account", account or device.address.account)
    return device


async def rehearsal_device(backend: Backend, run: RunContext) -> SimulatedDevice:
    """Return a simulator of the real device as it is calibrated now. No job is sent to IBM."""
    options = run.options
    # These calls do go to IBM, so they need the deadlines that a simulated run does without.
    run = replace(run, caller=DeviceCaller(options, run.events, simulated=False))
    device = await connect(backend, run)
    calibration = await run.calibration(device)
    message = f"Rehearsing {device.name} on its calibration of today. Nothing is submitted."
    run.events.emit("rehearsal", message=message)
    return simulator_from_calibration(
        device.name, calibration, options.noise_scale, noise=options.noise
    )


async def list_ibm_devices(account: str | None = None) -> list[tuple[str, int, int]]:
    """Return the name, number of qubits and queue length of each of the account's devices."""
    options = EngineOptions()
    fetch = partial(Transport(options.call_timeout).call, partial(list_backends, account))
    caller = DeviceCaller(options, Events(), simulated=False)
    return await caller.call("list IBM's devices", fetch, large=True, tries=3)


def _complete_address(given: Address, journal: Journal, options: EngineOptions) -> Address:
    """Return where a name leads: the options come first, then the name itself, then the journal."""
    address = given.continuing(journal.address())
    if address.instance is None and journal.n_jobs:
        # The first release did not journal the instance on which it sent its jobs.
        address = address.replaced(instance=journal.conventions.instance)
    if options.account not in (None, address.account):
        # To name another account is to choose its instance, if it has one saved.
        instance = saved_instance(str(options.account)) or address.instance
        address = address.replaced(account=options.account, instance=instance)
    return address.replaced(instance=options.instance or address.instance)


def _check_options_agree(backend: Backend, device: BilledDevice, options: EngineOptions) -> None:
    """Raise `InputError` if the options name another payer than a backend object has."""
    instance = device.instance
    chosen_instance = options.instance
    if options.account is not None:
        if not has_account(without_session(backend), options.account):
            raise InputError(
                f"The backend that was given does not belong to the account {options.account!r}."
            )
        chosen_instance = chosen_instance or saved_instance(options.account)
    if chosen_instance not in (None, instance.id, instance.name):
        raise InputError(
            f"The backend that was given belongs to the instance {instance}, not "
            f"{chosen_instance!r}."
        )
