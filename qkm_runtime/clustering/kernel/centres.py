"""From measured fidelities to centres, labels, and the doubt about each label.

`fidelities` and `variances` have the shape (n_points, n_landmarks) throughout.
"""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from qkm_runtime.utils.arrays import Floats, Ints

# Derived: the eigenvalues of a symmetric matrix of noise reach twice the root of a row's variances.
_NOISE_EDGE = 2.0
# Derived: a margin of this many standard errors is certain to the last digit.
_CERTAIN = 40.0


def landmark_basis(fidelities: Floats, variances: Floats) -> Floats:
    """Return the matrix that turns a record's fidelities into coordinates in the feature space.

    With the landmarks' own kernel W = U Λ Uᵀ, that is U Λ^−½. It magnifies the errors along
    eigenvectors with small eigenvalues, so those that noise alone could give are left out. A kernel
    has no negative eigenvalue, so the lowest one shows any noise that the variances miss.

    Args:
        fidelities: Those of the landmarks with each other, measured in both directions.
        variances: Their variances. Both have the shape (n_landmarks, n_landmarks).

    Returns:
        An array with the shape (n_landmarks, n_dimensions), with at least one dimension.
    """
    kernel = (fidelities + fidelities.T) / 2
    row_variance = (variances + variances.T).sum(axis=1).mean() / 4
    eigenvalues, eigenvectors = np.linalg.eigh(kernel)
    noise = max(_NOISE_EDGE * np.sqrt(row_variance), -eigenvalues[0], 1e-9)
    is_signal = eigenvalues > noise
    is_signal[-1] = True
    return np.asarray(eigenvectors[:, is_signal] / np.sqrt(eigenvalues[is_signal]))


@dataclass(frozen=True, eq=False)
class Centres:
    """The clusters' centres in the feature space, as combinations of the landmarks.

    Attributes:
        coefficients: Each landmark's share in each centre. Shape (n_clusters, n_landmarks).
        squared_norms: Shape (n_clusters,).
    """

    coefficients: Floats
    squared_norms: Floats

    @classmethod
    def from_coordinates(cls, coordinates: Floats, basis: Floats) -> Self:
        """Make centres from their coordinates in a `landmark_basis`."""
        return cls(coordinates @ basis.T, np.sum(coordinates**2, axis=1))

    def squared_distances(self, fidelities: Floats) -> Floats:
        """Return each point's squared distance to each centre, as (n_points, n_clusters)."""
        return np.asarray(1 - 2 * fidelities @ self.coefficients.T + self.squared_norms)


class Labelling:
    """Each point's nearest centre by the measured fidelities, and how sure that is.

    A point's *margin* against another centre, its *rival*, is how much larger the squared distance
    to that one is. It is linear in the point's fidelities, which gives its standard error.

    Attributes:
        centres: The centres.
        labels: Shape (n_points,).
        squared_distance: Each point's squared distance to its centre.
        margin: Shape (n_points, n_clusters).
        standard_error: That of each margin. It is 0 against the point's own centre.
    """

    def __init__(self, centres: Centres, fidelities: Floats, variances: Floats) -> None:
        squares = centres.squared_distances(fidelities)
        self.centres = centres
        self.labels: Ints = squares.argmin(axis=1)
        self.squared_distance: Floats = squares.min(axis=1)
        self.margin: Floats = squares - self.squared_distance[:, None]
        self.standard_error: Floats = np.zeros(squares.shape)
        for label, coefficients in enumerate(centres.coefficients):
            members = self.labels == label
            slopes = 2 * (coefficients - centres.coefficients)
            self.standard_error[members] = np.sqrt(variances[members] @ slopes.T**2)

    def z_scores(self) -> Floats:
        """Return the margins in units of their standard errors."""
        certain = np.full(self.margin.shape, _CERTAIN)
        is_noisy = self.standard_error > 0
        ratios = np.divide(self.margin, self.standard_error, out=certain, where=is_noisy)
        return np.asarray(np.minimum(ratios, _CERTAIN))

    def confidence(self) -> Floats:
        """Return, for each point, the probability that exact fidelities would give its label."""
        n_clusters = self.margin.shape[1]
        return np.asarray(np.maximum(ndtr(self.z_scores()).prod(axis=1), 1 / n_clusters))

    def objective(self, weights: Floats) -> float:
        """Estimate the weighted sum of the points' true squared distances to their centres.

        A point near a boundary takes the centre that its noise favours, so the measured sum is too
        low. By Stein's lemma the shortfall is about s φ(m/s), for the margin m against the closest
        rival, its standard error s, and the normal density φ. Without that term, a clustering would
        seem better for having its boundaries among roughly measured points.
        """
        density = np.exp(-(self.z_scores() ** 2) / 2) / np.sqrt(2 * np.pi)
        shortfall = np.max(self.standard_error * density, axis=1)
        return float(weights @ (self.squared_distance + shortfall))


def cluster_means(values: Floats, labels: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean of `values` in each cluster that has any weight, and that weight."""
    totals = np.bincount(labels, weights).astype(np.float64)
    occupied = np.flatnonzero(totals)
    shares = (labels == occupied[:, None]) * weights / totals[occupied, None]
    return shares @ values, totals[occupied]


def run_kmeans(
    coordinates: Floats, weights: Floats, n_clusters: int, start: Floats | int
) -> Floats:
    """Run k-means to its end, and return the centres, with the shape (n_clusters, n_dimensions).

    If there are too few distinct points, the last centres repeat the first ones.

    Args:
        start: The first centres, or a seed for k-means++.
    """
    n_centres = min(n_clusters, len(coordinates))
    if isinstance(start, int):
        model = KMeans(n_centres, n_init=1, tol=0, random_state=start)
    else:
        model = KMeans(n_centres, n_init=1, tol=0, init=start[:n_centres])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        labels = model.fit(coordinates, sample_weight=weights / weights.mean()).labels_
    # Its own centres are summed by threads in any order, so their last digits vary.
    means, _ = cluster_means(coordinates, labels, weights)
    return np.resize(means, (n_clusters, coordinates.shape[1]))
