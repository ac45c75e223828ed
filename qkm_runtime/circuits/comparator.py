"""A comparator: a circuit that compares a record with a centroid, and how to read it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qkm_runtime.circuits.outcomes import (
    MAX_LISTED_BITS,
    checked_outcomes,
    measured_bits,
    trial_outcomes,
    weights_of,
)
from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Floats, Ints

# An outcome is held in a signed 64-bit integer.
_MAX_BITS = 63
MATCH, MISMATCH, DISCARD = range(3)
# The attributes that may hold a user's function.
_FUNCTION_ATTRIBUTES = ("function", "angles", "alike", "discard", "distance")
_DISTANCE_SHAPES = (
    "It gets many pairs at once: scores of the shape (n_pairs,), and records and centroids of the "
    "shape (n_pairs, n_features). It returns (n_pairs,), so take sums and norms with axis=1."
)


class Comparator:
    """A circuit of your own that tells how alike a record and a centroid are.

    Give it to `QKMeans` as `comparator`. A pair's *score* is the mean weight of its kept shots,
    which for a set of outcomes is the share that match. Each record takes the centroid with the
    highest score, or with the least `distance`. Records and centroids have the units that `fit` was
    given, and bit strings have bit 0 on the right.

    Args:
        circuit: A function that builds a measured circuit from one record and one centroid. Or
            else a circuit with parameters, which is copied. Either measures from 1 to 63 bits.
        angles: For a circuit with parameters, a function of records and centroids, which both have
            the shape (n_pairs, n_features). It returns the values for `circuit.parameters`, with
            the shape (n_pairs, n_parameters). Qiskit sorts the parameters by name.
        alike: The outcomes that count as a match: a set of bit strings, a function of the bit
            string, or a dict of weights, in which a missing outcome weighs 0. The default is all
            zeros.
        discard: The outcomes that post-selection throws away, as a set or a function.
        distance: A function of scores, with the shape (n_pairs,), and of those pairs' records and
            centroids. It returns the quantity to minimise, with the shape (n_pairs,).

    Raises:
        InputError: The circuit measures nothing, an outcome is not one that it can give, or the
            outcomes could not tell one centroid from another.

    Examples:
        One qubit is rotated by the difference in the only feature, so it stays in `|0>` most often
        for the nearest centroid.

        >>> from qiskit import QuantumCircuit
        >>> from qkm_runtime import Comparator, QKMeans
        >>> def turn(record, centroid):
        ...     circuit = QuantumCircuit(1)
        ...     circuit.ry(record[0] - centroid[0], 0)
        ...     circuit.measure_all()
        ...     return circuit
        >>> comparator = Comparator(turn, alike={"0"})
        >>> model = QKMeans(2, comparator=comparator, init=[[0], [2]], random_state=0)
        >>> model.fit([[0.0], [0.1], [1.9], [2.0]]).labels_.tolist()
        [0, 0, 1, 1]
    """

    # Pickles name this class, its module and its attributes. Older ones lack these two.
    function: Callable[[Floats, Floats], QuantumCircuit] | None = None
    distance: Callable[[Floats, Floats, Floats], ArrayLike] | None = None

    def __init__(
        self,
        circuit: QuantumCircuit | Callable[[Floats, Floats], QuantumCircuit],
        angles: Callable[[Floats, Floats], ArrayLike] | None = None,
        alike: Iterable[str] | Mapping[str, float] | Callable[[str], float] | None = None,
        discard: Iterable[str] | Callable[[str], bool] = (),
        distance: Callable[[Floats, Floats, Floats], ArrayLike] | None = None,
    ) -> None:
        if distance is not None and not callable(distance):
            raise InputError(f"distance must be a function; got {distance!r}. {_DISTANCE_SHAPES}")
        self.distance = distance
        self.alike: Any
        self.discard: Any
        if callable(circuit) and angles is None:
            # There is no circuit until there are records. `with_circuit` then checks the outcomes.
            self.function = circuit
            self.alike = _copied(alike)
            self.discard = _copied(discard)
            return

        if not isinstance(circuit, QuantumCircuit) or not callable(angles):
            raise InputError(
                "A Comparator needs a QuantumCircuit, then a function for its angles. Or give only "
                "a function that builds the circuit for a record and a centroid, and alike by name."
            )
        if not len(measured_bits(circuit)) or circuit.num_clbits > _MAX_BITS:
            raise InputError(
                f"A comparator's circuit must measure from 1 to {_MAX_BITS} bits. Add "
                "measurements, as with measure_all()."
            )
        if alike is None:
            alike = ["0" * circuit.num_clbits]
        self.circuit = circuit.copy()
        self.angles = angles
        self.alike = checked_outcomes("alike", alike, circuit)
        self.discard = checked_outcomes("discard", discard, circuit)
        self._check_reading()

    def with_circuit(
        self, circuit: QuantumCircuit, angles: Callable[[Floats, Floats], ArrayLike]
    ) -> Comparator:
        """Return a comparator that reads a circuit with parameters in the same way as this one."""
        return Comparator(circuit, angles, self.alike, self.discard, self.distance)

    def _check_reading(self) -> None:
        """Refuse outcomes that contradict each other, or that give every pair the same score."""
        if not self.alike:
            raise InputError("alike is empty, so the circuit would never match. Name an outcome.")
        if not callable(self.alike) and not callable(self.discard):
            overlap = self.discard.intersection(self.alike)
            if overlap:
                raise InputError(f"The outcome {min(overlap)!r} is both in alike and in discard.")
        if self.has_plain_outcomes:
            if len(self.alike | self.discard) == 2**self.circuit.num_clbits:
                raise InputError(
                    "Every outcome is in alike or discard, so all centroids would tie."
                )
            return
        weights = self.trial_weights()
        are_all_listed = len(measured_bits(self.circuit)) <= MAX_LISTED_BITS
        if are_all_listed and len(np.unique(weights[~np.isnan(weights)])) < 2:
            raise InputError(
                "alike gives every outcome that is kept the same weight, so all centroids would "
                "tie. A function gets a string such as '01', and its characters are not numbers."
            )

    def angle_rows(self, records: Floats, centroids: Floats) -> Floats:
        """Return the values of the circuit's parameters, with the shape (n_rows, n_parameters).

        Args:
            records: Shape (n_rows, 1, n_features). The middle axis is for the paper's larger
                circuits, which hold several vectors in a row.
            centroids: The same shape.

        Raises:
            InputError: `angles` failed, or gave anything but a finite table of that shape.
        """
        n_rows = len(records)
        n_parameters = self.circuit.num_parameters
        values = self._call_angles(records[:, 0], centroids[:, 0])
        rows = values[:, None] if values.ndim == 1 and n_parameters == 1 else values
        if rows.shape != (n_rows, n_parameters):
            raise InputError(
                f"The comparator's angles gave the shape {values.shape} for {n_rows} rows. Its "
                f"circuit has {n_parameters} parameter(s), so it needs {(n_rows, n_parameters)}."
            )
        if not np.isfinite(rows).all():
            row, column = np.argwhere(~np.isfinite(rows))[0]
            raise InputError(
                f"The comparator's angles gave {rows[row, column]} (NaN or infinite) for the "
                f"parameter {self.circuit.parameters[int(column)]}, with the record "
                f"{records[row, 0]} and the centroid {centroids[row, 0]}."
            )
        return rows

    def _call_angles(self, records: Floats, centroids: Floats) -> Floats:
        """Call the user's function, on copies that it may change, and return real numbers."""
        try:
            values = self.angles(records.copy(), centroids.copy())
            # A masked value is a missing one, whatever number lies under the mask.
            if np.ma.is_masked(values):
                raise InputError("The comparator's angles gave masked values. Fill them in.")
            return np.asarray(values).astype(np.float64, casting="same_kind")
        except QkmError:
            raise
        except Exception as error:
            raise InputError(
                f"The comparator's angles gave no table of real numbers: {error!r}"
            ) from error

    @property
    def has_plain_outcomes(self) -> bool:
        """Return whether `alike` and `discard` are both sets, with no function and no weights."""
        return isinstance(self.alike, frozenset) and isinstance(self.discard, frozenset)

    def trial_weights(self) -> Floats:
        """Return the weights of the circuit's `trial_outcomes`, with NaN for a discarded one."""
        return self.outcome_weights(trial_outcomes(self.circuit))

    def score_range(self) -> tuple[float, float]:
        """Return the lowest and the highest weight. They count as a mismatch and as a match."""
        if isinstance(self.alike, frozenset):
            return 0.0, 1.0
        weights = self.trial_weights()
        if isinstance(self.alike, dict):
            weights = np.append(weights, list(self.alike.values()))
        weights = np.unique(weights[~np.isnan(weights)])
        if len(weights) < 2:
            # A sample of a wide circuit's outcomes may miss the few that match.
            weights = np.append(weights, [0, 1])
        return float(weights.min()), float(weights.max())

    def outcome_weights(self, outcomes: Ints) -> Floats:
        """Return the weight of each outcome, given as an integer, or NaN if it is discarded."""
        n_bits = self.circuit.num_clbits
        is_kept = weights_of("discard", self.discard, outcomes, n_bits) == 0
        weights = np.full(len(outcomes), np.nan)
        weights[is_kept] = weights_of("alike", self.alike, outcomes[is_kept], n_bits)
        return weights

    def outcome_shares(self, outcomes: Ints) -> Floats:
        """Return how much of a `MATCH`, a `MISMATCH` and a `DISCARD` each outcome is, as (n, 3).

        An outcome whose weight lies inside `score_range` is a match in part.
        """
        low, high = self.score_range()
        match = (self.outcome_weights(outcomes) - low) / (high - low)
        return np.asarray(np.nan_to_num(np.column_stack([match, 1 - match, np.isnan(match)])))

    def tally(self, n_rows: int, rows: Ints, outcomes: Ints, counts: Ints) -> Tallies:
        """Count each row's matches, mismatches and discarded shots.

        Entry i of the three arrays says that row `rows[i]` gave `outcomes[i]`, `counts[i]` times.
        """
        shares = self.outcome_shares(outcomes)
        table = np.column_stack([np.bincount(rows, counts * each, n_rows) for each in shares.T])
        partial = np.bincount(rows, counts * shares[:, MATCH] * shares[:, MISMATCH], n_rows)
        is_whole = not partial.any()
        pairs = table[:, None, None, :DISCARD]
        return Tallies(
            pairs=pairs.astype(np.int64) if is_whole else pairs,
            register=table[:, DISCARD].astype(np.int64),
            padding=np.zeros(n_rows, dtype=np.int64),
            partial_matches=None if is_whole else partial.astype(np.float64),
        )

    def distances(self, match_rates: Floats, records: Floats, centroids: Floats) -> Floats:
        """Return each pair's `distance`, at the score that its rate of matches stands for.

        Args:
            match_rates: From 0 to 1, with the shape (n_pairs,).
            records: Shape (n_pairs, n_features).
            centroids: The same shape.

        Raises:
            InputError: `distance` failed, or gave anything but a finite number for each pair.
        """
        assert self.distance is not None
        low, high = self.score_range()
        scores = low + (high - low) * match_rates
        try:
            with np.errstate(all="ignore"):
                returned = self.distance(scores.copy(), records.copy(), centroids.copy())
            values = np.ma.filled(
                np.ma.asarray(returned).astype(float, casting="same_kind"), np.nan
            )
        except Exception as error:
            message = f"The comparator's distance failed: {error!r}. {_DISTANCE_SHAPES}"
            raise InputError(message) from error
        if values.shape != scores.shape:
            raise InputError(
                f"The comparator's distance gave the shape {values.shape} for {len(scores)} "
                f"pair(s). {_DISTANCE_SHAPES}"
            )
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values))
            raise InputError(
                f"The comparator's distance gave {values[row]} (NaN or infinite) for the score "
                f"{scores[row]:.3g}, with the record {records[row]} and the centroid "
                f"{centroids[row]}. Noise can give any score from {low:g} to {high:g}, so clip "
                "what goes into a root, as in np.sqrt(np.maximum(value, 0))."
            )
        return np.asarray(values)

    def __repr__(self) -> str:
        if self.function is None:
            arguments = [f"<{self.circuit.num_qubits}-qubit circuit>"]
        else:
            arguments = [_short_repr(self.function)]
        for name in ("alike", "discard", "distance"):
            if value := getattr(self, name):
                arguments.append(f"{name}={_short_repr(value)}")
        return f"Comparator({', '.join(arguments)})"

    def __deepcopy__(self, memo: object) -> Self:
        # The clones of an estimator share its comparator, which no fit changes.
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Unlike pickle, cloudpickle can save a lambda, or a function of a script.
        state = dict(vars(self))
        for name in _FUNCTION_ATTRIBUTES:
            if callable(state.get(name)):
                state[name] = cloudpickle.dumps(state[name])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in _FUNCTION_ATTRIBUTES:
            if isinstance(state.get(name), bytes):
                setattr(self, name, cloudpickle.loads(state[name]))


@dataclass(frozen=True)
class BuiltIn:
    """A family of comparators of unit vectors, one for each number of dimensions.

    How often it matches is a known function of the vectors' cosine. So its counts can be turned
    into distances, and it gives k-means' labels.

    Attributes:
        build: Builds the comparator for vectors of so many dimensions.
        match_probability: Gives the noiseless probability of a match from the cosine, with which
            it must rise.
        widths: The numbers of features, each from 2 to 4, in the slices that 1:2 may cut its
            vectors into.
        build_slice: Builds a cheaper circuit for such a slice, if there is one.
        indexed: Whether it has the paper's larger forms too: FF-QRAM, 1:k and M:k.
    """

    build: Callable[[int], Comparator]
    match_probability: Callable[[Floats], Floats]
    widths: tuple[int, ...] = (2, 4)
    build_slice: Callable[[int], Comparator] | None = None
    indexed: bool = False

    @property
    def is_linear(self) -> bool:
        """Return whether a match has the probability (1 + cosine) / 2, as 1:2 needs."""
        cosine = np.linspace(-1, 1, 9)
        return np.allclose(self.match_probability(cosine), (1 + cosine) / 2)


def _copied(outcomes: Any) -> Any:
    """Return outcomes that are not yet checked, safe from later edits and from being used up."""
    if isinstance(outcomes, Mapping):
        return dict(outcomes)
    is_collection = isinstance(outcomes, Iterable) and not isinstance(outcomes, str)
    return list(outcomes) if is_collection else outcomes


def _short_repr(value: Any) -> str:
    if callable(value):
        return str(getattr(value, "__name__", "<function>"))
    return repr(sorted(value) if isinstance(value, frozenset) else value)
