"""The command `qkm export`, which writes a run's supplement."""

import json
from pathlib import Path

from qkm_runtime.cli.console import notify, show, spinner
from qkm_runtime.exporting.supplement import SETTINGS_FILE, export_run


def export(folder: Path, out: Path | None) -> None:
    """Export the run in a folder, repeat the supplement's notes, and show its path."""
    with spinner("Exporting"):
        written = export_run(folder, out)
    settings = json.loads((written / SETTINGS_FILE).read_text(encoding="utf-8"))
    notify(*settings["notes"])
    contents = ", which include the records" if settings["fits"] or settings["predictions"] else ""
    notify(f"Wrote {len(settings['files']):,} files{contents}. README.html describes them.")
    show(str(written))
