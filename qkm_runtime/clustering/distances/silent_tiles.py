"""Finding a dead tile where there are no probes, from the counts of the data's own rows."""

import numpy as np

from qkm_runtime.clustering.distances.rounds import Round
from qkm_runtime.utils.arrays import Ints

# A few records may all lie between clusters by chance, so a tile needs this many to be judged.
_MIN_RECORDS = 4
# A silent tile has under this share of a typical one's signal, which is half of its contrast.
_MAX_RELATIVE_SIGNAL = 0.25
_STANDARD_ERRORS = 3


def silent_tiles(round_: Round, pairs: Ints) -> Ints:
    """Return the tiles that read every centroid alike, while the other tiles tell them apart.

    A record's signal is Pearson's χ² for its counts against the centroids, less the degrees of
    freedom f, over its n shots. On a dead tile that is 0 ± √(2 f) / n. A tile is silent if its
    records' mean signal is within chance of 0, and surely far below that of the median tile.

    Args:
        round_: A first round. A later one holds the records in doubt, which have little signal.
        pairs: Its data rows' counts, of shape (n_rows, records a row, centroids a row, 2).
    """
    n_records = round_.records.max() + 1
    counts = np.zeros((n_records, round_.centroids.max() + 1, 2))
    np.add.at(counts, (round_.records[:, :, None], round_.centroids[:, None, :]), pairs)
    tile_of_record = np.zeros(n_records, dtype=np.int64)
    tile_of_record[round_.records] = round_.tiles[:, None]

    pair_shots = counts.sum(axis=2)
    comparable = np.count_nonzero(pair_shots, axis=1) > 1
    counts, pair_shots = counts[comparable], pair_shots[comparable]
    freedom = np.count_nonzero(pair_shots, axis=1) - 1
    shots = pair_shots.sum(axis=1)
    expected = pair_shots[:, :, None] * (counts.sum(axis=1) / shots[:, None])[:, None, :]
    chi_square = np.sum((counts - expected) ** 2 / np.maximum(expected, 1e-12), axis=(1, 2))

    tiles, position, sizes = np.unique(
        tile_of_record[comparable], return_inverse=True, return_counts=True
    )
    if len(tiles) < 2:
        return tiles[:0]
    signal = np.bincount(position, (chi_square - freedom) / shots) / sizes
    margin = _STANDARD_ERRORS * np.sqrt(np.bincount(position, 2 * freedom / shots**2)) / sizes
    typical = np.quantile(signal, 0.5, method="higher")
    silent = (signal < margin) & (signal + margin < _MAX_RELATIVE_SIGNAL * typical)
    # The median tile itself is never silent, so some tile is always left.
    return np.asarray(tiles[silent & (sizes >= _MIN_RECORDS) & (signal < typical)])
