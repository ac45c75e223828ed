"""A checkup's HTML page, made from its findings alone."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from qkm_runtime.checkup.bills import Findings
from qkm_runtime.checkup.findings import advised_setting, median_contrast
from qkm_runtime.checkup.tables import (
    CONTRAST_TITLES,
    bills_table,
    setting_name,
    settings_table,
    tiles_table,
)
from qkm_runtime.reports import style
from qkm_runtime.reports.fit_plots import qubit_positions
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.text_table import TextTable
from qkm_runtime.runs.wording import seconds_basis

_SETTINGS_NOTE = (
    "Contrast is how well a tile tells equal vectors from opposite ones: 1 is perfect. "
    "Gain is the signal for a second of shots, over the first row's."
)
_BILLS_NOTE = "Short rows have one shot each, which shows the price of a row."
_FLAGS_NOTE = "No later run changes unless you give them."


def checkup_page(findings: Findings) -> Page:
    """Build the page: the verdict, the advice, the bills, and each tile on the device's map."""
    title = f"Checkup of {findings['backend']}"
    if findings["unchecked"]:
        title += ", unfinished"
    day = (findings["calibrated"] or "an unknown day").partition("T")[0]
    subtitle = f"Calibrated on {day}. This page names no account."
    if findings["simulated"]:
        subtitle = f"Simulated: no quantum device was used. {subtitle}"
    if findings.get("random_data"):
        subtitle = f"Random data from a mock device. {subtitle}"
    return Page(
        title=title,
        subtitle=subtitle,
        verdict=findings["verdict"],
        headlines=_headlines(findings),
        cards=_cards(findings),
    )


def draw_contrast_maps(findings: Findings, setting: Findings) -> Figure:
    """Draw a setting's tiles on the device's map, once for each of their three contrasts."""
    couplers = findings["couplers"]
    positions = qubit_positions(findings["qubits"], couplers)
    tiles = setting["tiles"]
    tile_qubits = [qubit for tile in tiles for qubit in tile["qubits"]]
    tile_edges = [
        positions[pair] for tile in tiles for pair in couplers if set(pair) <= set(tile["qubits"])
    ]
    scale = _colour_scale(findings)
    dot_size = float(np.clip(5000 / findings["qubits"], 20, 250))

    figure = style.new_figure(11, 3.7)
    for ax, (kind, title) in zip(figure.subplots(1, 3), CONTRAST_TITLES.items(), strict=True):
        ax.add_collection(LineCollection(list(positions[couplers]), colors=style.FAINT, zorder=1))
        ax.scatter(*positions.T, s=dot_size / 3, c=style.FAINT, zorder=2)
        ax.add_collection(LineCollection(tile_edges, colors=style.GREY, linewidths=2, zorder=3))
        contrasts = [tile[kind] for tile in tiles for _ in tile["qubits"]]
        dots = ax.scatter(*positions[tile_qubits].T, s=dot_size, c=contrasts, norm=scale, zorder=4)
        ax.set_title(title, size=11, color=style.INK)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
    figure.colorbar(dots, ax=figure.axes, shrink=0.8, extend="min", label="Contrast")
    return figure


def _colour_scale(findings: Findings) -> Normalize:
    """Return one scale for the whole page, which a few dead tiles do not flatten."""
    contrasts = [
        tile[kind]
        for setting in findings["settings"]
        for tile in setting["tiles"]
        for kind in CONTRAST_TITLES
    ]
    lowest = np.floor(np.quantile(contrasts, 0.03) * 10) / 10
    return Normalize(min(lowest, 0.9), 1)


def _headlines(findings: Findings) -> list[tuple[str, str]]:
    advised = advised_setting(findings)
    usage = findings["usage"]
    basis = "estimated from resource units" if findings["bills_estimated"] else seconds_basis(usage)
    return [
        (f"{median_contrast(findings['settings'][0]):.2f}", "contrast of the median tile"),
        (f"{advised['gain']:.1f}×", f"signal for a second at {setting_name(advised)}"),
        (f"{usage['qpu_seconds']:,.1f}", f"QPU seconds, {basis}"),
    ]


def _cards(findings: Findings) -> list[Card]:
    baseline, *others = findings["settings"]
    advised = advised_setting(findings)
    # Touching tiles get a map only if they are advised.
    others = [setting for setting in others if setting["tile_gap"] or setting is advised]
    cards = [
        Card("Flags to use", _FLAGS_NOTE, code=findings["advice"]["flags"], wide=True),
        _table_card(settings_table(findings), _SETTINGS_NOTE),
        _table_card(bills_table(findings), _BILLS_NOTE),
    ]
    for setting in [baseline, *others]:
        maps = draw_contrast_maps(findings, setting)
        cards.append(Card(f"Contrast at {setting_name(setting)}", figure=maps, wide=True))
    for setting in [baseline, *others[-1:]]:
        cards.append(_table_card(tiles_table(setting), "Worst first."))
    versions = ", ".join(f"{name} {version}" for name, version in findings["versions"].items())
    cards.append(Card("Versions", versions, wide=True))
    return cards


def _table_card(table: TextTable, note: str) -> Card:
    return Card(table.title, note, header=table.header, rows=table.rows)
