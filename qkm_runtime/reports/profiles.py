"""Show what sets each cluster apart from the records as a whole, in the table's own units."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from qkm_runtime.reports import style
from qkm_runtime.reports.scatter import find_outliers
from qkm_runtime.reports.tables import format_column
from qkm_runtime.runs.source import Source
from qkm_runtime.utils.arrays import Floats, Ints

# Limits on what the heat map and the table show.
_MAX_FEATURES = 10
_MAX_CLUSTERS = 44
_CLUSTERS_PER_PANEL = 11
_MAX_TRAITS = 3
# In standard deviations: the smallest shift that counts as a trait, and that of the fullest colour.
_MIN_TRAIT_SHIFT = 0.3
_FULL_COLOUR_SHIFT = 2.0


class Profiles:
    """The means of each cluster that has records, beside the means of all records.

    A *trait* of a cluster is a feature in which its mean is well away from that of all records.

    Attributes:
        clusters: The labels of the clusters that have records.
        sizes: The number of records in each of them.
        feature_names: Each feature's name.
        is_category: Whether each feature is a one-hot category, whose mean is a share.
        shifts: How far each cluster's mean is from that of all records, in standard deviations,
            with the shape (n_clusters, n_features).
        texts: The means as text in the user's units, with the shape (n_clusters + 1, n_features).
            The last row is for all records.
        n_outliers: How many values that last row leaves out.
    """

    def __init__(
        self, source: Source, records: Floats, labels: Ints, weights: Floats | None
    ) -> None:
        weights = np.ones(len(records)) if weights is None else weights
        self.clusters = np.unique(labels[weights > 0])
        self.sizes = np.bincount(labels)[self.clusters]
        self.feature_names = source.feature_names
        self.is_category = source.preprocessing.one_hot

        def cluster_means(table: Floats) -> Floats:
            members = (labels == cluster for cluster in self.clusters)
            return np.array([np.average(table[m], axis=0, weights=weights[m]) for m in members])

        # One value of 999999999 would make all the other clusters look alike, so the overall mean
        # and the standard deviation leave outliers out.
        counted = records[weights > 0]
        is_outlier = find_outliers(counted)
        self.n_outliers = int(is_outlier.sum())
        value_weights = weights[weights > 0, None] * ~is_outlier
        overall = np.average(counted, axis=0, weights=value_weights)
        deviation = np.sqrt(np.average((counted - overall) ** 2, axis=0, weights=value_weights))
        varies = (np.ptp(counted, axis=0) > 0) & (deviation > 0)

        # Nor is one such value a trait of its whole cluster, so shifts come from clipped records.
        means = cluster_means(records)
        inliers = np.where(is_outlier, overall, counted)
        robust_means = cluster_means(records.clip(inliers.min(axis=0), inliers.max(axis=0)))
        robust_means = robust_means.clip(np.minimum(means, overall), np.maximum(means, overall))
        self.shifts = (robust_means - overall) / np.where(varies, deviation, np.inf)

        columns = source.to_table_units([*means, overall]).T
        texts = [
            [f"{share:.0%}" for share in column] if is_category else format_column(column)
            for column, is_category in zip(columns, self.is_category, strict=True)
        ]
        self.texts = np.array(texts).T

    def rows(self) -> list[tuple[str, str, str]]:
        """Return each cluster's number, size and strongest traits, as text."""
        return [
            (str(cluster), f"{size:,}", self._traits(index) or "Near the average in everything")
            for index, (cluster, size) in enumerate(zip(self.clusters, self.sizes, strict=True))
        ]

    def figure(self) -> Figure:
        """Draw a heat map of the largest clusters, by the features in which they differ most."""
        largest = np.sort(np.argsort(-self.sizes, kind="stable")[:_MAX_CLUSTERS])
        features = self._telling_features(largest)
        panels = np.array_split(largest, math.ceil(len(largest) / _CLUSTERS_PER_PANEL))
        panel_height = 0.35 + 0.27 * max(len(features), 2)
        figure = style.new_figure(11.4, 0.3 + len(panels) * panel_height)
        for ax, panel in zip(figure.subplots(len(panels), squeeze=False).flat, panels, strict=True):
            image = self._draw_panel(ax, panel, features)
        key = figure.colorbar(image, ax=figure.axes, pad=0.015, aspect=5 * figure.get_figheight())
        ticks = [-_FULL_COLOUR_SHIFT, 0, _FULL_COLOUR_SHIFT]
        key.set_ticks(ticks, labels=["far below", "average", "far above"], size=9)
        return figure

    def _telling_features(self, clusters: Ints) -> Ints:
        """Choose the features that best tell these clusters apart, best first.

        Each cluster's strongest trait comes first, however small the cluster.
        """
        distances = np.abs(self.shifts[clusters])
        is_strongest = np.isin(np.arange(len(self.feature_names)), distances.argmax(axis=1))
        between_clusters = self.sizes[clusters] @ distances**2
        return np.lexsort([-between_clusters, ~is_strongest])[:_MAX_FEATURES]

    def _draw_panel(self, ax: Axes, clusters: Ints, features: Ints) -> AxesImage:
        """Draw a row for each feature, and a column for each cluster and for all records."""
        shifts = np.vstack([self.shifts[clusters], np.zeros(len(self.feature_names))]).T[features]
        limit = _FULL_COLOUR_SHIFT
        image = ax.imshow(shifts, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        texts = self.texts[[*clusters, -1]].T[features]
        font_size = min(9, 900 / (texts.shape[1] * np.char.str_len(texts).max()))
        for (row, column), text in np.ndenumerate(texts):
            colour = "white" if abs(shifts[row, column]) > 0.6 * limit else style.INK
            ax.text(column, row, text, ha="center", va="center", size=font_size, color=colour)
        titles = [*(f"cluster {cluster}" for cluster in self.clusters[clusters]), "all"]
        ax.set_xticks(range(len(titles)), titles)
        names = [style.plain_label(self.feature_names[feature]) for feature in features]
        ax.set_yticks(range(len(names)), names)
        ax.tick_params(length=0, labelsize=9, labeltop=True, labelbottom=False)
        ax.spines[:].set_visible(False)
        return image

    def _traits(self, index: int) -> str:
        """Describe a cluster's strongest traits, as in "high pay (92,000 against 60,587)"."""
        shifts = self.shifts[index]
        # That a cluster has one category says more than that it lacks the others.
        strength = np.where(self.is_category & (shifts < 0), 0.5, 1) * np.abs(shifts)
        traits = []
        for feature in np.argsort(-strength, kind="stable")[:_MAX_TRAITS]:
            if strength[feature] >= _MIN_TRAIT_SHIFT:
                below, above = ("less", "more") if self.is_category[feature] else ("low", "high")
                direction = above if shifts[feature] > 0 else below
                mean, overall = self.texts[[index, -1], feature]
                name = self.feature_names[feature]
                traits.append(f"{direction} {name} ({mean} against {overall})")
        return "; ".join(traits)
