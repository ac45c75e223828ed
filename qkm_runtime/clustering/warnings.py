"""Typed warnings for results that are usable but degenerate."""

from sklearn.exceptions import ConvergenceWarning

from qkm_runtime.errors import QkmWarning


class DegenerateClustersWarning(QkmWarning, ConvergenceWarning):  # type: ignore[misc]
    """There are fewer distinct records, or fewer occupied clusters, than `n_clusters`."""


class IgnoredStartsWarning(QkmWarning, RuntimeWarning):
    """`n_init` has no effect. scikit-learn's warning of the same is a `RuntimeWarning`."""


class UnreliableLabelsWarning(QkmWarning):
    """Noise or too few shots left some labels little better than guesses."""
