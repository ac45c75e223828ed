"""The inversion test: load the record, undo the loading of the centroid, and look for all zeros."""

from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.state_preparation import (
    extended_overlap,
    extended_state_angles,
    extended_state_circuits,
)
from qkm_runtime.utils.arrays import Floats


def build(n_dims: int) -> Comparator:
    """Build the inversion test for unit vectors of `n_dims` dimensions."""
    circuit, load_centroid = extended_state_circuits(n_dims)
    # Keeps the transpiler from merging the record's gates with the centroid's.
    circuit.barrier()
    circuit.compose(load_centroid.inverse(), inplace=True)
    circuit.measure_all()
    return Comparator(circuit, extended_state_angles)


def match_probability(cosine: Floats) -> Floats:
    """Return the noiseless probability of all zeros, which is the squared overlap."""
    return extended_overlap(cosine) ** 2


COMPARATOR = BuiltIn(build, match_probability)
