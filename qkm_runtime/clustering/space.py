"""From records to unit vectors, and from what is measured on the sphere back to distances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qkm_runtime.clustering.settings import Settings
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded

# Tuned on the built-in sets. The projection spreads points most near norm 1, and records in doubt
# lie between the clusters, nearer the centre than most.
_TYPICAL_NORM = 1.2


@dataclass(frozen=True, eq=False)
class Frame:
    """A shift and a scale that turn records into the *points* that are measured.

    One scale for all features changes no Euclidean label. A scale for each feature serves too, to
    standardise a table.

    Attributes:
        centre: The record that becomes the origin, with the shape (n_features,).
        scale: A number, or one for each feature.
    """

    centre: Floats
    scale: Any

    @classmethod
    def around(cls, records: Floats) -> "Frame":
        """Centre the records on their mean, and scale them to the norms that embed best."""
        centre = records.mean(axis=0)
        largest = float(np.abs(records - centre).max())
        if largest == 0:
            return cls(centre, 1.0)
        # Divided before it is squared, so that tiny units do not vanish.
        mean_square = np.mean(np.sum(((records - centre) / largest) ** 2, axis=1))
        return cls(centre, largest * float(np.sqrt(mean_square)) / _TYPICAL_NORM)

    @classmethod
    def around_median(cls, records: Floats) -> "Frame":
        """Centre the records on their median, and scale their largest deviation to 1.

        An outlier does not move the median, so the other records keep their small norms.
        """
        centre = np.median(records, axis=0)
        return cls(centre, float(np.abs(records - centre).max()) or 1.0)

    @classmethod
    def for_settings(cls, records: Floats, settings: Settings) -> "Frame":
        """Return the frame in which a fit with these settings measures its records."""
        if settings.uses_margins:
            return cls.around_median(records)
        # The paper's rule and a custom comparator depend on the origin and the units.
        if settings.rule == "paper" or settings.built_in is None:
            return cls(np.zeros(records.shape[1]), 1.0)
        return cls.around(records)

    def to_points(self, records: Floats) -> Floats:
        """Shift and scale records to points."""
        return np.asarray((records - self.centre) / self.scale)

    def to_records(self, points: Floats) -> Floats:
        """Turn points back into the units of the records."""
        return np.asarray(points * self.scale + self.centre)


def fingerprint(records: Floats) -> str:
    """Hash a table, so that stored work on it can be found.

    Each feature is rounded to 1e-7 of its range, since a scaler's last digits vary between
    machines. One far value therefore hides all changes to the rest of its column, and only
    `same_values` shows that two tables are the same.
    """
    low = records.min(axis=0)
    span = np.ptp(records, axis=0)
    unit = np.where(span > 0, span, np.maximum(np.abs(low), 1e-300))
    units_as_text = [f"{size:.6e}" for size in unit]
    return digest(rounded((records - low) / unit), units_as_text, rounded(low / unit))


def embed(points: Floats, embedding: str) -> Floats:
    """Map points of the shape (n_points, n_features) to unit vectors.

    "isp" is the inverse stereographic projection, which adds one dimension and keeps all that the
    point holds. "l2" divides each point by its norm.
    """
    if embedding == "isp":
        square = np.sum(points**2, axis=1, keepdims=True)
        return np.asarray(np.hstack([2 * points, square - 1]) / (square + 1))
    # Divided by its largest value first, so that a tiny point's norm does not vanish.
    largest = np.abs(points).max(axis=1, keepdims=True)
    # A point at the origin has no direction, and the Euclidean rule does not need one.
    scaled = np.where(largest > 0, points / np.where(largest > 0, largest, 1), 1.0)
    return np.asarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))


def comparator_input(points: Floats, settings: Settings) -> Floats:
    """Return what the comparator is given: unit vectors if it is built in, and else the points."""
    return embed(points, settings.embedding) if settings.built_in else points


def score_terms(points: Floats, centroids: Floats, settings: Settings) -> tuple[Floats, Floats]:
    """Return the offset and the slope of each pair's score, both as (n_points, n_centroids).

    A point takes the centroid with the least `offset + slope * p`. Here p is the measured
    probability that the ancilla reads 1, which is d² / 4 for unit vectors at the distance d. Under
    the Euclidean rule the score is the pair's squared distance, though only norms are computed.
    """
    offset = np.zeros((len(points), len(centroids)))
    if settings.rule == "paper" or settings.built_in is None:
        return offset, offset + 1
    point_norms = np.linalg.norm(points, axis=1)[:, None]
    centroid_norms = np.linalg.norm(centroids, axis=1)
    if settings.embedding == "isp":
        return offset, (1 + point_norms**2) * (1 + centroid_norms**2)
    return (point_norms - centroid_norms) ** 2, 4 * point_norms * centroid_norms
