"""From unit vectors to a template's parameter rows."""

import numpy as np

from qkm_runtime.circuits.multiplexer import multiplexer_angles, tree_tables
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.utils.arrays import Floats


def loads_apart(shape: Shape) -> bool:
    """With both index registers, a multiplexer for each is far smaller than one over both."""
    return shape.record_bits > 0 and shape.label_bits > 0


def n_angles(shape: Shape) -> int:
    if shape.encoding == "ffqram-literal":
        return (shape.n_records + shape.n_centroids) * shape.n_dims
    records, labels = 1 << shape.record_bits, 1 << shape.label_bits
    indices = records + labels if loads_apart(shape) else records * labels
    return 2 * indices * ((1 << shape.feature_bits) - (shape.encoding == "direct"))


def angle_rows(shape: Shape, records: Floats, centroids: Floats) -> Floats:
    """(rows, n_angles), from records (rows, n_records, n_dims) and centroids likewise."""
    if shape.encoding == "ffqram-literal":
        values = np.concatenate([records, centroids], axis=1)
        return _register_angles(values).reshape(len(values), -1)
    records = _padded(records, shape.record_bits, shape.feature_bits)
    centroids = _padded(centroids, shape.label_bits, shape.feature_bits)
    if shape.encoding == "ffqram":
        stages = [(_register_angles(records), _register_angles(centroids))]
    else:
        stages = list(zip(tree_tables(records), tree_tables(centroids), strict=True))
    return np.concatenate([part for stage in stages for part in _load(shape, *stage)], axis=1)


def _register_angles(values: Floats) -> Floats:
    return 2 * np.arcsin(np.clip(values, -1, 1))


def _padded(vectors: Floats, index_bits: int, feature_bits: int) -> Floats:
    rows, count, dims = vectors.shape
    padded = np.zeros((rows, 1 << index_bits, 1 << feature_bits))
    padded[:, :count, :dims] = vectors
    return padded


def _load(shape: Shape, records: Floats, centroids: Floats) -> list[Floats]:
    def angles(zero: Floats, one: Floats, *, fresh_target: bool) -> Floats:
        table = np.stack(np.broadcast_arrays(zero, one), axis=1).reshape(len(zero), -1)
        return multiplexer_angles(table, fresh_target=fresh_target)

    if not loads_apart(shape):
        return [angles(records, centroids, fresh_target=True)]
    return [
        angles(records, np.zeros_like(records), fresh_target=False),
        angles(np.zeros_like(centroids), centroids, fresh_target=True),
    ]
