"""What each row of one request measures, and the vectors that it loads."""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.utils.arrays import Floats, Ints

# Tuned: shorter rows save nothing measurable, and a reading of so few shots is far from normal.
FEWEST_SHOTS = 16
# Derived: a row's coherent error is about 0.02, and shot noise is still thrice that here.
MOST_SHOTS = 256
# Derived: with their probes, these stay within the 17,400 wide rows that a job is known to hold,
# and a simulated fit within 1 GB of memory.
_MOST_WIDE_ROWS, _MOST_ROWS = 16_000, 400_000
# Tuned: longer rows are used while rounding to them adds no more than this share to the price.
_ROUNDING = 0.06
# Rotating takes several copies of its rows, so a large request is rotated in parts.
_ROWS_AT_ONCE = 50_000
PROBE = -1


def most_rows(n_tiles: int) -> int:
    """The data rows that a request may have."""
    return min(_MOST_ROWS, _MOST_WIDE_ROWS * n_tiles)


@dataclass(frozen=True, eq=False)
class Questions:
    """Each asks for x·(holder − rival), by the numbers of a point and of two centroids."""

    point: Ints
    holder: Ints
    rival: Ints

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, chosen: Ints | slice) -> "Questions":
        return Questions(self.point[chosen], self.holder[chosen], self.rival[chosen])

    def slice_sizes(self, points: Points, centroids: Floats) -> Floats:
        """‖x_s‖ ‖Δ_s‖, as (questions, slices): the most that each slice can add to the product."""
        sliced = points.sliced(centroids)
        lengths = np.array([np.linalg.norm(centroid - sliced, axis=2) for centroid in sliced])
        return np.asarray(points.slice_norms[self.point] * lengths[self.holder, self.rival])


@dataclass(frozen=True, eq=False)
class Design:
    """All that is needed to read one request's counts. The journal keeps it beside them.

    Row i holds the slice `slice[i]` of question `question[i]`, or is a probe if that is `PROBE`.
    With no noise its mean reading is `sign[i]` times the cosine of x and Δ in that slice.

    Attributes:
        record: For each question, the record's row in the user's data.
        features: As in `Points`.
    """

    centroids: Floats
    features: Ints
    record: Ints
    holder: Ints
    rival: Ints
    question: Ints
    slice: Ints
    sign: Ints
    tile: Ints
    shots: Ints

    @property
    def wide_rows(self) -> int:
        """The rows of its busiest tile. The device runs one row on every tile at once."""
        return int(np.bincount(self.tile, minlength=1).max())

    @property
    def executions(self) -> int:
        return self.wide_rows * int(self.shots)

    def questions(self, points: Points) -> Questions:
        return Questions(points.of_record[self.record], self.holder, self.rival)

    def vectors(self, points: Points, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each row's two unit vectors, both turned by one random rotation.

        That changes no cosine, and makes a gate's coherent error differ from row to row, so that
        it averages out. Neighbouring rows, whose signs differ, share their rotation.
        """
        n_rows, width = len(self.question), self.features.shape[1]
        turns = _unit(rng.normal(size=(2, n_rows // 2 + 1, width + width % 2)))
        turned = np.empty((2, n_rows, width))
        for start in range(0, n_rows, _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, n_rows))
            turned[:, rows] = _rotated(self._loaded(points, rows), turns[:, rows // 2])
        return turned[0], turned[1]

    def _loaded(self, points: Points, rows: Ints) -> Floats:
        question = self.question[rows]
        data = question != PROBE
        asked = self.questions(points)[question[data]]
        features = self.features[self.slice[rows][data]]
        loaded = np.ones((2, len(data), self.features.shape[1]))
        loaded[0, data] = points.values[asked.point[:, None], features]
        loaded[1, data] = self.centroids[asked.holder[:, None], features]
        loaded[1, data] -= self.centroids[asked.rival[:, None], features]
        loaded[:, data] *= features >= 0
        loaded[1] *= self.sign[rows, None]
        return _unit(loaded)


def arrange(
    points: Points,
    centroids: Floats,
    asked: Questions,
    wanted: Floats,
    tiles: Ints,
    probes: tuple[int, float] | None,
    rng: np.random.Generator,
    row_price: float = 0.0,
    longest: float = MOST_SHOTS,
) -> Design:
    """Rows that give each question about its `wanted` shots, on the `tiles` given.

    A slice gets shots in proportion to its size, which makes the variance of their sum no more
    than one wide circuit's. A job has one shot count, so more shots are more rows. Rows are
    made longer while that costs little, or while there are too many for one job.

    Args:
        probes: The fewest probe shots for a tile, and their least share of its shots.
        row_price: What a row costs by itself, in shots.
        longest: The most shots that a row should have, unless there would be too many rows.
    """
    sizes = asked.slice_sizes(points, centroids)
    due = wanted[:, None] * sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)

    def rows_of(shots: int) -> Ints:
        return np.asarray(np.maximum(np.rint(due / shots), sizes > 0), dtype=np.int64)

    shots, rows = FEWEST_SHOTS, rows_of(FEWEST_SHOTS)
    dearest = (1 + _ROUNDING) * (shots + row_price) * rows.sum()
    while shots < MOST_SHOTS:
        fewer = rows_of(2 * shots)
        crowded = rows.sum() > max(most_rows(len(tiles)), fewer.sum())
        cheap = 2 * shots <= longest and (2 * shots + row_price) * fewer.sum() <= dearest
        if not (cheap or crowded):
            break
        shots, rows = 2 * shots, fewer
    cell = np.repeat(np.arange(sizes.size), rows.ravel())
    question, slice_ = np.divmod(cell, sizes.shape[1])

    # Rows go to the tiles in twos, of opposite sign, so that a tile's offset cancels.
    n_rows = len(cell)
    if probes is not None and n_rows:
        twos = math.ceil(n_rows / 2 / len(tiles))
        twos += math.ceil(max(probes[0] / (2 * shots), probes[1] * twos))
        n_rows = 2 * twos * len(tiles)
    row = np.arange(n_rows)
    sign = (1 - 2 * ((rng.integers(2, size=n_rows // 2 + 1)[row // 2] + row) % 2)).astype(np.int64)
    return Design(
        centroids,
        points.features,
        points.record[asked.point],
        asked.holder,
        asked.rival,
        np.pad(question, (0, n_rows - len(cell)), constant_values=PROBE),
        np.pad(slice_, (0, n_rows - len(cell))),
        sign,
        tiles[row // 2 % len(tiles)],
        np.array(shots),
    )


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None])


def _rotated(vectors: Floats, turns: Floats) -> Floats:
    """Each of (..., rows, 2 to 4) rotated by its row's two unit vectors p and q in `turns`.

    In the plane that is a product with a unit complex number. In four dimensions it is p x q, for
    unit quaternions p and q, each written here as two complex numbers. In three it is p x p̄, for
    an x with no real part.
    """
    width = vectors.shape[-1]
    p, q = np.ascontiguousarray(turns).view(np.complex128)
    if width == 2:
        return np.asarray((p * vectors.view(np.complex128)).view(np.float64))
    if width == 3:
        vectors = np.insert(vectors, 0, 0, axis=-1)
        q = (p.view(np.float64) * [1, -1, -1, -1]).view(np.complex128)

    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        first = a[..., 0] * b[..., 0] - a[..., 1] * b[..., 1].conj()
        return np.stack([first, a[..., 0] * b[..., 1] + a[..., 1] * b[..., 0].conj()], axis=-1)

    turned = times(times(p, vectors.view(np.complex128)), q).view(np.float64)
    return np.asarray(turned[..., -width:])
