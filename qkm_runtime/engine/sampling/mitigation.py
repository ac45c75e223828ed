"""Correction of counts for each tile's readout errors and lost contrast.

The model has two steps. On a tile, each group of qubits that gates connect turns the exact
probabilities p of its D outcomes into c·p + (1 − c)/D, where c is the group's contrast. Then each
bit is misread independently.

*Reference rows* measure the model, on every tile and in the batch's own job. One has all qubits in
0 and one has all in 1, which gives the readout errors. A few rows of the caller's circuit, whose
answers are known, give the contrasts. A `Correction` then undoes both steps.
"""

from dataclasses import replace
from functools import partial, reduce

import anyio
import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import operations
from qkm_runtime.devices.prices import SECONDS_PER_JOB
from qkm_runtime.devices.simulation.template import apply_readout_errors
from qkm_runtime.engine.compiling.layout import Layout, Prepared
from qkm_runtime.engine.naming import seed_from_name
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.batch import RowBatch
from qkm_runtime.engine.sampling.known_answers import (
    MAX_SIMULATED_QUBITS,
    KnownAnswers,
    extra_row_shots,
    measured_bits,
    outcome_frequencies,
    randomize_bits,
    randomize_other_bits,
)
from qkm_runtime.engine.threads import gather
from qkm_runtime.utils.arrays import Arrays, Floats, Ints
from qkm_runtime.utils.contrast import has_signal
from qkm_runtime.utils.hashing import digest

_MAX_MEASURED_QUBITS = 16
# Reference rows take this share of their batch's seconds, up to this many executions.
_COST_SHARE = 0.12
_MAX_EXECUTIONS = 32_768
_MAX_KNOWN_ROWS = 6
# A contrast must be this many standard errors above 0 to be divided by.
_STANDARD_ERRORS = 3
# Rows are corrected in chunks of this many probabilities, to bound the memory.
_MAX_TABLE_SIZE = 2**22
_MAX_VERIFIED_ROWS = 64
# Tuned: a smaller change of a probability is not worth a warning.
_NEGLIGIBLE_ERROR = 0.01

_WORSE_THAN_RAW_WARNING = (
    "Some corrected counts are worse than the raw ones, judged by an exact simulation of the "
    "circuit. This device's noise does not fit the correction. Use metadata['raw'], or "
    "mitigate=False."
)


class Mitigator:
    """The maker of a run's corrections. Batches of one circuit that wait together share one."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        # For each circuit and set of options, the latest correction that has no counts yet.
        self._pending: dict[str, Correction] = {}

    async def plan(self, batch: RowBatch, n_batches: int) -> "Correction | None":
        """Return the batch's correction, which is not yet measured, or None if it gets none.

        What cannot be corrected is added to the batch's warnings.

        Args:
            batch: A batch that has been placed on its tiles.
            n_batches: How many batches of the call share the fixed charge of a job.
        """
        device = await self._runtime.device()
        if not device.noisy:
            return None
        layout = batch.prepared.layout
        bit_of_qubit = measured_bits(layout)
        if bit_of_qubit is None:
            batch.warnings.append(
                "Counts are not corrected for a circuit that resets, branches or measures before "
                "its end, or has noise instructions or 64 classical bits or more."
            )
            return None
        if len(bit_of_qubit) > _MAX_MEASURED_QUBITS:
            batch.warnings.append(
                "Counts are not corrected for a circuit that measures more than "
                f"{_MAX_MEASURED_QUBITS} qubits."
            )
            return None

        correction = await self._share_or_make(batch, bit_of_qubit, n_batches)
        if correction.known is None:
            reason = "spreads its outcomes evenly"
            if layout.circuit.num_qubits > MAX_SIMULATED_QUBITS:
                reason = f"has more than {MAX_SIMULATED_QUBITS} qubits"
            batch.warnings.append(
                f"Counts are corrected for readout alone in a circuit that {reason}."
            )
        return correction

    async def _share_or_make(
        self, batch: RowBatch, bit_of_qubit: dict[int, int], n_batches: int
    ) -> "Correction":
        """Return the correction of a concurrent batch of the same circuit, or else a new one."""
        runtime = self._runtime
        self._pending = {key: each for key, each in self._pending.items() if each.is_pending}
        key = batch.prepared.key + batch.options.name_suffix
        shared = self._pending.get(key)
        # Which batch's reference rows are reused depends on timing, so the choice is journalled.
        proposal = {"name": np.array(batch.name if shared is None else shared.name)}
        name = str(runtime.decisions.arrays_once(f"{batch.name}/shares", lambda: proposal)["name"])
        if shared is not None and shared.name == name:
            return shared

        place = f"{name}/reference"
        design = runtime.decisions.arrays_once(place, lambda: _design_rows(batch, n_batches))
        readout_shots, known_shots = design["shots"].tolist()
        known = KnownAnswers.simulate(batch.prepared.layout, design["angles"])
        calibration = await runtime.calibration()

        tiles = np.arange(batch.prepared.profile.tiles)
        no_angles = np.zeros((len(tiles), 0))
        request = partial(runtime.request, legend={"purpose": np.array("mitigation")})
        requests = []
        for flip in (False, True):
            readout = _prepare_readout(batch.prepared, list(bit_of_qubit), calibration, flip=flip)
            requests.append(request(readout, no_angles, tiles, readout_shots, [], place))
        if known is not None:
            angles, tiles = known.repeat_on_tiles(len(tiles))
            requests.append(request(batch.prepared, angles, tiles, known_shots, [], place))
        self._pending[key] = Correction(name, list(bit_of_qubit.values()), requests, known)
        return self._pending[key]


class Correction:
    """The reference rows of one circuit and, once they are measured, the inverse of its noise.

    Attributes:
        name: The name of the batch that the rows were designed for.
        bits: The classical bits that the circuit measures into, in ascending order.
        requests: The rows with all qubits in 0, with all in 1, and the `known` ones, on each tile.
        known: The rows that show the contrast. Without them, only readout is corrected.
        is_pending: Whether the counts are still to come, so that other batches may share them.
    """

    def __init__(
        self, name: str, bits: list[int], requests: list[Request], known: KnownAnswers | None
    ) -> None:
        self.name = name
        self.bits = bits
        self.requests = requests
        self.known = known
        self.is_pending = True
        self._is_fitted = False
        self._lock = anyio.Lock()

    async def measure(self, runtime: Runtime, request_keys: list[str]) -> None:
        """Measure the reference rows and fit the model, unless another batch has done so.

        The keys of the requests that this call sends are added to `request_keys`.
        """
        async with self._lock:
            if self._is_fitted:
                return
            request_keys.extend(request.key for request in self.requests)
            try:
                counts = await gather([partial(runtime.measure, each) for each in self.requests])
            finally:
                self.is_pending = False
            self._fit_readout(zeros=counts[0], ones=counts[1])
            # Each group of connected qubits: its bits' positions, and its contrast on each tile.
            self._contrasts: list[tuple[list[int], Floats]] = []
            if self.known is not None:
                self._fit_contrasts(self.known, self.requests[2], counts[2])
            self._is_fitted = True

    def apply_to(self, batch: RowBatch) -> None:
        """Give a measured batch its corrected counts, and a warning if they are worse than raw."""
        n_rows = len(batch.angles)
        rounding_offsets = np.random.default_rng(seed_from_name(batch.name)).random(n_rows)
        n_outcomes = 2 ** len(self.bits)
        # The integer that the circuit's classical bits spell in each outcome.
        outcome_values = _bit_table(len(self.bits)) @ (1 << np.array(self.bits))
        chunk_size = max(_MAX_TABLE_SIZE // (n_outcomes * batch.n_copies), 1)
        parts = []
        for first in range(0, n_rows, chunk_size):
            rows = np.arange(first, min(first + chunk_size, n_rows))
            weights = self._correct_rows(batch, first, len(rows))
            table = _round_to_counts(weights, batch.shots, rounding_offsets[rows])
            row, outcome = np.nonzero(table)
            counts = Counts.from_integers(
                len(rows), batch.counts.n_bits, row, outcome_values[outcome], table[row, outcome]
            )
            parts.append((rows, counts))
        batch.corrected = Counts.gather(n_rows, parts)
        batch.uncorrected_tiles = np.flatnonzero(self._lacks_signal)
        if self._does_harm(batch, batch.corrected):
            batch.warnings.append(_WORSE_THAN_RAW_WARNING)

    def _fit_readout(self, zeros: Counts, ones: Counts) -> None:
        """Invert each bit's readout matrix on each tile. An unreadable bit is left as it is."""
        from_zero, zero_variance = _frequency_of_one(zeros)
        from_one, one_variance = _frequency_of_one(ones)
        gap = np.abs(from_one - from_zero)
        readable = has_signal(gap, zero_variance + one_variance, _STANDARD_ERRORS)
        # The axes are the tile, the bit, the prepared state and the value that is read.
        reads_one = np.stack([from_zero, from_one], axis=-1)
        readout = np.stack([1 - reads_one, reads_one], axis=-1)
        readout[~readable] = np.eye(2)
        self._inverse_readout = np.linalg.inv(readout).astype(np.float64)
        self._lacks_signal = np.asarray(~readable.all(axis=1))

    def _fit_contrasts(self, known: KnownAnswers, request: Request, counts: Counts) -> None:
        """Estimate each group's contrast on each tile. One that is unclear is taken as 1."""
        n_tiles = len(self._inverse_readout)
        frequencies = outcome_frequencies(counts, self.bits).reshape(n_tiles, -1, known.n_outcomes)
        for positions in _connected_bits(request.layout):
            group = known.restrict_to(positions)
            if group is None:
                self._contrasts.append((positions, np.ones(n_tiles)))
                self._lacks_signal[:] = True
                continue
            # Undoing readout on the scores gives the same mean as undoing it on the frequencies,
            # and the right variance too.
            transposed = self._inverse_readout.swapaxes(2, 3)
            scores = np.array(
                [apply_readout_errors(group.scores, list(matrices)) for matrices in transposed]
            )
            contrast, variance = group.estimate_contrast(frequencies, request.shots, scores)
            is_clear = has_signal(contrast, variance, _STANDARD_ERRORS)
            self._contrasts.append((positions, np.where(is_clear, np.minimum(contrast, 1), 1)))
            self._lacks_signal |= ~is_clear

    def _correct_rows(self, batch: RowBatch, first: int, n_rows: int) -> Floats:
        """Return some rows' corrected distributions, up to a factor, as (rows, outcomes)."""
        first_copy = first * batch.n_copies
        n_copies = n_rows * batch.n_copies
        table = outcome_frequencies(batch.copy_counts.slice_rows(first_copy, n_copies), self.bits)
        tiles = batch.tiles[first_copy : first_copy + n_copies]
        for tile in np.unique(tiles):
            table[tiles == tile] = self._undo_noise(table[tiles == tile], tile)
        estimates = table.reshape(n_rows, batch.n_copies, -1).mean(axis=1)
        if not self._contrasts:
            return nearest_distribution(estimates)
        # Groups are independent, and one group's overshoot must not shift another.
        marginals = [randomize_other_bits(estimates, positions) for positions, _ in self._contrasts]
        return reduce(np.multiply, map(nearest_distribution, marginals))

    def _undo_noise(self, frequencies: Floats, tile: int) -> Floats:
        """Invert the model for rows from one tile. The result may have negative entries."""
        estimates = apply_readout_errors(frequencies, list(self._inverse_readout[tile]))
        for positions, contrast in self._contrasts:
            uniform = randomize_bits(estimates, positions)
            estimates = (estimates - uniform) / contrast[tile] + uniform
        return estimates

    def _does_harm(self, batch: RowBatch, corrected: Counts) -> bool:
        """Tell whether correcting took a sample of the batch's rows away from their exact outcomes.

        The reference rows may meet errors that the caller's rows do not, and the noise may not fit
        the model. Neither need show in the reference rows, so the caller's own are simulated. The
        simulation decides only whether to warn, and never changes a count.
        """
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(batch.wanted))
        rows = shuffled[:_MAX_VERIFIED_ROWS]
        exact = KnownAnswers.simulate(batch.prepared.layout, batch.angles[rows])
        if exact is None:
            return False

        def errors(counts: Counts) -> Floats:
            frequencies = [
                outcome_frequencies(counts.slice_rows(row, 1), self.bits) for row in rows
            ]
            return np.vstack(frequencies) - exact.probabilities

        return _is_worse(errors(corrected), errors(batch.counts), batch.shots)


def nearest_distribution(estimates: Floats) -> Floats:
    """Return the probability distribution that is nearest to each row, by Euclidean distance.

    Clipping and rescaling would instead shrink the large probabilities again.
    """
    running_sums = np.cumsum(-np.sort(-estimates, axis=1), axis=1)
    n_terms = np.arange(1, estimates.shape[1] + 1)
    excess = np.max((running_sums - 1) / n_terms, axis=1, keepdims=True)
    return np.asarray(np.maximum(estimates - excess, 0))


def _design_rows(batch: RowBatch, n_batches: int) -> Arrays:
    """Choose the known rows' `angles`, and the `shots` of a readout row and of a known row.

    Each readout row gets a quarter of the affordable executions, and the known rows the rest.
    """
    request = batch.request
    batch_executions = np.bincount(request.tile_of_row).max() * request.shots
    job_charge_in_executions = SECONDS_PER_JOB / n_batches / request.prepared.price
    affordable = min(_COST_SHARE * (batch_executions + job_charge_in_executions), _MAX_EXECUTIONS)
    step = extra_row_shots(request.shots)
    n_steps = int(affordable // step)
    readout_steps = max(n_steps // 4, 1)
    known_steps = max(n_steps - 2 * readout_steps, 1)

    wanted = batch.angles[batch.wanted]
    max_rows = min(known_steps, _MAX_KNOWN_ROWS)
    known = KnownAnswers.from_rounded_angles(request.layout, wanted, max_rows)
    if known is None and not batch.template.pinned:
        known = KnownAnswers.from_random_angles(request.layout, wanted.shape[1])
    angles = wanted[:0] if known is None else known.angles
    steps_per_known_row = known_steps // max(len(angles), 1)
    return {"angles": angles, "shots": step * np.array([readout_steps, steps_per_known_row])}


def _prepare_readout(
    prepared: Prepared, qubits: list[int], calibration: Calibration, *, flip: bool
) -> Prepared:
    """Return a circuit that only measures these `qubits` of each tile, in 0 or flipped to 1."""
    circuit = QuantumCircuit(len(qubits), len(qubits))
    if flip:
        circuit.x(circuit.qubits)
    circuit.measure(circuit.qubits, circuit.clbits)
    tiles = tuple(tuple(tile[qubit] for qubit in qubits) for tile in prepared.layout.tiles)
    layout = Layout(circuit, digest(prepared.layout.circuit_key, flip), (), tiles, prepared.profile)
    readout = Prepared.from_layout(
        digest(prepared.key, flip), layout, calibration, prepared.rep_delay
    )
    return replace(readout, sampler_options=prepared.sampler_options)


def _connected_bits(layout: Layout) -> list[list[int]]:
    """Return the positions of the measured bits of each group of qubits that gates connect."""
    graph: rx.PyGraph[int, None] = rx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(layout.circuit.num_qubits))
    for _, qubits in operations(layout.circuit):
        graph.add_edges_from_no_data([(qubits[0], other) for other in qubits[1:]])
    measured = list(measured_bits(layout) or ())
    groups = [
        [position for position, qubit in enumerate(measured) if qubit in component]
        for component in rx.connected_components(graph)
    ]
    return sorted(group for group in groups if group)


def _frequency_of_one(counts: Counts) -> tuple[Floats, Floats]:
    """Return how often each bit read 1, and the variance of that, each as (rows, bits)."""
    shots = counts.counts.sum() / counts.n_rows
    bit_values = (counts.values()[:, None] >> np.arange(counts.n_bits)) & 1
    frequency = np.zeros((counts.n_rows, counts.n_bits))
    np.add.at(frequency, counts.rows, bit_values * counts.counts[:, None] / shots)
    return frequency, np.maximum(frequency * (1 - frequency), 0) / shots


def _round_to_counts(weights: Floats, shots: int, offsets: Floats) -> Ints:
    """Return whole counts in proportion to each row's `weights`, which add up to `shots`.

    Each count is its expectation rounded up or down. With each row's offset drawn uniformly from 0
    to 1, the rounding has no bias.
    """
    running_sums = np.cumsum(weights, axis=1)
    edges = np.floor(running_sums / running_sums[:, -1:] * shots + offsets[:, None]).clip(max=shots)
    return np.diff(edges, axis=1, prepend=0).astype(np.int64)


def _is_worse(errors: Floats, raw_errors: Floats, shots: int) -> bool:
    """Tell whether corrected frequencies are clearly farther from the exact ones than raw ones.

    They are if the total variation distance, or the error of one bit's marginal, grows by more
    than a tolerance on average, or one row's distance grows by twice that. The tolerance is two
    standard errors of a frequency of one half, and at least `_NEGLIGIBLE_ERROR`.

    Args:
        errors: The corrected frequencies minus the exact probabilities, as (rows, outcomes).
        raw_errors: The same for the raw frequencies.
        shots: The shots of each row.
    """
    tolerance = max(1 / np.sqrt(shots), _NEGLIGIBLE_ERROR)
    bit_values = _bit_table(errors.shape[1].bit_length() - 1)
    distance_growth = (np.abs(errors) - np.abs(raw_errors)).sum(axis=1) / 2
    marginal_growth = np.abs(errors @ bit_values) - np.abs(raw_errors @ bit_values)
    return bool(
        distance_growth.mean() > tolerance
        or distance_growth.max() > 2 * tolerance
        or marginal_growth.mean(axis=0).max() > tolerance
    )


def _bit_table(n_bits: int) -> Ints:
    """Return the value of each bit in each outcome, with shape (outcomes, bits)."""
    return (np.arange(2**n_bits)[:, None] >> np.arange(n_bits)) & 1
