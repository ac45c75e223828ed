"""Reaching IBM: one device for a run, or the list of them all."""

from functools import partial

from qkm_runtime.devices.backends import Backend, real_device
from qkm_runtime.devices.ibm.account import list_backends
from qkm_runtime.devices.ibm.transport import Transport
from qkm_runtime.devices.protocol import BilledDevice
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.retries import Caller
from qkm_runtime.engine.options import EngineOptions

_CONNECT_TRIES = 8


async def connect(backend: Backend, run: RunContext) -> BilledDevice:
    """The real device behind `backend`. A name such as "least-busy" is decided once in a run."""
    if isinstance(backend, str):
        backend = run.journal.fact("device") or backend
    find = partial(real_device, backend, run.options.sampler_options, run.options.call_timeout)
    return await run.caller.patiently("reach IBM", find, bulk=True, tries=_CONNECT_TRIES)


async def list_ibm_devices() -> list[tuple[str, int, int]]:
    """The name, the qubits and the waiting jobs of each of the account's devices."""
    options = EngineOptions()
    ask = partial(Transport(options.call_timeout).call, list_backends)
    caller = Caller(options, Events(), simulated=False)
    return await caller.patiently("list IBM's devices", ask, bulk=True, tries=3)
