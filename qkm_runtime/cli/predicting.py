"""The command `qkm predict`, which labels new records with a finished run's clusters."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qkm_runtime.cli.consent import confirm_fits
from qkm_runtime.cli.console import notify, show, show_json, warn
from qkm_runtime.cli.exits import advise_repeating
from qkm_runtime.cli.fitting import resumed_config
from qkm_runtime.cli.flags import FileFlags
from qkm_runtime.cli.inputs import with_engine_options
from qkm_runtime.cli.new_table import load_new_records
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.strategy import Assignment
from qkm_runtime.data import Dataset, check_output, write_labelled
from qkm_runtime.devices.address import RANDOM_DATA_WARNING
from qkm_runtime.devices.backends import is_named
from qkm_runtime.engine import run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.predicting import Predictor
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.sweep import select_fit
from qkm_runtime.runs.wording import DOUBTFUL_BELOW
from qkm_runtime.utils.arrays import Floats


def predict(
    folder: Path,
    file: str,
    flags: FileFlags,
    n_clusters: int | None,
    budget: float | None,
    account: str | None,
    instance: str | None,
    *,
    fit_number: int | None = None,
    yes: bool,
    out: Path | None,
    as_json: bool,
) -> None:
    """Read a file as the run in `folder` read its own, and measure each record's label.

    On a real device it asks first, unless the run has a budget.
    """
    run = StoredRun(folder)
    fit = select_fit(run, n_clusters, fit_number)
    if not is_named(run.backend):
        raise InputError(f"The run used a script's own backend, {run.backend}. Use QKMeans.load.")
    dataset = load_new_records(fit, file, flags)
    if out is not None:
        check_output(out, dataset)
    summary = fit.summary or {}
    if "labels" in summary["warnings"]:
        # New records are measured against these centres, however sure their own labels look.
        warn(f"this run's own fit was unreliable. {summary['warnings']['labels']}")

    records = Source.from_notes(fit.problem, fit.notes).to_clustered_units(dataset.features)
    frame = Frame.for_settings(fit.problem.records, fit.problem.settings)
    predictor = Predictor(summary, np.array(summary["centroids"]), frame)
    config = resumed_config(run, budget, account, instance)
    if config.runtime().is_paid and not yes and config.max_qpu_seconds is None:
        config = confirm_fits(config, run.folder, [predictor.as_problem(records)])
    assignment, job_forecasts = _measure_labels(predictor, records, config)

    if out is not None:
        notify(*write_labelled(out, dataset, assignment.labels, assignment.confidence))
    if assignment.caution:
        warn(assignment.caution)
    if as_json:
        label = {"random_data": True} if run.is_mock else {}
        show_json(_as_json(assignment, dataset) | label)
    else:
        if run.is_mock:
            show(RANDOM_DATA_WARNING.format(device=run.device))
        _show_labels(assignment, summary, job_forecasts)
    notify(f"Wrote {out}" if out else "Give --out FILE to save each record's label.")


def _measure_labels(
    predictor: Predictor, records: Floats, config: RunConfig
) -> tuple[Assignment, list[float]]:
    """Return the labels, and the forecast QPU seconds of each job that was submitted for them."""
    job_forecasts: list[float] = []
    with advise_repeating(), progress_display() as show_event:

        def on_event(event: dict[str, Any]) -> None:
            show_event(event)
            if event["event"] == "job_submitted":
                job_forecasts.append(event["forecast"])

        config = with_engine_options(config, on_event=on_event)
        assignment = run_blocking(partial(predictor.assign, records, config))
    return assignment, job_forecasts


def _as_json(assignment: Assignment, dataset: Dataset) -> dict[str, Any]:
    result = {"labels": assignment.labels.tolist(), "confidence": assignment.confidence.tolist()}
    if dataset.origin and dataset.origin.filled:
        result["filled"] = dataset.filled
    return result


def _show_labels(assignment: Assignment, summary: Summary, job_forecasts: list[float]) -> None:
    n_doubtful = int(np.sum(assignment.confidence < DOUBTFUL_BELOW))
    cluster_sizes = sorted(Counter(assignment.labels.tolist()).items())
    show(
        f"Labelled {len(assignment.labels):,} record(s) with the fit for "
        f"k={len(summary['centroids'])}, on {summary['backend']}. {n_doubtful:,} have under "
        f"{DOUBTFUL_BELOW:.0%} confidence. It took {len(job_forecasts)} new job(s), forecast at "
        f"{sum(job_forecasts):,.0f} QPU seconds.",
        "",
        table("Records", ["Cluster", "Records"], cluster_sizes),
    )
