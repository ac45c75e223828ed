"""A comparator: a circuit that compares a record with a centroid, and how to read it."""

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

_MOST_BITS = 63


class Comparator:
    """A record takes the centroid with the highest share of `alike` among the shots that are kept.

    Args:
        circuit: Any circuit that measures. It is copied.
        angles: A function from records and centroids, both of the shape (rows, features) and in
            the units that `fit` was given, to values for `circuit.parameters`: (rows, parameters).
        alike: The outcomes that count toward a match, as bit strings with bit 0 on the right.
            The default is all zeros. Outcomes cannot have weights.
        discard: The outcomes that post-selection throws away.

    Raises:
        InputError: The circuit measures nothing, or an outcome is not one that it can give.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        angles: Callable[[Floats, Floats], ArrayLike],
        alike: Iterable[str] | None = None,
        discard: Iterable[str] = (),
    ) -> None:
        if not isinstance(circuit, QuantumCircuit) or not callable(angles):
            raise InputError("A Comparator needs a QuantumCircuit, then a function for its angles.")
        if not 0 < circuit.num_clbits <= _MOST_BITS or not any(s.clbits for s in circuit.data):
            raise InputError(
                f"A comparator's circuit must measure from 1 to {_MOST_BITS} bits. Add "
                "measurements, as with measure_all()."
            )
        self.circuit, self.angles = circuit.copy(), angles
        self.alike = _outcomes(
            "alike", "0" * circuit.num_clbits if alike is None else alike, circuit
        )
        self.discard = _outcomes("discard", discard, circuit)
        if not self.alike:
            raise InputError("alike is empty, so the circuit would never match. Name an outcome.")
        for outcome in sorted(self.alike & self.discard):
            raise InputError(f"The outcome {outcome!r} is both in alike and in discard.")
        if len(self.alike | self.discard) == 2**circuit.num_clbits:
            raise InputError("Every outcome is in alike or discard, so all centroids would tie.")

    def angle_rows(self, records: Floats, centroids: Floats) -> Floats:
        """Checked values for the parameters. Both arrays are (rows, vectors in a row, features)."""
        shape = (len(records), self.circuit.num_parameters)
        try:
            returned = self.angles(records[:, 0].copy(), centroids[:, 0].copy())
            # A masked value is a missing one, whatever number lies under the mask.
            if np.ma.is_masked(returned):
                raise InputError("The comparator's angles gave masked values. Fill them in.")
            given = np.asarray(returned)
            rows = given.astype(np.float64, casting="same_kind")
        except QkmError:
            raise
        except Exception as error:
            raise InputError(
                f"The comparator's angles gave no table of real numbers: {error!r}"
            ) from error
        rows = rows[:, None] if rows.ndim == 1 and shape[1] == 1 else rows
        if rows.shape != shape:
            raise InputError(
                f"The comparator's angles gave the shape {given.shape} for {shape[0]} rows. Its "
                f"circuit has {shape[1]} parameter(s), so it needs {shape}."
            )
        for row, column in np.argwhere(~np.isfinite(rows))[:1]:
            raise InputError(
                f"The comparator's angles gave {rows[row, column]} (NaN or infinite) for the "
                f"parameter {self.circuit.parameters[int(column)]}, with the record "
                f"{records[row, 0]} and the centroid {centroids[row, 0]}."
            )
        return rows

    def kinds(self, outcomes: Ints) -> Ints:
        """For each outcome, as an integer: 0 if it is alike, 1 if not, and 2 if it is discarded."""
        alike, discard = ([int(bits, 2) for bits in each] for each in (self.alike, self.discard))
        return np.asarray(1 - np.isin(outcomes, alike) + np.isin(outcomes, discard), dtype=np.int64)

    def tally(self, n_rows: int, rows: Ints, outcomes: Ints, counts: Ints) -> Tallies:
        """Entry i says that row `rows[i]` gave `outcomes[i]`, `counts[i]` times."""
        cells = np.bincount(3 * rows + self.kinds(outcomes), counts, 3 * n_rows)
        table = cells.astype(np.int64).reshape(n_rows, 3)
        return Tallies(table[:, None, None, :2], table[:, 2], np.zeros(n_rows, dtype=np.int64))

    def __repr__(self) -> str:
        discard = f", discard={sorted(self.discard)}" * bool(self.discard)
        width = self.circuit.num_qubits
        return f"Comparator(<{width}-qubit circuit>, alike={sorted(self.alike)}{discard})"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        # So that a lambda, or a function of a script, can be saved too.
        return vars(self) | {"angles": cloudpickle.dumps(self.angles)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, angles=cloudpickle.loads(state["angles"]))


@dataclass(frozen=True)
class BuiltIn:
    """A comparator of unit vectors whose reading is known, so that it gives k-means' labels.

    Attributes:
        build: Makes it for vectors of so many dimensions.
        chance: Of a match with no noise, from the vectors' cosine. It must rise with that.
        widths: The dimensions of the slices that 1:2 may cut its vectors into, each from 2 to 4.
        build_slice: Makes a cheaper circuit for those, if it has one.
        indexed: Whether it has the paper's larger forms too: FF-QRAM, 1:k and M:k.
    """

    build: Callable[[int], Comparator]
    chance: Callable[[Floats], Floats]
    widths: tuple[int, ...] = (2, 4)
    build_slice: Callable[[int], Comparator] | None = None
    indexed: bool = False

    @property
    def is_linear(self) -> bool:
        """Whether its chance is (1 + cosine) / 2, as 1:2 needs."""
        cosine = np.linspace(-1, 1, 9)
        return np.allclose(self.chance(cosine), (1 + cosine) / 2)


def _outcomes(name: str, given: Any, circuit: QuantumCircuit) -> frozenset[str]:
    width, written = circuit.num_clbits, {bit for step in circuit.data for bit in step.clbits}
    allowed = ["01" if bit in written else "0" for bit in reversed(circuit.clbits)]
    registers = [register.size for register in reversed(circuit.cregs)]
    if isinstance(given, Mapping):
        _check_unweighted(name, given)
    elif callable(given):
        raise InputError(f"{name} cannot be a function. List its outcomes, as bit strings.")
    found = set()
    for outcome in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        bits = outcome.replace(" ", "") if isinstance(outcome, str) else ""
        if len(bits) != width or not all(map(str.__contains__, allowed, bits)):
            raise InputError(
                f"{name} has {outcome!r}, which is no outcome of the circuit. That is a string of "
                f"its {width} bit(s), such as {'0' * width!r}; a bit that is not measured stays 0."
            )
        groups = [len(group) for group in outcome.split()]
        if groups != registers and groups == registers[::-1]:
            raise InputError(
                f"{name} has {outcome!r}, whose registers are in the wrong order. As in Qiskit's "
                f"counts, the last register comes first, so the groups have {registers} bit(s)."
            )
        found.add(bits)
    return frozenset(found)


def _check_unweighted(name: str, weights: Mapping[Any, Any]) -> None:
    """Refuse a dict that says more than its keys do, since only the keys are read."""
    for outcome, weight in weights.items():
        if not isinstance(weight, Real | np.bool_) or weight != 1:
            raise InputError(
                f"{name} gives {outcome!r} the weight {weight!r}, but outcomes cannot have "
                f"weights. Give a set of only the outcomes that belong in {name}."
            )
