"""`qkm checkup`."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qkm_runtime.checkup.bills import Findings
from qkm_runtime.checkup.running import check, quote
from qkm_runtime.checkup.tables import bills_table, settings_table
from qkm_runtime.cli.consent import held_to
from qkm_runtime.cli.console import show, show_json, tell, working
from qkm_runtime.cli.exits import resumable
from qkm_runtime.engine import EngineOptions, run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig, folder_to_go_on
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.wording import billing_lines
from qkm_runtime.utils.files import write_atomically

# A yes allows this many times the forecast, which on Heron makes 20 seconds.
_ROOM_FACTOR = 1.6


def checkup(
    backend: str,
    run_dir: Path | None,
    budget: float | None,
    options: dict[str, Any],
    *,
    yes: bool,
    out: Path | None,
    as_json: bool,
) -> None:
    # A Session would bill the gaps between the jobs too.
    options = options | ({"mode": "batch"} if options["mode"] == "auto" else {})
    config = RunConfig(backend, run_dir, budget, EngineOptions(**options))
    runtime = config.runtime()
    _check_page(out)
    if runtime.real:
        folder = runtime.run_dir or folder_to_go_on(f"{backend}-checkup")
        config, earlier = replace(config, run_dir=folder), StoredRun.if_begun(folder)
        if not yes and budget is None and not (earlier and earlier.finished):
            config = _agreed(config, earlier)
        if run_dir is None:
            tell(f"The run's journal is in {folder}")
    finish_checkup(config, out, as_json=as_json)


def finish_checkup(config: RunConfig, out: Path | None, *, as_json: bool) -> None:
    _check_page(out)
    runtime = config.runtime()
    with resumable(runtime.run_dir), progress_display() as hook:
        config = replace(config, options=replace(runtime.options, on_event=hook))
        found, stop = run_blocking(partial(check, config, str(out.absolute()) if out else None))
    page = out or (runtime.run_dir or Path()) / f"checkup-{found['backend']}.html"
    # Whatever goes wrong with the files, the result has been paid for.
    try:
        _write(found, page)
    finally:
        if as_json:
            show_json(found)
        else:
            show(settings_table(found), bills_table(found), *found["sentences"])
            show("", f"Flags to use: {found['advice']['flags']}")
    if stop is not None:
        with resumable(runtime.run_dir):
            raise stop


def _agreed(config: RunConfig, earlier: StoredRun | None) -> RunConfig:
    options = config.options or EngineOptions()
    if earlier and earlier.instance and options.instance is None:
        options = replace(options, instance=earlier.instance["id"])
    backend = (earlier and earlier.device) or config.backend
    with working("Planning"):
        cost = run_blocking(partial(quote, replace(config, backend=backend, options=options)))
    tell(
        f"On {cost['backend']} the checkup will take about {cost['qpu_seconds']:,.0f} QPU seconds, "
        f"in {cost['jobs']} jobs.",
        *billing_lines(cost["billing"]),
    )
    return held_to(config, cost, _ROOM_FACTOR * cost["qpu_seconds"], earlier)


def _check_page(out: Path | None) -> None:
    if out is not None and (out.suffix.lower() not in (".html", ".htm") or out.is_dir()):
        raise InputError(f"--out must name an .html file; got {out}.")
    if out is not None and not out.parent.is_dir():
        raise InputError(f"--out is in a folder that does not exist: {out.parent}.")


def _write(found: Findings, page: Path) -> None:
    with working("Drawing"):
        from qkm_runtime.checkup.page import checkup_page

        checkup_page(found).write(page)
    write_atomically(page.with_suffix(".json"), json.dumps(found).encode())
    tell(f"Wrote {page} and {page.with_suffix('.json')}. They name no account.")
