"""The built-in comparators by name, and the circuit that each has for a shape."""

from functools import lru_cache

from qkm_runtime.circuits import hadamard, inversion, one_qubit, swap
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Tallies, tally
from qkm_runtime.circuits.templates import angle_rows, template
from qkm_runtime.utils.arrays import Floats, Ints

BUILT_IN: dict[str, BuiltIn] = {
    "hadamard": hadamard.COMPARATOR,
    "swap": swap.COMPARATOR,
    "inversion": inversion.COMPARATOR,
    "one-qubit": one_qubit.COMPARATOR,
}
DEFAULT = "hadamard"


@lru_cache(maxsize=32)
def comparator_for(built_in: BuiltIn, shape: Shape, *, sliced: bool = False) -> Comparator:
    """Return the circuit that a built-in comparator has for this shape.

    Args:
        built_in: One of `BUILT_IN`. It must be `indexed`, unless the shape is a single pair.
        shape: The encoding, and the numbers of dimensions, records and centroids.
        sliced: Whether the vectors are 1:2's slices of a few features, for which the comparator
            may have a cheaper circuit.
    """
    if not shape.is_one_pair:
        return _IndexedComparator(shape)
    if sliced and built_in.build_slice is not None:
        return built_in.build_slice(shape.n_dims)
    return built_in.build(shape.n_dims)


class _IndexedComparator(Comparator):
    """One of the paper's larger circuits. Its outcomes also say which vectors a shot compared."""

    def __init__(self, shape: Shape) -> None:
        self.circuit = template(shape)
        self._shape = shape

    def angle_rows(self, records: Floats, centroids: Floats) -> Floats:
        return angle_rows(self._shape, records, centroids)

    def tally(self, n_rows: int, rows: Ints, outcomes: Ints, counts: Ints) -> Tallies:
        return tally(self._shape, n_rows, rows, outcomes, counts)
