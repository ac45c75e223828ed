"""Find a circuit's layout in memory, in the journal or in the disk cache, or else build it."""

import contextlib
import hashlib
import math
import os
import time
from collections import OrderedDict
from pathlib import Path

import anyio
import platformdirs
import qiskit
from qiskit.circuit import CircuitError

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import Layout, build_layout
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal.damage import damage_error
from qkm_runtime.engine.threads import run_in_thread
from qkm_runtime.utils.files import write_atomically
from qkm_runtime.utils.hashing import digest
from qkm_runtime.utils.version import __version__

# In seconds. A real device's best qubits change from one calibration to the next.
_MAX_AGE_ON_REAL_DEVICE = 6 * 3600
_MAX_LAYOUTS_IN_MEMORY = 128
_MAX_DISK_BYTES = 200_000_000
_SUFFIX = ".layout"
_CHECKSUM_BYTES = 32


class LayoutStore:
    """The layouts of one run, each of which is built only once."""

    def __init__(self, device: Device, run: RunContext) -> None:
        self._device = device
        self._journal = run.journal
        self._options = run.options
        self._events = run.events
        self._disk = DiskCache(run.options.cache_dir)
        self._memory: OrderedDict[tuple[Canonical, str], tuple[str, Layout]] = OrderedDict()
        self._lock = anyio.Lock()

    async def get(self, circuit: Canonical, calibration: Calibration) -> tuple[str, Layout]:
        """Return the circuit's name in this run, and its layout.

        A stored layout is checked against the circuit itself. If another circuit proves to have
        the same name, this one takes the hash of that name, so the two never share counts.
        """
        memory_key = (circuit, calibration.structure_key)
        async with self._lock:
            if memory_key not in self._memory:
                name = circuit.key
                layout = await self._load(name, circuit, calibration)
                while not layout.matches(circuit):
                    name = digest(name)
                    layout = await self._load(name, circuit, calibration)
                self._memory[memory_key] = name, layout
            self._memory.move_to_end(memory_key)
            if len(self._memory) > _MAX_LAYOUTS_IN_MEMORY:
                self._memory.popitem(last=False)
            return self._memory[memory_key]

    async def _load(self, name: str, circuit: Canonical, calibration: Calibration) -> Layout:
        """Return the layout that has this name, which may be another circuit's, or build one."""
        layout = self._from_journal(name)
        if layout is not None:
            # A run stays on its qubits while they work, so that all its counts describe the same.
            simulated = self._device.simulated
            usable = layout.survives_storing if simulated else layout.runs_on(calibration)
            # Another circuit's layout is not ours to replace.
            if usable or not layout.matches(circuit):
                return layout
        layout, stored, built = await run_in_thread(
            lambda: self._from_disk_or_built(name, circuit, calibration)
        )
        self._journal.put_layout(name, stored)
        self._events.emit(
            "transpiled" if built else "layout_reused",
            qubits=layout.profile.qubits,
            two_qubit_gates=layout.profile.two_qubit_gates,
            tiles=layout.profile.tiles,
        )
        return layout

    def _from_journal(self, name: str) -> Layout | None:
        stored = self._journal.layout(name)
        if stored is None:
            return None
        try:
            return Layout.from_bytes(stored)
        except CircuitError:
            # The bytes are whole, but Qiskit cannot rebuild the circuit, so it is transpiled anew.
            return None
        except Exception as error:
            problem = "a transpiled circuit cannot be read"
            raise damage_error(self._journal.folder, problem) from error

    def _from_disk_or_built(
        self, name: str, circuit: Canonical, calibration: Calibration
    ) -> tuple[Layout, bytes, bool]:
        """Return the layout, its serialised form, and whether it had to be built. This blocks."""
        device = self._device
        disk_key = digest(
            name,
            [device.name, calibration.family, device.noisy, calibration.noisy_labels],
            calibration.exact_key if device.simulated else calibration.structure_key,
            [bool(self._options.tiling), self._options.tile_gap],
            self._journal.fact("calibration"),
            [qiskit.__version__, __version__],
        )
        max_age = math.inf if device.simulated else _MAX_AGE_ON_REAL_DEVICE
        stored = self._disk.get(disk_key, max_age)
        if stored is not None:
            layout = Layout.from_bytes(stored)
            if layout.survives_storing:
                return layout, stored, False
        layout = build_layout(circuit, device, calibration, self._options)
        stored = layout.to_bytes()
        self._disk.put(disk_key, stored)
        return layout, stored, True


class DiskCache:
    """A folder of checksummed files that processes share. Losing one costs only a transpilation.

    Args:
        folder: Where the files go. None is the user's cache folder.
        max_bytes: The oldest files are deleted when the folder passes this size.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None, max_bytes: int = _MAX_DISK_BYTES
    ) -> None:
        self._folder = Path(folder or platformdirs.user_cache_path("qkm_runtime") / "layouts")
        self._max_bytes = max_bytes

    def get(self, key: str, max_age: float) -> bytes | None:
        """Return an entry, or None if it is missing, damaged or over `max_age` seconds old."""
        path = self._folder / (key + _SUFFIX)
        try:
            age = time.time() - path.stat().st_mtime
            stored = path.read_bytes()
        except OSError:
            return None
        checksum = stored[:_CHECKSUM_BYTES]
        content = stored[_CHECKSUM_BYTES:]
        # QPY's reader does not always fail cleanly on damaged bytes.
        if checksum != hashlib.sha256(content).digest() or age > max_age:
            return None
        return content

    def put(self, key: str, content: bytes) -> None:
        """Store an entry. It is no error if the folder cannot be written."""
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            checksum = hashlib.sha256(content).digest()
            write_atomically(self._folder / (key + _SUFFIX), checksum + content)
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        entries = []
        for path in self._folder.glob("*" + _SUFFIX):
            # Another process may be clearing up too.
            with contextlib.suppress(FileNotFoundError):
                stat = path.stat()
                entries.append((stat.st_mtime_ns, stat.st_size, path))
        total_bytes = 0
        for _, size, path in sorted(entries, reverse=True):
            total_bytes += size
            if total_bytes > self._max_bytes:
                path.unlink(missing_ok=True)
