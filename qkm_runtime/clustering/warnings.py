"""Typed warnings for results that are usable but degenerate."""

from sklearn.exceptions import ConvergenceWarning

from qkm_runtime.errors import QkmWarning


class DegenerateClustersWarning(QkmWarning, ConvergenceWarning):  # type: ignore[misc]
    """A warning that there are fewer distinct records, or occupied clusters, than `n_clusters`."""


class IgnoredStartsWarning(QkmWarning, RuntimeWarning):
    """A warning that `n_init` has no effect. As in scikit-learn, it is a `RuntimeWarning`."""


class UnreliableLabelsWarning(QkmWarning):
    """A warning that noise, too few shots or a faulty comparator make some labels unreliable.

    It is given when the signal is gone, a record had no usable shot, or the mean confidence is low.
    """
