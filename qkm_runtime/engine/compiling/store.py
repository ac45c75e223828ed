"""The layout for a circuit: from memory, the journal or the disk cache, or else built."""

import math
from collections import OrderedDict

import anyio
import qiskit
from qiskit.circuit import CircuitError

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling.cache import DiskCache
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import Layout, build_layout
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.damage import damage_error
from qkm_runtime.engine.threads import in_thread
from qkm_runtime.utils.hashing import digest
from qkm_runtime.utils.version import __version__

# A real device's best qubits change from one calibration to the next.
_REAL_MAX_AGE = 6 * 3600
_IN_MEMORY = 128


class LayoutStore:
    """Finds a circuit's layout wherever it is kept, and builds each one only once."""

    def __init__(self, device: Device, run: RunContext) -> None:
        self._device, self._journal, self._options = device, run.journal, run.options
        self._events, self._disk = run.events, DiskCache(run.options.cache_dir)
        self._memory: OrderedDict[tuple[Canonical, str], tuple[str, Layout]] = OrderedDict()
        self._building = anyio.Lock()

    async def get(self, circuit: Canonical, calibration: Calibration) -> tuple[str, Layout]:
        """The circuit's name in this run, and its layout.

        Where another circuit proves to have its name, it takes the next, so no counts are shared.
        """
        place, key = (circuit, calibration.structure_key), circuit.key
        async with self._building:
            if place not in self._memory:
                while not (layout := await self._load(key, circuit, calibration)).is_of(circuit):
                    key = digest(key)
                self._memory[place] = key, layout
            self._memory.move_to_end(place)
            if len(self._memory) > _IN_MEMORY:
                self._memory.popitem(last=False)
            return self._memory[place]

    async def _load(self, key: str, circuit: Canonical, calibration: Calibration) -> Layout:
        # A run stays on its qubits while they work, so its probes and rows describe the same ones.
        layout = self._from_journal(key)
        if layout is not None:
            simulated = self._device.simulated
            usable = layout.survives_storing if simulated else layout.runs_on(calibration)
            if usable or not layout.is_of(circuit):
                return layout
        layout, stored, built = await in_thread(lambda: self._cached(key, circuit, calibration))
        self._journal.put_layout(key, stored)
        self._events.emit(
            "transpiled" if built else "layout_reused",
            qubits=layout.profile.qubits,
            two_qubit_gates=layout.profile.two_qubit_gates,
            tiles=layout.profile.tiles,
        )
        return layout

    def _from_journal(self, key: str) -> Layout | None:
        stored = self._journal.layout(key)
        if stored is None:
            return None
        try:
            return Layout.from_bytes(stored)
        except CircuitError:
            return None
        except Exception as error:
            problem = "a transpiled circuit cannot be read"
            raise damage_error(self._journal.folder, problem) from error

    def _cached(
        self, key: str, circuit: Canonical, calibration: Calibration
    ) -> tuple[Layout, bytes, bool]:
        simulated = self._device.simulated
        entry = digest(
            key,
            [
                self._device.name,
                calibration.family,
                self._device.noisy,
                calibration.noisy_labels,
            ],
            calibration.exact_key if simulated else calibration.structure_key,
            [bool(self._options.tiling), self._options.tile_gap],
            [qiskit.__version__, __version__],
        )
        if (stored := self._disk.get(entry, math.inf if simulated else _REAL_MAX_AGE)) is not None:
            layout = Layout.from_bytes(stored)
            if layout.survives_storing:
                return layout, stored, False
        layout = build_layout(circuit, self._device, calibration, self._options)
        stored = layout.to_bytes()
        self._disk.put(entry, stored)
        return layout, stored, True
