"""An engine's four rooms, wired to one device."""

from dataclasses import asdict, dataclass
from itertools import cycle, islice

import anyio
from anyio.abc import TaskGroup

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.placement import active_qubits
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling.layout import Layout, Profile, guess_fidelity
from qkm_runtime.engine.compiling.store import LayoutStore
from qkm_runtime.engine.compiling.structure import Canonical
from qkm_runtime.engine.compiling.tiling import tile_losses
from qkm_runtime.engine.jobs.billing import Billing
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.queue.dispatcher import Dispatcher
from qkm_runtime.errors import InputError, QkmError

# Ctrl-C must not wait on the network for long.
_HURRIED_EXIT_SECONDS = 3


@dataclass(frozen=True, eq=False)
class Prepared:
    """A circuit that is ready to sample. Its `profile` is fixed for the run, unlike its layout."""

    key: str
    layout: Layout
    profile: Profile


class Connection:
    """A device that has been reached, with the compiler and the queue that serve it."""

    def __init__(
        self, device: Device, runner: JobRunner, run: RunContext, tasks: TaskGroup
    ) -> None:
        self.device, self._runner, self._run = device, runner, run
        self.dispatcher = Dispatcher(device, runner, run, tasks)
        self.settled = False
        self._layouts = LayoutStore(device, run.journal, run.options, run.events)

    async def likely_fidelity(self, n_qubits: int, cx_gates: int, rows: int, shots: int) -> float:
        """A guess for a circuit that is not built yet. Raises if that circuit could not run."""
        calibration = await self._check_runnable(n_qubits, 2 * cx_gates, rows, shots)
        return guess_fidelity(cx_gates, calibration) if self.device.noisy else 1.0

    async def prepare(self, circuit: Canonical, rows: int, shots: int) -> Prepared:
        """Transpile a circuit and find its tiles, or raise if `rows` of it could not run."""
        given = circuit.circuit
        with self.dispatcher.holding():
            width = len(active_qubits(given))
            calibration = await self._check_runnable(width, given.size(), rows, shots)
            layout = await self._layouts.get(circuit, calibration)
        size = (layout.circuit.num_qubits, layout.circuit.size())
        self.device.check_cost(*size, rows, shots, dynamic=layout.dynamic)
        fact = f"profile:{circuit.key}"
        profile = self._run.journal.remember(fact, lambda: asdict(layout.profile))
        return Prepared(circuit.key, layout, Profile(**profile))

    async def listed_losses(self, prepared: Prepared) -> list[float]:
        """Minus the log of the circuit's calibrated fidelity, for each tile of its profile."""
        layout, calibration = prepared.layout, await self.calibration()
        tiles = list(islice(cycle(layout.tiles), prepared.profile.tiles))
        return tile_losses(layout.circuit, tiles, calibration)

    async def calibration(self) -> Calibration:
        return await calibration_now(self.device, self._run)

    async def billing(self) -> Billing | None:
        return await self._runner.billing()

    async def settle(self) -> None:
        """Close the session and read the bills, once no more jobs will come."""
        if not self.settled:
            await self._runner.finish()
            self.settled = True

    async def close(self, error: BaseException | None) -> None:
        """Leave nothing open at the service. `error` is what ended the run, if anything did."""
        try:
            try:
                if isinstance(error, Exception | None):
                    with anyio.move_on_after(4 * self._run.options.call_timeout):
                        await self.settle()
            finally:
                with anyio.move_on_after(_HURRIED_EXIT_SECONDS, shield=True):
                    await self._runner.leave()
        except QkmError:
            if error is None:
                raise
        finally:
            self.device.close()

    async def _check_runnable(self, qubits: int, gates: int, rows: int, shots: int) -> Calibration:
        calibration, name = await self.calibration(), self.device.name
        if qubits > (available := calibration.target.num_qubits):
            raise InputError(f"The circuit needs {qubits} qubits and {name} has {available}.")
        self.device.check_cost(qubits, gates, rows, shots, dynamic=False)
        return calibration


async def calibration_now(device: Device, run: RunContext) -> Calibration:
    if device.simulated:
        return device.calibration()
    return await run.caller.patiently("read the calibration", device.calibration, bulk=True)
