"""The checkup's circuit, with rows whose answers are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.circuits.angles import angle_rows
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import tally
from qkm_runtime.circuits.templates import template
from qkm_runtime.devices.counts import Counts
from qkm_runtime.utils.arrays import Floats, Ints

_DIMENSIONS = 4


class CosineCircuit(NamedTuple):
    """A circuit whose mean reading, with 0 as +1 and 1 as −1, is the cosine of two unit vectors.

    Attributes:
        angles: From two arrays of the shape (rows, dimensions) to its parameters' rows.
        readings: From its counts to each row's zeros and ones.
    """

    circuit: QuantumCircuit
    angles: Callable[[Floats, Floats], Floats]
    readings: Callable[[Counts], Ints]


def cosine_circuit() -> CosineCircuit:
    """The one that the default variant runs."""
    shape = Shape("direct", _DIMENSIONS)
    return CosineCircuit(
        template(shape),
        lambda first, second: angle_rows(shape, first[:, None], second[:, None]),
        lambda c: tally(shape, c.n_rows, c.rows, c.values(), c.counts).pairs[:, 0, 0],
    )


def probe_rows(n_tiles: int, passes: int, seed: int) -> tuple[Floats, Ints]:
    """Angles and their tiles. Even passes load a vector twice, and odd ones it and its opposite."""
    vectors = np.random.default_rng(seed).normal(size=(passes * n_tiles, _DIMENSIONS))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    number, tiles = np.divmod(np.arange(len(vectors)), n_tiles)
    return cosine_circuit().angles(vectors, vectors * (-1.0) ** number[:, None]), tiles


def contrasts(counts: Counts, n_tiles: int) -> Floats:
    """Each tile's, from an even number of passes of `probe_rows`: 1 is perfect, and 0 is noise."""
    zeros, ones = cosine_circuit().readings(counts).T
    same, opposite = ((zeros - ones) / (zeros + ones)).reshape(-1, 2, n_tiles).mean(axis=0)
    return np.asarray((same - opposite) / 2)
