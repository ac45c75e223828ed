"""A checkup's tables, for the terminal and the page alike."""

from qkm_runtime.checkup.bills import Findings
from qkm_runtime.checkup.findings import advised, microseconds, typical
from qkm_runtime.reports.text_table import TextTable, table
from qkm_runtime.runs.wording import figure

FIGURES = {"contrast": "Measured", "calibrated": "Calibrated", "rough": "Rough"}


def setting_name(setting: Findings) -> str:
    return (
        f"{microseconds(setting['rep_delay'])}, {'spaced' if setting['tile_gap'] else 'touching'}"
    )


def settings_table(found: Findings) -> TextTable:
    rows = [
        [
            setting_name(each) + " *" * (each is advised(found)),
            f"{len(each['tiles'])}",
            *(f"{typical(each, name):.3f}" for name in FIGURES),
            f"{each['gain']:.2f}",
        ]
        for each in found["settings"]
    ]
    header = ["Delay, tiles", "Tiles", *FIGURES.values(), "Gain"]
    return table("The median tile's contrast (* advised)", header, rows)


def bills_table(found: Findings) -> TextTable:
    rows = [
        [
            job["name"].capitalize(),
            f"{job['executions']:,}",
            f"{job['forecast']:.1f}",
            figure(job["billed"], ".1f"),
        ]
        for job in found["jobs"]
    ]
    rows += [[name.capitalize(), "not checked", "–", "–"] for name in found["unchecked"]]
    other = {"session_gaps": "Session's gaps", "unused_jobs": "Failed or unfinished"}
    for key, seconds in (found["other_seconds"] or {}).items():
        rows += [[other[key], "–", "–", f"{seconds:.1f}"]] * (seconds >= 0.05)
    bill = "From units" if found["bills_estimated"] else "Billed"
    return table("QPU seconds", ["Job", "Executions", "Forecast", bill], rows)


def tiles_table(setting: Findings) -> TextTable:
    rows = [
        [", ".join(map(str, tile["qubits"])), *(f"{tile[name]:.3f}" for name in FIGURES)]
        for tile in sorted(setting["tiles"], key=lambda tile: tile["contrast"])
    ]
    return table(f"Each tile at {setting_name(setting)}", ["Qubits", *FIGURES.values()], rows)
