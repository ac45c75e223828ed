"""Fulfil the device protocol with a simulator: ideal, calibrated, or with a custom noise model.

Where it can, the device computes each row's exact distribution and draws shots from it. Any other
circuit goes to Aer shot by shot. Either way a row's counts depend only on its seed and its number,
and not on which other rows share its job.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit_aer import AerSimulator
from scipy.special import betainc, gammaln, ndtri, xlog1py, xlogy
from scipy.stats import binom

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import InvalidJobError, JobCancelledError
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.devices.simulation.exact import ExactSimulation
from qkm_runtime.devices.simulation.noise import Noise, tile_noise_model
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Floats, Ints

MAX_QUBITS = 26
_MAX_DENSITY_MATRIX_QUBITS = 12
# Work is amplitudes times gates, and a core does about 5e8 of it in a second.
_MAX_WORK = 2e12
_MAX_WORK_PER_ROW = 3e10
# Rows are simulated in short calls, which keep memory flat and let Ctrl-C through.
_WORK_PER_CALL = 3e8
_MAX_AER_ROWS_PER_CALL = 2000
_MAX_FUSED_ROWS_PER_CALL = 32_768
# The cost of these methods of Aer does not follow the number of amplitudes.
_COMPACT_METHODS = ("stabilizer", "extended_stabilizer", "matrix_product_state")
# With more outcomes than this, it is faster to draw shots with a generator for each row.
_FEW_OUTCOMES = 32


class SimulatedDevice:
    """A `Device` that simulates each tile alone, with the noise of its own qubits.

    A job lives in memory, and runs when its result is asked for.

    Args:
        name: The backend's name.
        calibration: Its instructions and their errors, for the transpiler.
        noise: What is simulated, or None for an ideal device.
        method: Aer's method for circuits that run shot by shot.
        unedited_fake: Whether it is one of the client's fake backends, as it comes.
    """

    simulated = True

    def __init__(
        self,
        name: str,
        calibration: Calibration,
        noise: Noise | None,
        method: str = "automatic",
        *,
        unedited_fake: bool = False,
    ) -> None:
        self.name = name
        self.noise = noise
        self.noisy = noise is not None
        self._calibration = calibration
        self._method = method
        self._unedited_fake = unedited_fake
        self._jobs: dict[str, Sequence[Pub]] = {}
        self._closed = False

    def calibration(self) -> Calibration:
        """Return the calibration, which never changes."""
        return self._calibration

    def describe_noise(self) -> object:
        """Return what identifies the noise beyond the backend's name, or None if nothing does.

        A fake backend goes by its name alone, even after the client updates its snapshot.
        """
        if self._unedited_fake or self.noise is None:
            return None
        return self.noise.describe()

    def check_cost(
        self, n_qubits: int, n_gates: int, rows: int, shots: int, *, dynamic: bool
    ) -> None:
        """Raise `InputError` if a circuit of this size would take too long to simulate."""
        if self._method in _COMPACT_METHODS:
            return
        amplitudes = _statevector_size(n_qubits) * shots
        if not dynamic:
            amplitudes = min(amplitudes, self._exact_state_size(n_qubits))
        row_work = n_gates * amplitudes
        if n_qubits > MAX_QUBITS or row_work > _MAX_WORK_PER_ROW or row_work * rows > _MAX_WORK:
            device = f"{self.name} with its noise" if self.noisy else self.name
            raise InputError(
                f"A circuit of {n_qubits} qubits and {n_gates:,} gates, for {rows:,} row(s), is "
                f"too costly to simulate on {device}. The limit "
                f"is {MAX_QUBITS} qubits, and about a minute a row or an hour a request."
            )

    def shots_run(self, shots: int, sampler_options: object = None) -> int:
        """Return `shots`, since a simulator runs exactly what it is asked for."""
        return shots

    def randomizations(self, shots: int, sampler_options: Mapping[str, Any] | None = None) -> int:
        """Return 1, since a simulator does not twirl."""
        return 1

    def submit(
        self, pubs: Sequence[Pub], tag: str, session: str | None, cap: int | None = None
    ) -> str:
        """Hold a job until its result is asked for, and return its id."""
        job_id = f"simulated-{tag[-10:]}"
        self._jobs[job_id] = pubs
        return job_id

    def result(self, job_id: str, contents: Sequence[tuple[int, Ints]]) -> list[Counts]:
        """Simulate a job, and return the counts of each `Pub`."""
        try:
            return [self._simulate(pub) for pub in self._jobs.pop(job_id)]
        except QkmError:
            raise
        except Exception as error:
            raise InvalidJobError(f"Aer could not simulate the circuit: {error!r}") from error

    def close(self) -> None:
        """Make any simulation in progress stop after its current rows."""
        self._closed = True

    def _exact_state_size(self, n_qubits: int) -> float:
        """Return the values in an exact simulation's state, or infinity if it is too wide."""
        if not self.noisy:
            return _statevector_size(n_qubits)
        return 4.0**n_qubits if n_qubits <= _MAX_DENSITY_MATRIX_QUBITS else np.inf

    def _exact_row_work(self, pub: Pub) -> float:
        return float(self._exact_state_size(pub.circuit.num_qubits) * pub.circuit.size())

    def _simulate(self, pub: Pub) -> Counts:
        noise = None if self.noise is None else self.noise.during(pub.rep_delay, pub.tiles)
        exact = None
        if pub.circuit.num_qubits <= MAX_QUBITS and self._exact_row_work(pub) <= _MAX_WORK_PER_ROW:
            exact = ExactSimulation.for_pub(pub, noise)
        parts = self._from_distributions(pub, exact) if exact else self._shot_by_shot(pub, noise)
        finished = []
        for part in parts:
            if self._closed:
                raise JobCancelledError("The simulation was stopped.")
            finished.append(part)
        return Counts.gather(len(pub.rows), finished)

    def _from_distributions(
        self, pub: Pub, exact: ExactSimulation
    ) -> Iterator[tuple[Ints, Counts]]:
        """Yield some rows' indices and their counts at a time, drawn from exact distributions."""
        rows_per_tile = np.bincount(pub.tile_of_row, minlength=len(pub.tiles)).tolist()
        tile_is_fused = np.array(
            [
                n_rows > 0 and exact.should_fuse(tile, n_rows)
                for tile, n_rows in zip(pub.tiles, rows_per_tile, strict=True)
            ]
        )
        rows_by_tile = np.argsort(pub.tile_of_row, kind="stable")
        row_is_fused = tile_is_fused[pub.tile_of_row[rows_by_tile]]
        aer_rows = np.clip(_WORK_PER_CALL // self._exact_row_work(pub), 1, _MAX_AER_ROWS_PER_CALL)
        for fused, rows_per_call in ((True, _MAX_FUSED_ROWS_PER_CALL), (False, int(aer_rows))):
            selected = rows_by_tile[row_is_fused == fused]
            for start in range(0, len(selected), rows_per_call):
                rows = selected[start : start + rows_per_call]
                probabilities = exact.probabilities(pub, rows, fused=fused)
                table = draw_counts(probabilities, pub.shots, pub.seed, pub.first_row + rows)
                row_indices, outcomes = np.nonzero(table)
                counts = Counts.from_integers(
                    len(rows),
                    pub.circuit.num_clbits,
                    row_indices,
                    exact.template.outcome_values(outcomes),
                    table[row_indices, outcomes],
                )
                yield rows, counts

    def _shot_by_shot(self, pub: Pub, noise: Noise | None) -> Iterator[tuple[Ints, Counts]]:
        """Yield one row's index and its counts at a time, sampled by Aer."""
        for tile_index in np.unique(pub.tile_of_row):
            circuit = pub.circuit
            model = None
            if noise is not None:
                model = tile_noise_model(noise, circuit, pub.tiles[tile_index], pub.seed[0])
                circuit = noise.with_passes(circuit, pub.tiles[tile_index])
            simulator = AerSimulator(method=self._method, noise_model=model)
            for row in np.flatnonzero(pub.tile_of_row == tile_index).tolist():
                seed = int(np.random.default_rng([*pub.seed, pub.first_row + row]).integers(2**31))
                bound = circuit.assign_parameters(pub.rows[row])
                result = simulator.run(bound, shots=pub.shots, seed_simulator=seed).result()
                if not result.success:
                    raise InvalidJobError(f"Aer could not simulate the circuit: {result.status}")
                yield np.array([row]), _from_hex(result.data(0)["counts"], pub.circuit.num_clbits)


def _statevector_size(n_qubits: int) -> float:
    # The cap keeps the float from overflowing, and is far past every limit.
    return 2.0 ** min(n_qubits, 64)


def _from_hex(counts: dict[str, int], n_bits: int) -> Counts:
    """Convert Aer's counts for one row, whose keys are hexadecimal outcomes."""
    packed = b"".join(int(outcome, 16).to_bytes((n_bits + 7) // 8) for outcome in counts)
    outcomes = np.frombuffer(packed, dtype=np.uint8).reshape(len(counts), -1)
    rows = np.zeros(len(counts), np.int64)
    return Counts(1, n_bits, rows, outcomes, np.array(list(counts.values())))


def draw_counts(probabilities: Floats, shots: int, seed: Sequence[int], rows: Ints) -> Ints:
    """Draw multinomial counts for many rows at once.

    Args:
        probabilities: Shape (rows, 2^bits).
        shots: The shots for each row.
        seed: Seeds one stream of random numbers for the whole request.
        rows: Each row's number in the request, which is its place in that stream.

    Returns:
        Counts with the shape of `probabilities`.
    """
    # The last digits vary with the way that a row was simulated, and must change no count.
    probabilities = np.clip(probabilities, 0, 1).round(12)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    n_rows, n_outcomes = probabilities.shape
    if n_outcomes > _FEW_OUTCOMES:
        return np.array(
            [
                np.random.default_rng([*seed, row]).multinomial(shots, distribution)
                for row, distribution in zip(rows.tolist(), probabilities, strict=True)
            ]
        )

    # Each bit in turn splits the shots of every group of outcomes in two, with one random number.
    uniforms = _uniforms(seed, rows, n_outcomes - 1)
    counts = np.full((n_rows, 1), shots)
    while counts.shape[1] < n_outcomes:
        n_groups = counts.shape[1]
        halves = probabilities.reshape(n_rows, n_groups, 2, -1).sum(axis=3)
        share_of_ones = halves[..., 1] / np.maximum(halves[..., 0] + halves[..., 1], 1e-300)
        quantiles = uniforms[:, n_groups - 1 : 2 * n_groups - 1]
        ones = binomial_quantile(quantiles, counts, share_of_ones)
        counts = np.stack([counts - ones, ones], axis=2).reshape(n_rows, -1)
    return counts


def binomial_quantile(u: Floats, n: Ints, p: Floats) -> Ints:
    """Return SciPy's `binom.ppf(u, n, p)`, about five times faster.

    It checks an approximation, and calls SciPy only where that is wrong.
    """
    z = ndtri(u)
    # This is the Cornish-Fisher expansion, up to the term for skew.
    guess = n * p + z * np.sqrt(n * p * (1 - p)) + (1 - 2 * p) * (z * z - 1) / 6
    k = np.clip(np.rint(guess), 0, n)
    k = np.where(p == 0, 0, np.where(p == 1, n, k))
    cdf = np.where(k < n, betainc(np.maximum(n - k, 1), k + 1, 1 - p), 1)
    log_combinations = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    pmf = np.exp(log_combinations + xlogy(k, p) + xlog1py(n - k, -p))
    wrong = (u > cdf) | (u <= cdf - pmf)
    if wrong.any():
        k[wrong] = binom.ppf(u[wrong], n[wrong], p[wrong])
    return k.astype(np.int64)


def _uniforms(seed: Sequence[int], rows: Ints, per_row: int) -> Floats:
    """Return each row's own stretch of one random stream, with the shape (rows, per_row)."""
    first_row = int(rows.min())
    stream = np.random.PCG64(list(seed))
    stream.advance(first_row * per_row)
    drawn = np.random.Generator(stream).random((int(rows.max()) - first_row + 1, per_row))
    # Zero has no quantile.
    return np.maximum(drawn[rows - first_row], 1e-300)
