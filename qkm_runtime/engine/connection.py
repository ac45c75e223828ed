"""Reaching a device, and leaving nothing open there."""

from dataclasses import dataclass

import anyio
from anyio.abc import TaskGroup

from qkm_runtime.devices.backends import Backend
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling.store import LayoutStore
from qkm_runtime.engine.jobs.connecting import connect, simulate_real
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.remote_runner import RemoteJobRunner
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.journal.identity import provenance
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.queue.dispatcher import Dispatcher
from qkm_runtime.engine.signals import HURRIED_EXIT_SECONDS
from qkm_runtime.errors import InputError, QkmError


@dataclass
class Connection:
    """A device that has been reached, with the job runner, queue and compiler that serve it."""

    device: Device
    runner: JobRunner
    dispatcher: Dispatcher
    layouts: LayoutStore
    settled: bool = False

    async def settle(self, *, await_bills: bool = False) -> None:
        if not self.settled:
            await self.runner.finish(await_bills=await_bills)
            self.settled = True

    async def close(self, error: BaseException | None, timeout: float) -> None:
        """`error` is what ended the run, if anything did."""
        try:
            try:
                if isinstance(error, Exception | None):
                    with anyio.move_on_after(4 * timeout):
                        await self.settle()
            finally:
                with anyio.move_on_after(HURRIED_EXIT_SECONDS, shield=True):
                    await self.runner.leave()
        except QkmError:
            if error is None:
                raise
        finally:
            self.device.close()


async def open_connection(
    backend: Backend, device: Device | None, run: RunContext, budget: float | None, tasks: TaskGroup
) -> Connection:
    """To the simulator that is given as `device`, or else to IBM."""
    if device is None and run.options.rehearse:
        device = await simulate_real(backend, run)
    if device is not None:
        runner = JobRunner(device, run, budget)
        runner.forget_unfinished()
    else:
        device = remote = await connect(backend, run)
        runner = RemoteJobRunner(remote, run, budget)
    run.journal.put_fact("device", device.name)
    calibration = await run.calibration(device)
    check_delay(device, calibration, run.options)
    run.journal.decisions.once("provenance", lambda: provenance(calibration))
    before = {"jobs": run.journal.totals.jobs, "qpu_seconds": run.journal.spent()}
    run.events.emit("device", name=device.name, simulated=device.simulated, **before)
    dispatcher = Dispatcher(device, runner, run, tasks)
    return Connection(device, runner, dispatcher, LayoutStore(device, run))


def check_delay(device: Device, calibration: Calibration, options: EngineOptions) -> None:
    (least, most), delay = calibration.delays, options.own_delay
    heeded = not device.simulated or options.rep_delay != "auto"
    if heeded and delay is not None and not least * (1 - 1e-9) <= delay <= most * (1 + 1e-9):
        raise InputError(
            f"rep_delay is {delay:g} seconds, and {device.name} takes from {least:g} to {most:g}."
        )
