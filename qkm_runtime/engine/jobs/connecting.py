"""Reaching IBM: one device for a run, its calibration for a rehearsal, or the list of them all."""

from dataclasses import asdict, replace
from functools import partial

from qkm_runtime.devices.backends import Backend, real_device, simulator_of
from qkm_runtime.devices.ibm.account import list_backends
from qkm_runtime.devices.ibm.transport import Transport
from qkm_runtime.devices.protocol import BilledDevice
from qkm_runtime.devices.simulation.device import SimulatedDevice
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.retries import Caller
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.errors import InputError

_CONNECT_TRIES = 8


async def connect(backend: Backend, run: RunContext) -> BilledDevice:
    """The real device behind `backend`, on the run's instance.

    Both are journalled, so a name such as "least-busy" is decided once in a run.
    """
    journal, options = run.journal, run.options
    before, asked = journal.fact("instance"), options.instance
    if isinstance(backend, str):
        backend = journal.fact("device") or backend
    unasked = (
        before["id"] if before else journal.conventions.instance if journal.totals.jobs else None
    )
    find = partial(
        real_device, backend, options.sampler_options, options.call_timeout, asked or unasked
    )
    device = await run.caller.patiently("reach IBM", find, bulk=True, tries=_CONNECT_TRIES)
    instance = device.instance
    if asked not in (None, instance.id, instance.name):
        raise InputError(
            f"The backend that was given belongs to the instance {instance}, not {asked!r}."
        )
    if before and before["id"] != instance.id and journal.has_work_under_way():
        raise InputError(
            f"The run has a job or a session under way on the instance {before['name']!r}. "
            "Resume it there, or run `qkm cancel`, before moving it to another."
        )
    journal.put_fact("instance", asdict(instance))
    return device


async def simulate_real(backend: Backend, run: RunContext) -> SimulatedDevice:
    """A simulator of the real device as it is calibrated now. Nothing more is asked of IBM."""
    options = run.options
    run = replace(run, caller=Caller(options, run.events, simulated=False))
    real = await connect(backend, run)
    calibration, rough = await run.calibration(real), options.noise == "rough"
    message = f"Rehearsing {real.name} on its calibration of today. Nothing is submitted."
    run.events.emit("rehearsal", message=message)
    return simulator_of(real.name, calibration, options.noise_scale, rough=rough)


async def list_ibm_devices() -> list[tuple[str, int, int]]:
    """The name, the qubits and the waiting jobs of each of the account's devices."""
    options = EngineOptions()
    ask = partial(Transport(options.call_timeout).call, list_backends)
    caller = Caller(options, Events(), simulated=False)
    return await caller.patiently("list IBM's devices", ask, bulk=True, tries=3)
