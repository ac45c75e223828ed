"""Which tile each row runs on, and in which pass.

A tile is a patch of a device that runs one row at a time, beside the other tiles. A pass runs
one row on every tile at once, so the passes are what a device charges for.
"""

import math

import numpy as np

from qkm_runtime.utils.arrays import Ints


def assign_tiles(groups: Ints, n_tiles: int) -> Ints:
    """Return the tile of each row, such that rows with the same group number share a tile.

    Tiles are numbered best first, so no more are used than the fewest passes need.
    """
    distinct_groups, rank = np.unique(groups, return_inverse=True)
    n_passes = math.ceil(len(distinct_groups) / n_tiles)
    n_tiles_used = math.ceil(len(distinct_groups) / n_passes)
    return rank % n_tiles_used


def pass_numbers(tile_of_row: Ints) -> Ints:
    """Return the pass that each row runs in, which is how many earlier rows share its tile."""
    order = np.argsort(tile_of_row, kind="stable")
    sorted_tiles = tile_of_row[order]
    passes = np.empty(len(order), dtype=np.int64)
    passes[order] = np.arange(len(order)) - np.searchsorted(sorted_tiles, sorted_tiles)
    return passes


def pass_by_pass(tile_of_row: Ints) -> Ints:
    """Return the indices that sort rows by pass, so that consecutive rows fill all the tiles."""
    return np.lexsort((tile_of_row, pass_numbers(tile_of_row)))
