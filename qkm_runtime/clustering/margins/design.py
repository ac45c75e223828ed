"""The design of a request: what each of its rows measures, and the vectors that it loads."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.strategy import Cost
from qkm_runtime.utils.arrays import Floats, Ints

# The shots of one row.
# Tuned: shorter rows save nothing measurable, and a reading of so few shots is far from normal.
MIN_ROW_SHOTS = 16
# Derived: a row's coherent error is about 0.02, and shot noise is still three times that here.
MAX_ROW_SHOTS = 256
# What `Design.question` holds for a probe row.
PROBE = -1

# Derived: with their probes, these stay within the 17,400 passes that a job is known to hold, and
# keep a simulated fit within 1 GB of memory.
_MAX_PASSES = 16_000
_MAX_ROWS = 400_000
# Tuned: longer rows are used while rounding to them adds no more than this share to the price.
_MAX_ROUNDING_COST = 0.06
# Rotating takes several copies of its rows, so a large request is rotated in chunks.
_ROWS_PER_CHUNK = 50_000


@dataclass(frozen=True, eq=False)
class Questions:
    """Inner products to measure. Question i asks for x·Δ, where Δ = label's centroid − rival.

    Each array holds indices: of the point x, and of the two centroids.
    """

    point: Ints
    label: Ints
    rival: Ints

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, chosen: Ints | slice) -> "Questions":
        return Questions(self.point[chosen], self.label[chosen], self.rival[chosen])

    def followed_by(self, later: "Questions") -> "Questions":
        """Return these questions and then the later ones."""
        return Questions(
            np.append(self.point, later.point),
            np.append(self.label, later.label),
            np.append(self.rival, later.rival),
        )

    def slice_sizes(self, points: Points, centroids: Floats) -> Floats:
        """Return ‖x‖ ‖Δ‖ within each slice, with the shape (n_questions, n_slices).

        A slice adds its size times its cosine to the inner product.
        """
        sliced = points.sliced(centroids)
        gaps = np.array([np.linalg.norm(centroid - sliced, axis=2) for centroid in sliced])
        return np.asarray(points.slice_norms[self.point] * gaps[self.label, self.rival])


class ProbeQuota(NamedTuple):
    """The probes that each tile gets: at least these shots, and at least this share of its rows."""

    shots: int
    share: float


@dataclass(frozen=True, eq=False)
class Design:
    """All that is needed to read the counts of one request.

    The journal stores a design before its request is sent, so the names of these fields are part
    of the stored format: `record` and `holder` stand for a question's point and label. Without
    noise, a row's mean reading is its sign times the cosine of x and Δ within its slice.

    Attributes:
        centroids: Those that the questions are about. Shape (n_clusters, n_features).
        features: The features in each slice, as in `Points`.
        record: For each question, the index of a record that its point stands for.
        holder: For each question, the point's label when it was asked.
        rival: For each question, the other centroid.
        question: For each row, the index of its question, or `PROBE`.
        slice: For each row, the slice that it loads.
        sign: For each row, +1 if it loads Δ, and −1 if it loads −Δ.
        tile: For each row, the tile that it runs on.
        shots: The shots of every row, as an array with no dimensions.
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
    def n_passes(self) -> int:
        """Return the rows of the busiest tile. A pass runs one row on every tile at once."""
        return int(np.bincount(self.tile, minlength=1).max())

    @property
    def executions(self) -> int:
        """Return the shots of the whole device that the request takes."""
        return self.n_passes * int(self.shots)

    @property
    def cost(self) -> Cost:
        """Return the work that the request takes, which is none if it has no rows."""
        return Cost(int(len(self.tile) > 0), self.n_passes, self.executions)

    def questions(self, points: Points) -> Questions:
        """Return the questions that the rows answer."""
        return Questions(points.point_of_record[self.record], self.holder, self.rival)

    def vectors(self, points: Points, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the unit vectors of x and of ±Δ that each row loads, each as (n_rows, width).

        Both vectors of a row are turned by one random rotation. That changes no cosine, and makes a
        gate's coherent error differ from row to row, so that it averages out. Rows 2i and 2i + 1,
        whose signs differ, share their rotation.
        """
        n_rows = len(self.question)
        width = self.features.shape[1]
        rotations = _normalize(rng.normal(size=(2, n_rows // 2 + 1, width + width % 2)))
        rotated = np.empty((2, n_rows, width))
        for start in range(0, n_rows, _ROWS_PER_CHUNK):
            rows = np.arange(start, min(start + _ROWS_PER_CHUNK, n_rows))
            rotated[:, rows] = _rotate(self._unit_vectors(points, rows), rotations[:, rows // 2])
        return rotated[0], rotated[1]

    def _unit_vectors(self, points: Points, rows: Ints) -> Floats:
        """Return x and ±Δ before their rotation, with the shape (2, n_rows, width)."""
        is_data = self.question[rows] != PROBE
        questions = self.questions(points)[self.question[rows][is_data]]
        features = self.features[self.slice[rows][is_data]]
        # A probe keeps these ones in both vectors, so its cosine is its sign.
        vectors = np.ones((2, len(rows), self.features.shape[1]))
        vectors[0, is_data] = points.values[questions.point[:, None], features]
        vectors[1, is_data] = self.centroids[questions.label[:, None], features]
        vectors[1, is_data] -= self.centroids[questions.rival[:, None], features]
        vectors[:, is_data] *= features >= 0
        vectors[1] *= self.sign[rows, None]
        return _normalize(vectors)


def max_rows(n_tiles: int) -> int:
    """Return the maximum number of rows in a request, not counting its probes."""
    return min(_MAX_ROWS, _MAX_PASSES * n_tiles)


def count_passes(n_rows: float, row_shots: int, n_tiles: int, probes: ProbeQuota | None) -> int:
    """Return the passes that so many rows take, with their probes. Rows go to a tile in pairs."""
    pairs = math.ceil(n_rows / 2 / n_tiles)
    if probes is not None:
        pairs += math.ceil(max(probes.shots / (2 * row_shots), probes.share * pairs))
    return 2 * pairs


def make_design(
    points: Points,
    centroids: Floats,
    questions: Questions,
    question_shots: Floats,
    tiles: Ints,
    probes: ProbeQuota | None,
    rng: np.random.Generator,
    row_price: float = 0.0,
    max_row_shots: float = MAX_ROW_SHOTS,
) -> Design:
    """Lay out rows that give each question about its `question_shots`.

    A slice gets shots in proportion to its size, which makes the variance of their sum no more
    than that of one circuit for all the features. All the rows of a job have the same number of
    shots, so a slice that needs more shots gets more rows.

    Args:
        tiles: The tiles that may be used.
        probes: The probes to add, or None for none.
        rng: Draws the signs.
        row_price: What a row costs apart from its shots, in shots.
        max_row_shots: The most shots that a row should have, unless there would be too many rows.
    """
    sizes = questions.slice_sizes(points, centroids)
    total_size = np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
    slice_shots = question_shots[:, None] * sizes / total_size
    row_shots, rows_per_slice = _choose_row_shots(
        slice_shots, sizes, max_rows(len(tiles)), row_price, max_row_shots
    )
    cells = np.repeat(np.arange(sizes.size), rows_per_slice.ravel())
    question, slice_of_row = np.divmod(cells, points.n_slices)

    # Rows go to the tiles in pairs of opposite sign, so that a tile's offset cancels.
    n_rows = n_data_rows = len(cells)
    if probes is not None and n_data_rows:
        n_rows = count_passes(n_data_rows, row_shots, len(tiles), probes) * len(tiles)
    row = np.arange(n_rows)
    pair = row // 2
    is_negative = (rng.integers(2, size=n_rows // 2 + 1)[pair] + row) % 2
    return Design(
        centroids=centroids,
        features=points.features,
        record=points.first_record[questions.point],
        holder=questions.label,
        rival=questions.rival,
        question=np.pad(question, (0, n_rows - n_data_rows), constant_values=PROBE),
        slice=np.pad(slice_of_row, (0, n_rows - n_data_rows)),
        sign=(1 - 2 * is_negative).astype(np.int64),
        tile=tiles[pair % len(tiles)],
        shots=np.array(row_shots),
    )


def _choose_row_shots(
    slice_shots: Floats, sizes: Floats, row_limit: int, row_price: float, max_row_shots: float
) -> tuple[int, Ints]:
    """Return the shots of a row, and how many rows each slice of each question then gets.

    Rows start short, and double in length while that costs little, or while they are too many.
    """

    def count_rows(shots: int) -> Ints:
        return np.asarray(np.maximum(np.rint(slice_shots / shots), sizes > 0), dtype=np.int64)

    shots = MIN_ROW_SHOTS
    rows = count_rows(shots)
    max_price = (1 + _MAX_ROUNDING_COST) * (shots + row_price) * rows.sum()
    while shots < MAX_ROW_SHOTS:
        longer = 2 * shots
        longer_rows = count_rows(longer)
        is_cheap = longer <= max_row_shots and (longer + row_price) * longer_rows.sum() <= max_price
        is_needed = rows.sum() > max(row_limit, longer_rows.sum())
        if not (is_cheap or is_needed):
            break
        shots = longer
        rows = longer_rows
    return shots, rows


def _normalize(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None])


def _rotate(vectors: Floats, rotations: Floats) -> Floats:
    """Rotate vectors (..., n_rows, 2 to 4), each by its row's unit vectors p and q in `rotations`.

    In the plane that is a product with the unit complex number p. In four dimensions it is p x q,
    for unit quaternions p and q. In three it is p x p̄, for an x with no real part.
    """
    width = vectors.shape[-1]
    p, q = np.ascontiguousarray(rotations).view(np.complex128)
    if width == 2:
        return np.asarray((p * vectors.view(np.complex128)).view(np.float64))
    if width == 3:
        vectors = np.insert(vectors, 0, 0, axis=-1)
        q = (p.view(np.float64) * [1, -1, -1, -1]).view(np.complex128)
    rotated = _quaternion_product(_quaternion_product(p, vectors.view(np.complex128)), q)
    return np.asarray(rotated.view(np.float64)[..., -width:])


def _quaternion_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply quaternions, each written as two complex numbers along the last axis."""
    first = a[..., 0] * b[..., 0] - a[..., 1] * b[..., 1].conj()
    second = a[..., 0] * b[..., 1] + a[..., 1] * b[..., 0].conj()
    return np.stack([first, second], axis=-1)
