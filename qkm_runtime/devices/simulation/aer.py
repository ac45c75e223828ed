"""Aer as a device: ideal, with a backend's calibrated noise, or with a user's own model."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, SupportsInt, TypeVar

import numpy as np
from qiskit_aer import AerSimulator

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import DeviceError, JobCancelledError
from qkm_runtime.devices.placement import final_measurements
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.devices.simulation.distribution import (
    Program,
    Template,
    distributions,
    program_for,
)
from qkm_runtime.devices.simulation.noise import Noise, cut_down_model
from qkm_runtime.errors import InputError, QkmError

MAX_QUBITS = 26
_MAX_MIXED_QUBITS = 12
# Work is amplitudes times gates, and a core does about 5e8 of it in a second.
_MAX_WORK = 2e12
_MAX_WORK_PER_ROW = 3e10
_WORK_PER_CALL = 3e8
_MAX_ROWS_PER_CALL = 2000
_COMPACT_METHODS = ("stabilizer", "extended_stabilizer", "matrix_product_state")

T = TypeVar("T")


class _Built:
    """The most recently used templates and programs of this process."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: OrderedDict[object, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: object, build: Callable[[], T]) -> T:
        with self._lock:
            value: T = self._entries.pop(key) if key in self._entries else build()
            self._entries[key] = value
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
            return value


_built = _Built(size=256)


class AerDevice:
    """Simulates each tile alone, with the noise of its own qubits. A job lives in memory."""

    simulated = True

    def __init__(
        self, name: str, calibration: Calibration, noise: Noise | None, method: str = "automatic"
    ) -> None:
        self.name = name
        self.noise = noise
        self.noisy = noise is not None
        self._calibration = calibration
        self._method = method
        self._jobs: dict[str, Sequence[Pub]] = {}
        self._closed = False

    def calibration(self) -> Calibration:
        return self._calibration

    def check_cost(
        self, n_qubits: int, n_gates: int, rows: int, shots: int, *, dynamic: bool
    ) -> None:
        if self._method in _COMPACT_METHODS:
            return
        exact = np.inf if dynamic else self._exact_size(n_qubits)
        work = n_gates * min(exact, self._sampled_size(n_qubits, shots))
        if n_qubits > MAX_QUBITS or work > _MAX_WORK_PER_ROW or work * rows > _MAX_WORK:
            raise InputError(
                f"A circuit of {n_qubits} qubits and {n_gates:,} gates, for {rows:,} row(s), is "
                f"too costly to simulate on {self.name}{' with its noise' * self.noisy}. The limit "
                f"is {MAX_QUBITS} qubits, and about a minute a row or an hour a request."
            )

    def shots_run(self, shots: int) -> int:
        return shots

    def submit(self, pubs: Sequence[Pub], tag: str, session: str | None) -> str:
        job_id = f"simulated-{tag[-10:]}"
        self._jobs[job_id] = pubs
        return job_id

    def result(self, job_id: str, tile_of_row: Sequence[Ints]) -> list[Counts]:
        try:
            return [self._run(pub) for pub in self._jobs.pop(job_id)]
        except QkmError:
            raise
        except Exception as error:
            raise DeviceError(f"Aer could not simulate the circuit: {error!r}") from error

    def close(self) -> None:
        self._closed = True

    def _exact_size(self, n_qubits: int) -> float:
        if not self.noisy:
            return 2.0 ** min(n_qubits, 64)
        return 4.0**n_qubits if n_qubits <= _MAX_MIXED_QUBITS else np.inf

    def _sampled_size(self, n_qubits: int, shots: int) -> float:
        return 2.0 ** min(n_qubits, 64) * shots

    def _run(self, pub: Pub) -> Counts:
        width = pub.circuit.num_qubits
        bit_of = _built.get(("bits", pub.circuit_key), lambda: final_measurements(pub.circuit))
        affordable = self._exact_size(width) * pub.circuit.size() <= _MAX_WORK_PER_ROW
        if bit_of is None or not affordable or width > MAX_QUBITS:
            parts = self._shot_by_shot(pub)
        else:
            template = _built.get(pub.circuit_key, lambda: Template(pub.circuit, bit_of))
            parts = self._from_distributions(pub, template)
        finished = []
        for part in parts:
            if self._closed:
                raise JobCancelledError("The simulation was stopped.")
            finished.append(part)
        return Counts.gather(len(pub.rows), finished)

    def _from_distributions(self, pub: Pub, template: Template) -> Iterator[tuple[Ints, Counts]]:
        def program(tile: int) -> Program:
            key = (pub.circuit_key, self.noise, pub.tiles[tile])
            return _built.get(key, lambda: program_for(template, self.noise, pub.tiles[tile]))

        # Short calls keep memory flat and let Ctrl-C through.
        row_work = self._exact_size(pub.circuit.num_qubits) * pub.circuit.size()
        step = int(np.clip(_WORK_PER_CALL // row_work, 1, _MAX_ROWS_PER_CALL))
        by_tile = np.argsort(pub.tile_of_row, kind="stable")
        for start in range(0, len(by_tile), step):
            rows = by_tile[start : start + step]
            tiles = pub.tile_of_row[rows]
            work = [(program(tile), pub.rows[rows[tiles == tile]]) for tile in np.unique(tiles)]
            drawn = _draw(np.concatenate(distributions(work)), pub, rows)
            seen, outcomes = np.nonzero(drawn)
            values = template.outcome_values(outcomes)
            n_bits = pub.circuit.num_clbits
            yield rows, Counts.from_integers(len(rows), n_bits, seen, values, drawn[seen, outcomes])

    def _shot_by_shot(self, pub: Pub) -> Iterator[tuple[Ints, Counts]]:
        n_bits = pub.circuit.num_clbits
        for index in np.unique(pub.tile_of_row):
            circuit, model = pub.circuit, None
            if self.noise is not None:
                model = cut_down_model(self.noise, circuit, pub.tiles[index])
                circuit = self.noise.with_passes(circuit, pub.tiles[index])
            simulator = AerSimulator(method=self._method, noise_model=model)
            for row in np.flatnonzero(pub.tile_of_row == index):
                seed = int(_generator(pub, row).integers(2**31))
                bound = circuit.assign_parameters(pub.rows[row])
                result = simulator.run(bound, shots=pub.shots, seed_simulator=seed).result()
                if not result.success:
                    raise DeviceError(f"Aer could not simulate the circuit: {result.status}")
                yield np.array([row]), _from_hex(result.data(0)["counts"], n_bits)


def _generator(pub: Pub, row: SupportsInt) -> np.random.Generator:
    return np.random.default_rng([*pub.seed, pub.first_row + int(row)])


def _draw(probabilities: Floats, pub: Pub, rows: Ints) -> Ints:
    # The last digits vary with Aer's threads and batches, and would shift the random stream.
    rounded = np.round(np.clip(probabilities, 0, 1), 12)
    rounded /= rounded.sum(axis=1, keepdims=True)
    return np.array(
        [
            _generator(pub, row).multinomial(pub.shots, p)
            for row, p in zip(rows, rounded, strict=True)
        ]
    )


def _from_hex(counts: dict[str, int], n_bits: int) -> Counts:
    packed = b"".join(int(outcome, 16).to_bytes((n_bits + 7) // 8) for outcome in counts)
    outcomes = np.frombuffer(packed, dtype=np.uint8).reshape(len(counts), -1)
    return Counts(
        1, n_bits, np.zeros(len(counts), np.int64), outcomes, np.array([*counts.values()])
    )
