"""What sets each cluster apart from the records as a whole, in the table's own units."""

import numpy as np
from matplotlib.figure import Figure

from qkm_runtime.reports import style
from qkm_runtime.reports.outliers import outlying
from qkm_runtime.reports.tables import amounts
from qkm_runtime.runs.source import Source
from qkm_runtime.utils.arrays import Floats, Ints

_MOST_FEATURES, _MOST_CLUSTERS, _ACROSS, _MOST_TRAITS = 10, 44, 11, 3
# In standard deviations: the least difference worth a word, and the one of the fullest colour.
_NOTABLE, _FULL = 0.3, 2.0


class Profiles:
    """The means of each cluster that has records, beside those of all records.

    Attributes:
        shifts: (clusters, features): how far each mean is from that of all, in standard deviations.
        shown: (clusters + 1, features): the means as text, and last those of all records.
        n_outliers: How many values are left out of the latter.
    """

    def __init__(
        self, source: Source, records: Floats, labels: Ints, weights: Floats | None
    ) -> None:
        weights = np.ones(len(records)) if weights is None else weights
        self.clusters = np.unique(labels[weights > 0])
        self.sizes = np.bincount(labels)[self.clusters]
        self.names, self.is_share = source.feature_names, source.preprocessing.one_hot
        members = [labels == cluster for cluster in self.clusters]
        means = np.array([np.average(records[m], axis=0, weights=weights[m]) for m in members])
        # One value of 999999999 would make all the other clusters look alike.
        far = outlying(records[weights > 0])
        self.n_outliers, counted = int(far.sum()), records[weights > 0]
        shares = weights[weights > 0, None] * ~far
        overall = np.average(counted, axis=0, weights=shares)
        spread = np.sqrt(np.average((counted - overall) ** 2, axis=0, weights=shares))
        varies = (np.ptp(counted, axis=0) > 0) & (spread > 0)
        # Nor is one such value a trait of its whole cluster.
        bulk = np.where(far, overall, counted)
        tamed = records.clip(bulk.min(axis=0), bulk.max(axis=0))
        typical = np.array([np.average(tamed[m], axis=0, weights=weights[m]) for m in members])
        typical = typical.clip(np.minimum(means, overall), np.maximum(means, overall))
        self.shifts = (typical - overall) / np.where(varies, spread, np.inf)
        columns = zip(source.own_units([*means, overall]).T, self.is_share, strict=True)
        self.shown = np.array(
            [
                [f"{v:.0%}" for v in values] if share else amounts(values)
                for values, share in columns
            ]
        ).T

    def rows(self) -> list[tuple[str, str, str]]:
        """For each cluster: its number, its size, and its strongest traits."""
        return [
            (str(cluster), f"{size:,}", self._traits(index) or "Near the average in everything")
            for index, (cluster, size) in enumerate(zip(self.clusters, self.sizes, strict=True))
        ]

    def figure(self) -> Figure:
        """A heat map of the largest clusters, by the features in which they differ most."""
        largest = np.sort(np.argsort(-self.sizes, kind="stable")[:_MOST_CLUSTERS])
        differences = np.abs(self.shifts[largest])
        # Each cluster's strongest trait is shown first, however small the cluster.
        strongest = np.isin(np.arange(len(self.names)), differences.argmax(axis=1))
        features = np.lexsort([-self.sizes[largest] @ differences**2, ~strongest])[:_MOST_FEATURES]
        bands = np.array_split(largest, -(-len(largest) // _ACROSS))
        figure = style.new_figure(11.4, 0.3 + len(bands) * (0.35 + 0.27 * max(len(features), 2)))
        for ax, band in zip(figure.subplots(len(bands), squeeze=False).flat, bands, strict=True):
            shifts = np.vstack([self.shifts[band], np.zeros(len(self.names))]).T[features]
            cells = ax.imshow(shifts, "RdBu_r", vmin=-_FULL, vmax=_FULL, aspect="auto")
            texts = self.shown[[*band, -1]].T[features]
            size = min(9, 900 / (texts.shape[1] * np.char.str_len(texts).max()))
            for (row, column), text in np.ndenumerate(texts):
                ink = "white" if abs(shifts[row, column]) > 0.6 * _FULL else style.INK
                ax.text(column, row, text, ha="center", va="center", size=size, color=ink)
            groups = [*(f"cluster {cluster}" for cluster in self.clusters[band]), "all"]
            ax.set_xticks(range(len(groups)), groups)
            ax.set_yticks(range(len(features)), [style.literal(self.names[i]) for i in features])
            ax.tick_params(length=0, labelsize=9, labeltop=True, labelbottom=False)
            ax.spines[:].set_visible(False)
        key = figure.colorbar(cells, ax=figure.axes, pad=0.015, aspect=5 * figure.get_figheight())
        key.set_ticks([-_FULL, 0, _FULL], labels=["far below", "average", "far above"], size=9)
        return figure

    def _traits(self, index: int) -> str:
        shifts, traits = self.shifts[index], []
        # That a cluster has one category says more than that it lacks the others.
        strength = np.where(self.is_share & (shifts < 0), 0.5, 1) * np.abs(shifts)
        for column in np.argsort(-strength, kind="stable")[:_MOST_TRAITS]:
            if strength[column] >= _NOTABLE:
                words = ("less", "more") if self.is_share[column] else ("low", "high")
                own, overall = self.shown[[index, -1], column]
                word = words[int(shifts[column] > 0)]
                traits.append(f"{word} {self.names[column]} ({own} against {overall})")
        return "; ".join(traits)
