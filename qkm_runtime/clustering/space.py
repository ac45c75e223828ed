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
    """A shift and one scale for all features, which changes no Euclidean label.

    A scale for each feature serves too, to standardise.
    """

    centre: Floats
    scale: Any

    @classmethod
    def around(cls, records: Floats) -> "Frame":
        centre = records.mean(axis=0)
        largest = float(np.abs(records - centre).max())
        if largest == 0:
            return cls(centre, 1.0)
        # Divided before it is squared, so that tiny units do not vanish.
        mean_square = np.mean(np.sum(((records - centre) / largest) ** 2, axis=1))
        return cls(centre, largest * float(np.sqrt(mean_square)) / _TYPICAL_NORM)

    @classmethod
    def around_median(cls, records: Floats) -> "Frame":
        """An outlier does not move the median, so the other records keep their small norms."""
        centre = np.median(records, axis=0)
        return cls(centre, float(np.abs(records - centre).max()) or 1.0)

    @classmethod
    def for_settings(cls, records: Floats, settings: Settings) -> "Frame":
        if settings.keeps_margins:
            return cls.around_median(records)
        # The paper's rule and a user's comparator depend on the origin and the units.
        if settings.rule == "paper" or settings.built_in is None:
            return cls(np.zeros(records.shape[1]), 1.0)
        return cls.around(records)

    def into(self, records: Floats) -> Floats:
        return np.asarray((records - self.centre) / self.scale)

    def out_of(self, points: Floats) -> Floats:
        return np.asarray(points * self.scale + self.centre)


def fingerprint(records: Floats) -> str:
    """A hash of the records.

    Each feature is rounded at its own scale, since a scaler's last digits vary between machines.
    """
    low, span = records.min(axis=0), np.ptp(records, axis=0)
    unit = np.where(span > 0, span, np.maximum(np.abs(low), 1e-300))
    place = [f"{size:.6e}" for size in unit], rounded(low / unit)
    return digest(rounded((records - low) / unit), *place)


def embed(points: Floats, embedding: str) -> Floats:
    """Unit vectors: (n, N + 1) by inverse stereographic projection, or (n, N) by the 2-norm."""
    if embedding == "isp":
        square = np.sum(points**2, axis=1, keepdims=True)
        return np.asarray(np.hstack([2 * points, square - 1]) / (square + 1))
    largest = np.abs(points).max(axis=1, keepdims=True)
    # A point at the origin has no direction, and the Euclidean rule does not need one.
    scaled = np.where(largest > 0, points / np.where(largest > 0, largest, 1), 1.0)
    return np.asarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))


def loaded(points: Floats, settings: Settings) -> Floats:
    """What the comparator is given: unit vectors if it is built in, and else the points."""
    return embed(points, settings.embedding) if settings.built_in else points


def score_terms(points: Floats, centroids: Floats, settings: Settings) -> tuple[Floats, Floats]:
    """Offset and slope, (records, k): the least `offset + slope * p` names the label.

    p = d²/4 is the measured chance that the ancilla reads 1. Under the Euclidean rule the score
    is then the squared distance, though only norms are computed here.
    """
    offset = np.zeros((len(points), len(centroids)))
    if settings.rule == "paper" or settings.built_in is None:
        return offset, offset + 1
    x, c = np.linalg.norm(points, axis=1)[:, None], np.linalg.norm(centroids, axis=1)
    if settings.embedding == "isp":
        return offset, (1 + x**2) * (1 + c**2)
    return (x - c) ** 2, 4 * x * c
