"""Which tile each row runs on, and in which pass.

A tile is a patch of a device that runs one row at a time, beside the other tiles. A pass runs
one row on every tile at once, so the passes are what a device charges for.
"""

import numpy as np

from qkm_runtime.utils.arrays import Ints


def assign_tiles(groups: Ints, n_tiles: int) -> Ints:
    """The tile of each row, such that rows with the same group number share a tile.

    Tiles are numbered best first, so no more are used than the fewest passes need.
    """
    names, rank = np.unique(groups, return_inverse=True)
    passes = -(-len(names) // n_tiles)
    return rank % -(-len(names) // passes)


def pass_numbers(tile_of_row: Ints) -> Ints:
    """The pass that each row runs in: how many earlier rows share its tile."""
    order = np.argsort(tile_of_row, kind="stable")
    ordered = tile_of_row[order]
    place = np.empty(len(order), dtype=np.int64)
    place[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return place


def pass_by_pass(tile_of_row: Ints) -> Ints:
    """The order that takes a row from each tile in turn, so that any stretch fills the tiles."""
    return np.lexsort((tile_of_row, pass_numbers(tile_of_row)))
