"""The built-in comparators by name, and the circuit that each has for a shape."""

from functools import lru_cache
from importlib import import_module

from qkm_runtime.circuits.angles import angle_rows
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Tallies, tally
from qkm_runtime.circuits.templates import template
from qkm_runtime.utils.arrays import Floats, Ints

BUILT_IN: dict[str, BuiltIn] = {
    name: import_module(f"qkm_runtime.circuits.{name.replace('-', '_')}").COMPARATOR
    for name in (
        "hadamard",
        "swap",
        "inversion",
        "one-qubit",
    )
}
DEFAULT = "hadamard"


@lru_cache(maxsize=32)
def comparator_for(built_in: BuiltIn, shape: Shape, *, sliced: bool = False) -> Comparator:
    """`sliced` is for one of 1:2's slices."""
    if not shape.is_one_pair:
        return _Indexed(shape)
    return ((sliced and built_in.build_slice) or built_in.build)(shape.n_dims)


class _Indexed(Comparator):
    """One of the paper's larger circuits. Its outcomes also say which vectors a shot compared."""

    def __init__(self, shape: Shape) -> None:
        self.circuit, self._shape = template(shape), shape

    def angle_rows(self, records: Floats, centroids: Floats) -> Floats:
        return angle_rows(self._shape, records, centroids)

    def tally(self, n_rows: int, rows: Ints, outcomes: Ints, counts: Ints) -> Tallies:
        return tally(self._shape, n_rows, rows, outcomes, counts)
