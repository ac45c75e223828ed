"""Shots drawn from exact distributions, for many rows at once.

Each row takes its random numbers from its own place in one stream. So its counts depend on its
seed and its number alone, and not on which other rows share its job.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import betainc, gammaln, ndtri, xlog1py, xlogy
from scipy.stats import binom

from qkm_runtime.utils.arrays import Floats, Ints

# With more outcomes than this, a generator for each row is the faster way.
_FEW_OUTCOMES = 32


def draw(probabilities: Floats, shots: int, seed: Sequence[int], rows: Ints) -> Ints:
    """Counts with the shape of `probabilities`, (rows, 2^bits). `rows` are the rows' numbers."""
    # The last digits vary with the way that a row was simulated, and must change no count.
    chances = np.round(np.clip(probabilities, 0, 1), 12)
    chances /= chances.sum(axis=1, keepdims=True)
    n_rows, n_outcomes = chances.shape
    if n_outcomes > _FEW_OUTCOMES:
        generators = (np.random.default_rng([*seed, row]) for row in rows.tolist())
        return np.array([g.multinomial(shots, p) for g, p in zip(generators, chances, strict=True)])

    uniforms = _uniforms(seed, rows, n_outcomes - 1)
    counts = np.full((n_rows, 1), shots)
    # Each bit in turn splits the shots of every group of outcomes in two.
    while (groups := counts.shape[1]) < n_outcomes:
        halves = chances.reshape(n_rows, groups, 2, -1).sum(axis=3)
        share = halves[..., 1] / np.maximum(halves[..., 0] + halves[..., 1], 1e-300)
        ones = binomial_quantile(uniforms[:, groups - 1 : 2 * groups - 1], counts, share)
        counts = np.stack([counts - ones, ones], axis=2).reshape(n_rows, -1)
    return counts


def binomial_quantile(u: Floats, n: Ints, p: Floats) -> Ints:
    """SciPy's `binom.ppf`, five times faster: it checks a guess, and searches only on a miss."""
    z = ndtri(u)
    # The Cornish-Fisher expansion, to the term for skew.
    guess = n * p + z * np.sqrt(n * p * (1 - p)) + (1 - 2 * p) * (z * z - 1) / 6
    k = np.clip(np.rint(guess), 0, n)
    k = np.where(p == 0, 0, np.where(p == 1, n, k))
    at_most = np.where(k < n, betainc(np.maximum(n - k, 1), k + 1, 1 - p), 1)
    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    exactly = np.exp(ways + xlogy(k, p) + xlog1py(n - k, -p))
    missed = (u > at_most) | (u <= at_most - exactly)
    if missed.any():
        k[missed] = binom.ppf(u[missed], n[missed], p[missed])
    return k.astype(np.int64)


def _uniforms(seed: Sequence[int], rows: Ints, each: int) -> Floats:
    first, stream = int(rows.min()), np.random.PCG64(list(seed))
    stream.advance(first * each)
    drawn = np.random.Generator(stream).random((int(rows.max()) - first + 1, each))
    # Zero has no quantile.
    return np.maximum(drawn[rows - first], 1e-300)
