"""Reaching a run's device, and leaving nothing open there."""

from dataclasses import dataclass

import anyio
from anyio.abc import TaskGroup

from qkm_runtime.devices.address import RANDOM_DATA_WARNING
from qkm_runtime.devices.backends import Backend
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling.store import LayoutStore
from qkm_runtime.engine.jobs.connecting import CALIBRATION_FACT, connect, rehearsal_device
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.remote_runner import RemoteJobRunner
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.journal.identity import provenance
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.queue.dispatcher import Dispatcher
from qkm_runtime.engine.signals import MAX_CLEANUP_SECONDS
from qkm_runtime.errors import InputError, QkmError

# How long a closing run may take to tidy up at IBM, in units of `call_timeout`.
_MAX_SETTLING_TIME = 4
# A delay that differs from the end of the device's range by rounding alone is accepted.
_DELAY_TOLERANCE = 1e-9


@dataclass
class Connection:
    """A device that has been reached, with the job runner, queue and compiler that serve it.

    Attributes:
        settled: Whether the runner has tidied up since the last request.
    """

    device: Device
    runner: JobRunner
    dispatcher: Dispatcher
    layouts: LayoutStore
    settled: bool = False

    async def settle(self, *, await_bills: bool = False) -> None:
        """Have the runner close its session and read the bills, unless it has just done so."""
        if not self.settled:
            await self.runner.finish(await_bills=await_bills)
            self.settled = True

    async def close(self, error: BaseException | None, call_timeout: float) -> None:
        """Tidy up and leave the device, given the `error` that ended the run, if any.

        After Ctrl-C or a cancellation only the session is closed. A failure to tidy up is raised
        only if it would hide no other error.
        """
        try:
            try:
                if error is None or isinstance(error, Exception):
                    with anyio.move_on_after(_MAX_SETTLING_TIME * call_timeout):
                        await self.settle()
            finally:
                with anyio.move_on_after(MAX_CLEANUP_SECONDS, shield=True):
                    await self.runner.close()
        except QkmError:
            if error is None:
                raise
        finally:
            self.device.close()


async def open_connection(
    backend: Backend,
    simulator: Device | None,
    run: RunContext,
    budget: float | None,
    tasks: TaskGroup,
) -> Connection:
    """Connect to the `simulator`, or if there is none, to the IBM device that `backend` names.

    The dispatcher and the jobs run in the group `tasks`.
    """
    if simulator is None and run.options.rehearse:
        simulator = await rehearsal_device(backend, run)
    if simulator is not None:
        device = simulator
        runner = JobRunner(simulator, run, budget)
        runner.drop_unfinished_jobs()
    else:
        device = ibm_device = await connect(backend, run)
        runner = remote_runner = RemoteJobRunner(ibm_device, run, budget)
        await remote_runner.cancel_leftover_copies()
        if ibm_device.retirement is not None:
            # The run may stop at its first request that needs a new job, and strand the others.
            await remote_runner.collect_open_jobs()
        if ibm_device.is_mock and not run.dry_run:
            run.events.notice("mock", RANDOM_DATA_WARNING.format(device=device.name))

    journal = run.journal
    journal.put_fact("device", device.name)
    calibration = await run.calibration(device)
    check_delay(device, calibration, run.options)
    if not device.simulated and journal.folder is not None:
        journal.put_fact(CALIBRATION_FACT, calibration.to_dict())
    journal.decisions.once("provenance", lambda: provenance(calibration))
    run.events.emit(
        "device",
        name=device.name,
        simulated=device.simulated,
        jobs=journal.n_jobs,
        qpu_seconds=run.costs.spent(),
    )
    dispatcher = Dispatcher(device, runner, run, tasks)
    return Connection(device, runner, dispatcher, LayoutStore(device, run))


def check_delay(device: Device, calibration: Calibration, options: EngineOptions) -> None:
    """Raise `InputError` if the user's repetition delay is outside the device's range."""
    delay = options.custom_delay
    # A simulator accepts any delay that comes through `sampler_options`.
    if delay is None or (device.simulated and options.rep_delay == "auto"):
        return
    minimum, maximum = calibration.delays
    if not minimum * (1 - _DELAY_TOLERANCE) <= delay <= maximum * (1 + _DELAY_TOLERANCE):
        raise InputError(
            f"rep_delay is {delay:g} seconds, and {device.name} takes from {minimum:g} to "
            f"{maximum:g}."
        )
