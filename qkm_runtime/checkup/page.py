"""A checkup's page, from its findings alone."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from qkm_runtime.checkup.bills import Findings
from qkm_runtime.checkup.findings import advised, typical
from qkm_runtime.checkup.tables import (
    FIGURES,
    bills_table,
    setting_name,
    settings_table,
    tiles_table,
)
from qkm_runtime.reports import style
from qkm_runtime.reports.device_map import qubit_places
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.text_table import TextTable
from qkm_runtime.runs.wording import seconds_basis

_CONTRAST = "Contrast is how well a tile tells equal vectors from opposite ones: 1 is perfect."
_GAIN = "Gain is the signal for a second of shots, over the first row's."


def checkup_page(found: Findings) -> Page:
    settings, usage, best = found["settings"], found["usage"], advised(found)
    shown = [settings[0], *(s for s in settings[1:] if s is best or s["tile_gap"])]
    maps = [
        Card(f"Contrast at {setting_name(each)}", figure=_maps(found, each), wide=True)
        for each in shown
    ]
    versions = ", ".join(f"{name} {version}" for name, version in found["versions"].items())
    basis = "estimated from resource units" if found["bills_estimated"] else seconds_basis(usage)
    return Page(
        title=f"Checkup of {found['backend']}" + ", unfinished" * bool(found["unchecked"]),
        subtitle="Simulated: no quantum device was used. "
        * found["simulated"]
        + f"Calibrated on {(found['calibrated'] or 'an unknown day').partition('T')[0]}. "
        "This page names no account.",
        verdict=found["verdict"],
        headlines=[
            (f"{typical(settings[0]):.2f}", "contrast of the median tile"),
            (f"{best['gain']:.1f}×", f"signal for a second at {setting_name(best)}"),
            (f"{usage['qpu_seconds']:,.1f}", f"QPU seconds, {basis}"),
        ],
        cards=[
            Card(
                "Flags to use",
                "No later run changes unless you give them.",
                code=found["advice"]["flags"],
                wide=True,
            ),
            _card(settings_table(found), f"{_CONTRAST} {_GAIN}"),
            _card(
                bills_table(found), "Short rows have one shot each, which shows the price of a row."
            ),
            *maps,
            *(_card(tiles_table(each), "Worst first.") for each in shown[:1] + shown[1:][-1:]),
            Card("Versions", versions, wide=True),
        ],
    )


def _card(table: TextTable, note: str) -> Card:
    return Card(table.title, note, header=table.header, rows=table.rows)


def _maps(found: Findings, setting: Findings) -> Figure:
    """The device three times over, on one scale for the whole page."""
    places, couplers = qubit_places(found["qubits"], found["couplers"]), found["couplers"]
    every = [tile[name] for s in found["settings"] for tile in s["tiles"] for name in FIGURES]
    # A few dead tiles must not flatten the rest.
    scale = Normalize(min(np.floor(np.quantile(every, 0.03) * 10) / 10, 0.9), 1)
    figure, size = style.new_figure(11, 3.7), float(np.clip(5000 / found["qubits"], 20, 250))
    tiles = setting["tiles"]
    qubits = [qubit for tile in tiles for qubit in tile["qubits"]]
    inside = [places[p] for tile in tiles for p in couplers if set(p) <= set(tile["qubits"])]
    for ax, (name, title) in zip(figure.subplots(1, 3), FIGURES.items(), strict=True):
        ax.add_collection(LineCollection(list(places[couplers]), colors=style.FAINT, zorder=1))
        ax.scatter(*places.T, s=size / 3, c=style.FAINT, zorder=2)
        ax.add_collection(LineCollection(inside, colors=style.GREY, linewidths=2, zorder=3))
        values = [tile[name] for tile in tiles for _ in tile["qubits"]]
        dots = ax.scatter(*places[qubits].T, s=size, c=values, norm=scale, zorder=4)
        ax.set_title(title, size=11, color=style.INK)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
    figure.colorbar(dots, ax=figure.axes, shrink=0.8, extend="min", label="Contrast")
    return figure
