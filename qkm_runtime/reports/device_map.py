"""A run's tiles on the map of its device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import rustworkx as rx
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from qkm_runtime.errors import InputError
from qkm_runtime.reports import style
from qkm_runtime.reports.fitted import history_of
from qkm_runtime.utils.arrays import Floats

Groups = Sequence[Sequence[int]]


def plot_tiles(run_dir: Any, *, ax: Axes | None = None) -> Axes:
    """The tiles of a fitted model, or of a run folder's first fit, on the map of the device."""
    history, summary = history_of(run_dir)
    if not (summary and history["provenance"] and history["provenance"]["couplers"]):
        raise InputError("This plot needs a finished fit on a device with a map of couplers.")
    return draw_tiles(history["provenance"], summary["circuit"]["layout"], ax)


def draw_tiles(provenance: dict[str, Any], tiles: Groups, ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    n_qubits, couplers = provenance["qubits"], provenance["couplers"]
    places = qubit_places(n_qubits, couplers)
    size = float(np.clip(7000 / n_qubits, 40, 420))
    ax.add_collection(LineCollection(list(places[couplers]), colors=style.FAINT, zorder=1))
    ax.scatter(places[:, 0], places[:, 1], s=size / 2, c=style.FAINT, zorder=2)
    for i, tile in enumerate(tiles):
        inside = [places[list(pair)] for pair in couplers if set(pair) <= set(tile)]
        ax.add_collection(LineCollection(inside, colors=style.colour(i), linewidths=3, zorder=3))
        ax.scatter(places[tile, 0], places[tile, 1], s=size, c=style.colour(i), zorder=4)
    if size > 200:
        used = {qubit for tile in tiles for qubit in tile}
        for qubit, (x, y) in enumerate(places):
            ink = "white" if qubit in used else style.INK
            ax.text(x, y, str(qubit), color=ink, size=8, ha="center", va="center", zorder=5)
        ax.margins(0.15)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def qubit_places(n_qubits: int, couplers: Groups) -> Floats:
    """IBM numbers its large devices row by row, which gives a grid. Others get a spring layout."""
    graph: rx.PyGraph[int, None] = rx.PyGraph()
    graph.add_nodes_from(range(n_qubits))
    graph.add_edges_from_no_data([(a, b) for a, b in couplers])
    places = np.full((n_qubits, 2), np.nan)
    places[0] = 0
    for a, b in rx.graph_dfs_edges(graph, 0):
        direction = np.sign(b - a)
        places[b] = places[a] + ((direction, 0) if abs(b - a) == 1 else (0, -direction))
    lengths = [np.abs(places[a] - places[b]).sum() for a, b in couplers]
    # A snapshot may lack every coupler of a dead qubit, which leaves it with no place.
    placed = places[~np.isnan(places[:, 0])]
    apart = len(np.unique(placed, axis=0)) == len(placed) > 0.9 * n_qubits
    if apart and all(length == 1 for length in lengths):
        return places
    spring = rx.spring_layout(graph, seed=0, num_iter=500)
    return np.array([spring[qubit] for qubit in range(n_qubits)])
