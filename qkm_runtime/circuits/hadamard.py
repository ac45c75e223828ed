"""The paper's Hadamard test: one qubit chooses which vector is loaded, and is then measured."""

from qkm_runtime.circuits.angles import angle_rows
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import template


def build(n_dims: int) -> Comparator:
    shape = Shape("direct", n_dims)
    return Comparator(template(shape), lambda x, c: angle_rows(shape, x[:, None], c[:, None]))


COMPARATOR = BuiltIn(build, chance=lambda cosine: (1 + cosine) / 2, indexed=True)
