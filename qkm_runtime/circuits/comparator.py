"""A comparator: a circuit that compares a record with a centroid, and how to read it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Floats, Ints

# An outcome is held in a signed 64-bit integer.
_MAX_BITS = 63
MATCH, MISMATCH, DISCARD = range(3)


class Comparator:
    """A circuit of your own that tells how alike a record and a centroid are.

    Give it to `QKMeans` as `comparator`. Each record then takes the centroid for which the highest
    share of the kept shots has an outcome in `alike`.

    Args:
        circuit: Any circuit that measures from 1 to 63 bits. It is copied.
        angles: A function of records and centroids, which both have the shape (n_rows, n_features)
            and the units that `fit` was given. It returns the values for `circuit.parameters`,
            with the shape (n_rows, n_parameters). Qiskit sorts the parameters by name.
        alike: The outcomes that count as a match, as bit strings with bit 0 on the right. The
            default is all zeros. Outcomes cannot have weights.
        discard: The outcomes that post-selection throws away.

    Raises:
        InputError: The circuit measures nothing, an outcome is not one that it can give, or the
            outcomes could not tell one centroid from another.

    Examples:
        One qubit is rotated by the difference in the only feature, so it stays in |0> most often
        for the nearest centroid.

        >>> from qiskit import QuantumCircuit
        >>> from qiskit.circuit import Parameter
        >>> from qkm_runtime import Comparator, QKMeans
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.ry(Parameter("difference"), 0)
        >>> circuit.measure_all()
        >>> comparator = Comparator(circuit, lambda x, c: x - c, alike={"0"})
        >>> model = QKMeans(2, comparator=comparator, init=[[0], [2]], random_state=0)
        >>> model.fit([[0.0], [0.1], [1.9], [2.0]]).labels_.tolist()
        [0, 0, 1, 1]
    """

    # Pickles name this class, its module, and the four attributes that are set here.
    def __init__(
        self,
        circuit: QuantumCircuit,
        angles: Callable[[Floats, Floats], ArrayLike],
        alike: Iterable[str] | None = None,
        discard: Iterable[str] = (),
    ) -> None:
        if not isinstance(circuit, QuantumCircuit) or not callable(angles):
            raise InputError("A Comparator needs a QuantumCircuit, then a function for its angles.")
        measures = any(instruction.clbits for instruction in circuit.data)
        if not measures or circuit.num_clbits > _MAX_BITS:
            raise InputError(
                f"A comparator's circuit must measure from 1 to {_MAX_BITS} bits. Add "
                "measurements, as with measure_all()."
            )
        if alike is None:
            alike = ["0" * circuit.num_clbits]
        self.circuit = circuit.copy()
        self.angles = angles
        self.alike = _checked_outcomes("alike", alike, circuit)
        self.discard = _checked_outcomes("discard", discard, circuit)
        if not self.alike:
            raise InputError("alike is empty, so the circuit would never match. Name an outcome.")
        if overlap := self.alike & self.discard:
            raise InputError(f"The outcome {min(overlap)!r} is both in alike and in discard.")
        if len(self.alike | self.discard) == 2**circuit.num_clbits:
            raise InputError("Every outcome is in alike or discard, so all centroids would tie.")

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

    def classify_outcomes(self, outcomes: Ints) -> Ints:
        """Classify outcomes, given as integers, as `MATCH` (0), `MISMATCH` (1) or `DISCARD` (2)."""
        classes = np.full(np.shape(outcomes), MISMATCH, dtype=np.int64)
        classes[np.isin(outcomes, [int(bits, 2) for bits in self.alike])] = MATCH
        classes[np.isin(outcomes, [int(bits, 2) for bits in self.discard])] = DISCARD
        return classes

    def tally(self, n_rows: int, rows: Ints, outcomes: Ints, counts: Ints) -> Tallies:
        """Count each row's matches, mismatches and discarded shots.

        Entry i of the three arrays says that row `rows[i]` gave `outcomes[i]`, `counts[i]` times.
        """
        totals = np.bincount(3 * rows + self.classify_outcomes(outcomes), counts, 3 * n_rows)
        table = totals.astype(np.int64).reshape(n_rows, 3)
        return Tallies(
            pairs=table[:, None, None, :DISCARD],
            register=table[:, DISCARD],
            padding=np.zeros(n_rows, dtype=np.int64),
        )

    def __repr__(self) -> str:
        arguments = [f"<{self.circuit.num_qubits}-qubit circuit>", f"alike={sorted(self.alike)}"]
        if self.discard:
            arguments.append(f"discard={sorted(self.discard)}")
        return f"Comparator({', '.join(arguments)})"

    def __deepcopy__(self, memo: object) -> Self:
        # The clones of an estimator share its comparator, which no fit changes.
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Unlike pickle, cloudpickle can save a lambda, or a function of a script.
        return vars(self) | {"angles": cloudpickle.dumps(self.angles)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, angles=cloudpickle.loads(state["angles"]))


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


def _checked_outcomes(name: str, outcomes: Any, circuit: QuantumCircuit) -> frozenset[str]:
    """Return the argument `name` as bit strings without spaces. A lone string is one outcome."""
    if isinstance(outcomes, Mapping):
        _check_unweighted(name, outcomes)
    elif callable(outcomes):
        raise InputError(f"{name} cannot be a function. List its outcomes, as bit strings.")
    elif isinstance(outcomes, str) or not isinstance(outcomes, Iterable):
        outcomes = [outcomes]

    width = circuit.num_clbits
    measured = {bit for instruction in circuit.data for bit in instruction.clbits}
    allowed_digits = ["01" if bit in measured else "0" for bit in reversed(circuit.clbits)]
    register_sizes = [register.size for register in reversed(circuit.cregs)]
    checked = set()
    for outcome in outcomes:
        bits = outcome.replace(" ", "") if isinstance(outcome, str) else ""
        if len(bits) != width or any(bits[i] not in allowed_digits[i] for i in range(width)):
            raise InputError(
                f"{name} has {outcome!r}, which is no outcome of the circuit. That is a string of "
                f"its {width} bit(s), such as {'0' * width!r}; a bit that is not measured stays 0."
            )
        group_sizes = [len(group) for group in outcome.split()]
        if group_sizes != register_sizes and group_sizes == register_sizes[::-1]:
            raise InputError(
                f"{name} has {outcome!r}, whose registers are in the wrong order. As in Qiskit's "
                f"counts, the last register comes first, so the groups have {register_sizes} bits."
            )
        checked.add(bits)
    return frozenset(checked)


def _check_unweighted(name: str, weights: Mapping[Any, Any]) -> None:
    """Refuse a dict that says more than its keys do, since only the keys are read."""
    for outcome, weight in weights.items():
        if not isinstance(weight, Real | np.bool_) or weight != 1:
            raise InputError(
                f"{name} gives {outcome!r} the weight {weight!r}, but outcomes cannot have "
                f"weights. Give a set of only the outcomes that belong in {name}."
            )
