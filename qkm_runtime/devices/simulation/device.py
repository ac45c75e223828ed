"""A simulator as a device: ideal, with a backend's noise, or with a user's own model."""

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit_aer import AerSimulator

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import InvalidJobError, JobCancelledError
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.devices.simulation.drawing import draw
from qkm_runtime.devices.simulation.exact import ExactSimulation
from qkm_runtime.devices.simulation.noise import Noise, cut_down_model
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Ints

MAX_QUBITS = 26
_MAX_MIXED_QUBITS = 12
# Work is amplitudes times gates, and a core does about 5e8 of it in a second.
_MAX_WORK = 2e12
_MAX_WORK_PER_ROW = 3e10
_WORK_PER_CALL = 3e8
_MAX_AER_ROWS = 2000
_MAX_FUSED_ROWS = 32_768
_COMPACT_METHODS = ("stabilizer", "extended_stabilizer", "matrix_product_state")


class SimulatedDevice:
    """Simulates each tile alone, with the noise of its own qubits. A job lives in memory."""

    simulated = True

    def __init__(
        self,
        name: str,
        calibration: Calibration,
        noise: Noise | None,
        method: str = "automatic",
        *,
        stock: bool = False,
    ) -> None:
        self._stock = stock
        self.name = name
        self.noise = noise
        self.noisy = noise is not None
        self._calibration = calibration
        self._method = method
        self._jobs: dict[str, Sequence[Pub]] = {}
        self._closed = False

    def calibration(self) -> Calibration:
        return self._calibration

    def describe_noise(self) -> object:
        """None for a `stock` backend: its name says all, even after its snapshot is updated."""
        return None if self._stock or self.noise is None else self.noise.describe()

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

    def shots_run(self, shots: int, sampler_options: object = None) -> int:
        return shots

    def submit(
        self, pubs: Sequence[Pub], tag: str, session: str | None, cap: int | None = None
    ) -> str:
        job_id = f"simulated-{tag[-10:]}"
        self._jobs[job_id] = pubs
        return job_id

    def result(self, job_id: str, contents: Sequence[tuple[int, Ints]]) -> list[Counts]:
        try:
            return [self._run(pub) for pub in self._jobs.pop(job_id)]
        except QkmError:
            raise
        except Exception as error:
            raise InvalidJobError(f"Aer could not simulate the circuit: {error!r}") from error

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
        affordable = self._exact_size(width) * pub.circuit.size() <= _MAX_WORK_PER_ROW
        noise = self.noise and self.noise.during(pub.rep_delay, pub.tiles)
        exact = ExactSimulation.of(pub, noise) if affordable and width <= MAX_QUBITS else None
        finished = []
        for part in (
            self._from_distributions(pub, exact) if exact else self._shot_by_shot(pub, noise)
        ):
            if self._closed:
                raise JobCancelledError("The simulation was stopped.")
            finished.append(part)
        return Counts.gather(len(pub.rows), finished)

    def _from_distributions(
        self, pub: Pub, exact: ExactSimulation
    ) -> Iterator[tuple[Ints, Counts]]:
        on_each = np.bincount(pub.tile_of_row, minlength=len(pub.tiles)).tolist()
        fusing = np.array(
            [n > 0 and exact.fuses(t, n) for t, n in zip(pub.tiles, on_each, strict=True)]
        )
        by_tile = np.argsort(pub.tile_of_row, kind="stable")
        # Short calls keep memory flat and let Ctrl-C through.
        row_work = self._exact_size(pub.circuit.num_qubits) * pub.circuit.size()
        aer_rows = int(np.clip(_WORK_PER_CALL // row_work, 1, _MAX_AER_ROWS))
        for fused, step in ((True, _MAX_FUSED_ROWS), (False, aer_rows)):
            chosen = by_tile[fusing[pub.tile_of_row[by_tile]] == fused]
            for start in range(0, len(chosen), step):
                rows = chosen[start : start + step]
                chances = exact.probabilities(pub, rows, fused=fused)
                drawn = draw(chances, pub.shots, pub.seed, pub.first_row + rows)
                seen, outcomes = np.nonzero(drawn)
                found = (seen, exact.template.outcome_values(outcomes), drawn[seen, outcomes])
                yield rows, Counts.from_integers(len(rows), pub.circuit.num_clbits, *found)

    def _shot_by_shot(self, pub: Pub, noise: Noise | None) -> Iterator[tuple[Ints, Counts]]:
        n_bits = pub.circuit.num_clbits
        for index in np.unique(pub.tile_of_row):
            circuit, model = pub.circuit, None
            if noise is not None:
                model = cut_down_model(noise, circuit, pub.tiles[index], pub.seed[0])
                circuit = noise.with_passes(circuit, pub.tiles[index])
            simulator = AerSimulator(method=self._method, noise_model=model)
            for row in np.flatnonzero(pub.tile_of_row == index).tolist():
                seed = int(np.random.default_rng([*pub.seed, pub.first_row + row]).integers(2**31))
                bound = circuit.assign_parameters(pub.rows[row])
                result = simulator.run(bound, shots=pub.shots, seed_simulator=seed).result()
                if not result.success:
                    raise InvalidJobError(f"Aer could not simulate the circuit: {result.status}")
                yield np.array([row]), _from_hex(result.data(0)["counts"], n_bits)


def _from_hex(counts: dict[str, int], n_bits: int) -> Counts:
    packed = b"".join(int(outcome, 16).to_bytes((n_bits + 7) // 8) for outcome in counts)
    outcomes = np.frombuffer(packed, dtype=np.uint8).reshape(len(counts), -1)
    return Counts(
        1, n_bits, np.zeros(len(counts), np.int64), outcomes, np.array([*counts.values()])
    )
