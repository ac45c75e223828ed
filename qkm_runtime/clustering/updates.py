"""The updates, which move each centroid to a centre of its cluster's members.

An update sees only the members of one cluster, so it is classical and decides no label.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qkm_runtime.clustering.settings import LARGEST_VALUE, MISSING_UPDATE
from qkm_runtime.clustering.space import Frame, embed
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats, Ints

CentreFunction = Callable[[Floats, Floats], ArrayLike]
"""Takes a cluster's records, as (n_members, n_features), and their weights. Returns its centre."""


def weighted_median(records: Floats, weights: Floats) -> Floats:
    """Return each feature's median. A record of the weight w counts as w copies of it."""
    order = np.argsort(records, axis=0, kind="stable")
    values = np.take_along_axis(records, order, axis=0)
    cumulative = np.cumsum(weights[order], axis=0) / weights.sum()
    # Where exactly half of the weight lies on each side of a gap, the median is its middle.
    lower = np.argmax(cumulative >= 0.5 - 1e-10, axis=0)
    upper = np.argmax(cumulative > 0.5 + 1e-10, axis=0)
    features = np.arange(records.shape[1])
    return np.asarray((values[lower, features] + values[upper, features]) / 2)


def mean_direction(records: Floats, weights: Floats) -> Floats:
    """Return the unit vector with the highest weighted sum of cosines to unit records."""
    total = weights @ records
    # If the records cancel, every direction is as good as any other.
    return np.asarray(embed(total[None], "l2")[0] if total.any() else records[0])


_BUILT_IN: dict[str, CentreFunction] = {"median": weighted_median, "spherical": mean_direction}


def centre_function(name: str, custom: CentreFunction | None = None) -> CentreFunction | None:
    """Return the function of the update that the settings name, or None for the mean.

    Raises:
        InputError: The settings call for a custom update, and there is none.
    """
    if name == "mean":
        return None
    function = _BUILT_IN.get(name, custom)
    if function is None:
        raise InputError(MISSING_UPDATE)
    return function


def as_clustered(vectors: Floats, update: object, name: str = "X") -> Floats:
    """Return records or centres as an update clusters them: as unit vectors, if it is spherical.

    The last axis holds the features. Among unit vectors the nearest centre has the highest cosine,
    so the rest of the algorithm needs no change.

    Raises:
        InputError: A vector has no direction.
    """
    if update != "spherical":
        return vectors
    table = vectors.reshape(-1, vectors.shape[-1])
    zero_rows = np.flatnonzero(~table.any(axis=1))
    if len(zero_rows):
        raise InputError(
            f"Row {zero_rows[0]} of {name} is a zero vector, which has no direction for "
            "update='spherical'. Drop the row, or use another update."
        )
    return embed(table, "l2").reshape(vectors.shape)


def checked_centre(function: CentreFunction, records: Floats, weights: Floats) -> Floats:
    """Call an update for one cluster, on copies that it may change, and check its centre."""
    usage = (
        "It gets one cluster's records, with the shape (n_members, n_features), and their weights, "
        "and returns the centre, with the shape (n_features,)."
    )
    try:
        returned: Any = np.ma.asarray(function(records.copy(), weights.copy()))
        centre: Floats = np.ma.filled(returned.astype(np.float64, casting="same_kind"), np.nan)
    except Exception as error:
        message = f"update failed for a cluster of {len(records)} record(s): {error!r}. {usage}"
        raise InputError(message) from error
    n_features = records.shape[1]
    if centre.size != n_features:
        raise InputError(f"update gave the shape {centre.shape} for {n_features} features. {usage}")
    if not (np.abs(centre) <= LARGEST_VALUE).all():
        raise InputError(
            f"update gave the centre {centre} (NaN, infinite or too large) for a cluster of "
            f"{len(records)} record(s)."
        )
    return np.asarray(centre).reshape(n_features)


@dataclass(frozen=True, eq=False)
class Update:
    """An update other than the mean, for one table of records.

    Attributes:
        function: Gives one cluster's centre.
        records: Shape (n_records, n_features), in the units that the function expects.
        weights: The weight of each record, or None for equal weights.
        frame: Turns those units into the centroids', if they differ.
    """

    function: CentreFunction
    records: Floats
    weights: Floats | None = None
    frame: Frame | None = None

    def centres(self, labels: Ints, previous: Floats) -> Floats:
        """Return each cluster's centre. An empty cluster keeps its `previous` centroid.

        A record with the label -1, or with the weight 0, is a member of no cluster.
        """
        weights = np.ones(len(labels)) if self.weights is None else self.weights
        labels = np.where(weights > 0, labels, -1)
        centres = np.array(previous, dtype=np.float64)
        for cluster in np.unique(labels[labels >= 0]):
            is_member = labels == cluster
            centre = checked_centre(self.function, self.records[is_member], weights[is_member])
            centres[cluster] = centre if self.frame is None else self.frame.to_points(centre)
        return centres
