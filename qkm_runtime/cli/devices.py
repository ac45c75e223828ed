"""The commands about devices: `qkm backends` and `qkm checkup`."""

import json
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qkm_runtime.checkup.bills import Findings
from qkm_runtime.checkup.running import run_checkup
from qkm_runtime.checkup.tables import bills_table, settings_table
from qkm_runtime.cli.consent import confirm_checkup
from qkm_runtime.cli.console import notify, show, show_json, spinner
from qkm_runtime.cli.exits import advise_resuming
from qkm_runtime.cli.inputs import with_engine_options
from qkm_runtime.devices.address import is_mock
from qkm_runtime.devices.backends import IDEAL, fake_backends
from qkm_runtime.devices.simulation.device import MAX_QUBITS
from qkm_runtime.engine import EngineOptions, list_ibm_devices, run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.config import RunConfig, next_resumable_folder
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.utils.files import write_atomically


def list_backends(*, ibm: bool, account: str | None, as_json: bool) -> None:
    """Show the simulators and noise models or, with `ibm`, the devices of the user's account."""
    rows = _ibm_rows(account) if ibm else _simulator_rows()
    if as_json:
        show_json([{"name": name, "qubits": qubits, "note": note} for name, qubits, note in rows])
        return
    show(table("Backends", ["Name", "Qubits", ""], rows, text_columns=3))
    if not ibm:
        show("Real devices go by 'ibm_NAME' or 'least-busy'; `qkm backends --ibm` lists yours.")


def _simulator_rows() -> list[tuple[str, int, str]]:
    # One fake backend warns, when it is made, that its figures are not typical.
    with warnings.catch_warnings(action="ignore"):
        fakes = [(fake().configuration().n_qubits, name) for name, fake in fake_backends().items()]
    rows = [(name, n_qubits, "noise model") for n_qubits, name in sorted(fakes)]
    return [(IDEAL, MAX_QUBITS, "ideal simulator"), *rows]


def _ibm_rows(account: str | None) -> list[tuple[str, int, str]]:
    return [
        (name, n_qubits, "mock: random data" if is_mock(name) else f"{n_waiting} job(s) waiting")
        for name, n_qubits, n_waiting in run_blocking(partial(list_ibm_devices, account))
    ]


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
    """Start a checkup. On a real device, choose its folder and ask before it spends anything.

    `options` holds arguments of `EngineOptions`.
    """
    if options["mode"] == "auto":
        # A Session would bill the gaps between the jobs too.
        options = options | {"mode": "batch"}
    config = RunConfig(backend, run_dir, budget, EngineOptions(**options))
    runtime = config.runtime()
    _check_page_path(out)
    if runtime.is_paid:
        folder = runtime.run_dir or next_resumable_folder(f"{backend}-checkup")
        config = replace(config, run_dir=folder)
        if not yes and budget is None:
            config = confirm_checkup(config, folder)
        if run_dir is None:
            notify(f"The run's journal is in {folder}")
    finish_checkup(config, out, as_json=as_json)


def finish_checkup(config: RunConfig, out: Path | None, *, as_json: bool) -> None:
    """Run what is left of a checkup, write its page and its JSON, and show its findings.

    If an error stops it after the first job, the findings so far are shown before that is raised.
    """
    _check_page_path(out)
    folder = config.runtime().run_dir
    requested_page = str(out.absolute()) if out else None
    with advise_resuming(folder), progress_display() as on_event:
        config = with_engine_options(config, on_event=on_event)
        findings, stop = run_blocking(partial(run_checkup, config, requested_page))
    page = out or (folder or Path()) / f"checkup-{findings['backend']}.html"
    # The findings have been paid for, so they are shown whatever goes wrong with the files.
    try:
        _write_findings(findings, page)
    finally:
        _show_findings(findings, as_json=as_json)
    if stop is not None:
        with advise_resuming(folder):
            raise stop


def _check_page_path(out: Path | None) -> None:
    if out is None:
        return
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise InputError(f"--out must name an .html file; got {out}.")
    if not out.parent.is_dir():
        raise InputError(f"--out is in a folder that does not exist: {out.parent}.")


def _write_findings(findings: Findings, page: Path) -> None:
    with spinner("Drawing"):
        from qkm_runtime.checkup.page import checkup_page

        checkup_page(findings).write(page)
    json_file = page.with_suffix(".json")
    write_atomically(json_file, json.dumps(findings).encode())
    notify(f"Wrote {page} and {json_file}. They name no account.")


def _show_findings(findings: Findings, *, as_json: bool) -> None:
    if as_json:
        show_json(findings)
        return
    show(settings_table(findings), bills_table(findings), *findings["sentences"])
    show("", f"Flags to use: {findings['advice']['flags']}")
