"""Reaching IBM, for a run's device, for a rehearsal's calibration, or for a list of devices."""

from dataclasses import asdict, replace
from functools import partial

from qkm_runtime.devices.backends import Backend, real_device, simulator_from_calibration
from qkm_runtime.devices.ibm.account import list_backends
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


async def connect(backend: Backend, run: RunContext) -> BilledDevice:
    """Return the real device that `backend` names, on the IBM instance that the run bills.

    A resume takes the device and the instance from the journal, so a name such as "least-busy" is
    resolved only once in a run.
    """
    journal = run.journal
    options = run.options
    if isinstance(backend, str):
        backend = journal.fact("device") or backend
    instance_name = options.instance or _default_instance(journal)
    find = partial(
        real_device, backend, options.sampler_options, options.call_timeout, instance_name
    )
    device = await run.caller.call("reach IBM", find, large=True, tries=_CONNECT_TRIES)

    instance = device.instance
    if options.instance not in (None, instance.id, instance.name):
        raise InputError(
            f"The backend that was given belongs to the instance {instance}, not "
            f"{options.instance!r}."
        )
    previous = journal.fact("instance")
    if previous and previous["id"] != instance.id and journal.has_open_work():
        raise InputError(
            f"The run has a job or a session under way on the instance {previous['name']!r}. "
            "Resume it there, or run `qkm cancel`, before moving it to another."
        )
    journal.put_fact("instance", asdict(instance))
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


async def list_ibm_devices() -> list[tuple[str, int, int]]:
    """Return the name, number of qubits and queue length of each of the account's devices."""
    options = EngineOptions()
    fetch = partial(Transport(options.call_timeout).call, list_backends)
    caller = DeviceCaller(options, Events(), simulated=False)
    return await caller.call("list IBM's devices", fetch, large=True, tries=3)


def _default_instance(journal: Journal) -> str | None:
    """Return the instance to use if the user names none. With None, the account chooses."""
    if previous := journal.fact("instance"):
        return str(previous["id"])
    # The first release did not journal the instance on which it sent its jobs.
    return journal.conventions.instance if journal.n_jobs else None
