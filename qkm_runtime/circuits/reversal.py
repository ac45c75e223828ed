"""A check that a custom comparator matches more often for nearer centroids, and not less often.

It simulates a few pairs with no noise. It only gives a warning, and steers no label.
"""

from collections.abc import Callable

import numpy as np

from qkm_runtime.utils.arrays import Floats

# Each trial takes one record, and the nearest and the farthest of a few others.
_N_TRIALS = 48
_N_CANDIDATES = 8
# A comparator that knows nothing of distance loses half of the trials. A reversed one must lose
# this many times as many as it wins.
_LOSSES_PER_WIN = 3
_TIE = 1e-9


def reversal_warning(
    simulate: Callable[[Floats, Floats], Floats | None],
    records: Floats,
    distance: Callable[[Floats, Floats, Floats], Floats] | None = None,
) -> str | None:
    """Return a warning's text if the comparator prefers far centroids to near ones.

    Records stand in for centroids. A far one must usually beat the record itself, and must not
    usually lose to a near one. A feature map always matches a record with itself, so it is never
    reported, however much it wraps around.

    Args:
        simulate: Takes records and centroids, both of shape (n_rows, 1, n_features). Returns the
            noiseless probabilities of a match, a mismatch and a discard, of shape (n_rows, 3), or
            None if the circuit cannot be simulated.
        records: The data, of shape (n_records, n_features).
        distance: `Comparator.distances`, if that chooses the centroid and not the rate of matches.
    """
    rng = np.random.default_rng(0)
    sample = np.unique(records[rng.permutation(len(records))[: 8 * _N_TRIALS]], axis=0)
    if len(sample) < 2:
        return None
    chosen = rng.integers(len(sample), size=_N_TRIALS)
    steps = rng.integers(1, len(sample), size=(_N_TRIALS, _N_CANDIDATES))
    trial_records = sample[chosen]
    candidates = sample[(chosen[:, None] + steps) % len(sample)]
    distances = np.linalg.norm(candidates - trial_records[:, None], axis=2)
    nearest = candidates[np.arange(_N_TRIALS), distances.argmin(axis=1)]
    farthest = candidates[np.arange(_N_TRIALS), distances.argmax(axis=1)]

    left = np.vstack([trial_records] * 3)
    right = np.vstack([trial_records, nearest, farthest])
    probabilities = simulate(left[:, None], right[:, None])
    if probabilities is None:
        return None
    kept = probabilities[:, :2].sum(axis=1)
    match_rates = probabilities[:, 0] / np.maximum(kept, _TIE)
    if distance is None:
        likeness = match_rates
    else:
        values = distance(match_rates.clip(_TIE, 1 - _TIE), left, right)
        # A pair whose shots are all discarded loses.
        likeness = np.where(kept > _TIE, -values / (np.abs(values).max() or 1), -2)
    with_itself, with_nearest, with_farthest = likeness.reshape(3, _N_TRIALS)
    if not _usually_lower(with_itself, with_farthest):
        return None
    if _usually_lower(with_farthest, with_nearest):
        return None
    if distance is not None:
        return (
            "The comparator's distance is larger for nearer centroids, so records will go to far "
            "ones. The least distance wins: check its sign, and the outcomes that alike names."
        )
    return (
        "The comparator matches less often for nearer centroids, so records will go to far ones. "
        f"With no noise, a record matches itself in {with_itself.mean():.1%} of the kept shots, "
        f"and a far record in {with_farthest.mean():.1%}. Check that alike names the outcomes of "
        "similar vectors, and not the opposite ones."
    )


def _usually_lower(rates: Floats, others: Floats) -> bool:
    """Return whether `rates` are below `others` far more often than above them."""
    losses = np.count_nonzero(rates < others - _TIE)
    wins = np.count_nonzero(rates > others + _TIE)
    return bool(losses > _LOSSES_PER_WIN * wins)
