"""Which centroids are rivals for the points of each cluster.

A centroid is a point's nearest exactly if none of its *neighbours* is nearer. Those are the
centroids whose Voronoi cells touch its own, and they follow from the centroids alone. With few
features a centroid has only a handful of them, so a fit with many clusters need neither measure nor
store the margins against all the others. With more features nearly all cells touch.
"""

import numpy as np
from scipy.spatial import Delaunay, QhullError
from scipy.spatial.distance import cdist

from qkm_runtime.utils.arrays import Bools, Floats, Ints

# Derived: a cell has about 2, 6, 16 and 38 neighbours in one to four dimensions. From these numbers
# of clusters on, that leaves out at least half of the rivals.
_MIN_CLUSTERS_BY_FEATURES = {1: 16, 2: 24, 3: 48, 4: 128}
# Tuned: with fewer pairs of a point and a centroid, comparing them all takes a job or two, and
# walking from neighbour to neighbour takes about ten.
_MIN_PAIRS = 1_000_000
# Tuned: so many of the nearest centroids for each feature are rivals too, neighbours or not. They
# are the ones that a small move could make neighbours.
_NEAREST_PER_FEATURE = 4


class RivalTable:
    """The rivals of each label, as the columns of the arrays of margins.

    Args:
        is_rival: Shape (n_clusters, n_clusters). Each label counts as a rival of itself.

    Attributes:
        rivals: The rival in each column. Shape (n_clusters, n_columns). A label with fewer rivals
            than others fills its last columns with itself.
        column: The column of each label's each rival, or -1. Shape (n_clusters, n_clusters).
        is_complete: Whether every centroid is a rival of every label.
    """

    def __init__(self, is_rival: Bools) -> None:
        self.is_rival = is_rival
        self.is_complete = bool(is_rival.all())
        self.column: Ints = np.where(is_rival, np.cumsum(is_rival, axis=1) - 1, -1)
        labels = np.arange(len(is_rival))
        self.rivals: Ints = np.repeat(labels[:, None], is_rival.sum(axis=1).max(), axis=1)
        label, rival = np.nonzero(is_rival)
        self.rivals[label, self.column[label, rival]] = rival

    def by_column(self, pair_values: Floats) -> Floats:
        """Rearrange values from (n_clusters, n_clusters) to (n_clusters, n_columns)."""
        return np.take_along_axis(pair_values, self.rivals, axis=1)

    def including(self, label: Ints, rival: Ints) -> "RivalTable":
        """Return a table that has these pairs too, or this table if it has them."""
        if self.is_rival[label, rival].all():
            return self
        is_rival = self.is_rival.copy()
        is_rival[label, rival] = True
        return RivalTable(is_rival)

    def after_move(self, centroids: Floats) -> "RivalTable":
        """Return a table that has every neighbour among the moved centroids, or this one if it has.

        Only the labels that lack a neighbour get new rivals, so that measured margins are kept.
        """
        if self.is_complete:
            return self
        neighbours = _neighbours(centroids)
        lacks_one = np.asarray((neighbours & ~self.is_rival).any(axis=1))
        if not lacks_one.any():
            return self
        renewed = neighbours | _nearest(centroids)
        return RivalTable(np.where(lacks_one[:, None], renewed, self.is_rival))


def rival_table(centroids: Floats, n_points: int) -> RivalTable:
    """Return a table of neighbours if that saves work for so many points, or else of all pairs."""
    n_clusters, n_features = centroids.shape
    has_many_clusters = n_clusters >= _MIN_CLUSTERS_BY_FEATURES.get(n_features, np.inf)
    if has_many_clusters and n_points * n_clusters >= _MIN_PAIRS:
        return RivalTable(_neighbours(centroids) | _nearest(centroids))
    return RivalTable(np.ones((n_clusters, n_clusters), dtype=bool))


def _neighbours(centroids: Floats) -> Bools:
    """Return whether the cells of each two centroids touch, from their Delaunay triangulation."""
    n_clusters, n_features = centroids.shape
    everything = np.ones((n_clusters, n_clusters), dtype=bool)
    if n_features == 1:
        order = np.argsort(centroids[:, 0], kind="stable")
        simplices = np.column_stack([order[:-1], order[1:]])
    else:
        try:
            simplices = Delaunay(centroids).simplices
        except QhullError:
            # The centroids lie in a plane of fewer dimensions.
            return everything
    touches = np.zeros((n_clusters, n_clusters), dtype=bool)
    touches[simplices[:, :, None], simplices[:, None, :]] = True
    # A centroid that cannot be told from another has no cell of its own to go by.
    has_twin = (cdist(centroids, centroids) == 0).sum(axis=1) > 1
    has_no_cell = np.asarray(has_twin | ~touches.any(axis=1))
    return np.asarray(touches | has_no_cell | has_no_cell[:, None])


def _nearest(centroids: Floats) -> Bools:
    """Return whether each centroid (column) is among the nearest few to each other (row)."""
    rank = np.argsort(np.argsort(cdist(centroids, centroids), axis=1, kind="stable"), axis=1)
    return np.asarray(rank <= _NEAREST_PER_FEATURE * centroids.shape[1])
