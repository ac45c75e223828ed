"""A checkup's tables, which the terminal and the page both show."""

from qkm_runtime.checkup.bills import Findings
from qkm_runtime.checkup.findings import advised_setting, format_delay, median_contrast
from qkm_runtime.reports.text_table import TextTable, table
from qkm_runtime.runs.wording import format_optional

# The three contrasts that the findings hold for each tile, by key.
CONTRAST_TITLES = {"contrast": "Measured", "calibrated": "Calibrated", "rough": "Rough"}
_OTHER_SECONDS_TITLES = {"session_gaps": "Session's gaps", "unused_jobs": "Failed or unfinished"}


def setting_name(setting: Findings) -> str:
    """Return a short name for a setting, such as "250 µs, spaced"."""
    spacing = "spaced" if setting["tile_gap"] else "touching"
    return f"{format_delay(setting['rep_delay'])}, {spacing}"


def settings_table(findings: Findings) -> TextTable:
    """Tabulate each setting's median contrasts and its gain, and mark the advised one."""
    advised = advised_setting(findings)
    rows = []
    for setting in findings["settings"]:
        name = setting_name(setting)
        if setting is advised:
            name += " *"
        contrasts = [f"{median_contrast(setting, kind):.3f}" for kind in CONTRAST_TITLES]
        rows.append([name, str(len(setting["tiles"])), *contrasts, f"{setting['gain']:.2f}"])
    header = ["Delay, tiles", "Tiles", *CONTRAST_TITLES.values(), "Gain"]
    return table("The median tile's contrast (* advised)", header, rows)


def bills_table(findings: Findings) -> TextTable:
    """Tabulate each job's forecast beside its bill, and whatever else was billed."""
    rows = [
        [
            job["name"].capitalize(),
            f"{job['executions']:,}",
            f"{job['forecast']:.1f}",
            format_optional(job["billed"], ".1f"),
        ]
        for job in findings["jobs"]
    ]
    rows += [[name.capitalize(), "not checked", "–", "–"] for name in findings["unchecked"]]
    for key, seconds in (findings["other_seconds"] or {}).items():
        if seconds >= 0.05:
            rows.append([_OTHER_SECONDS_TITLES[key], "–", "–", f"{seconds:.1f}"])
    bill_title = "From units" if findings["bills_estimated"] else "Billed"
    return table("QPU seconds", ["Job", "Executions", "Forecast", bill_title], rows)


def tiles_table(setting: Findings) -> TextTable:
    """Tabulate the qubits and the contrasts of each tile in a setting, worst first."""
    rows = [
        [", ".join(map(str, tile["qubits"])), *(f"{tile[kind]:.3f}" for kind in CONTRAST_TITLES)]
        for tile in sorted(setting["tiles"], key=lambda tile: tile["contrast"])
    ]
    header = ["Qubits", *CONTRAST_TITLES.values()]
    return table(f"Each tile at {setting_name(setting)}", header, rows)
