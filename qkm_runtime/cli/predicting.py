"""`qkm predict`."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qkm_runtime.cli.consent import agreed
from qkm_runtime.cli.console import show, show_json, tell
from qkm_runtime.cli.exits import repeatable
from qkm_runtime.cli.fitting import config_of
from qkm_runtime.cli.flags import FileFlags
from qkm_runtime.cli.inputs import with_options
from qkm_runtime.cli.new_table import read_like
from qkm_runtime.clustering.space import Frame
from qkm_runtime.data import check_output, write_labelled
from qkm_runtime.devices.backends import is_named
from qkm_runtime.engine import run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.predicting import Predictor
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.sweep import kept_fit
from qkm_runtime.runs.wording import DOUBTFUL_BELOW
from qkm_runtime.utils.flag_names import with_flags


def predict(
    folder: Path,
    file: str,
    flags: FileFlags,
    n_clusters: int | None,
    budget: float | None,
    instance: str | None,
    *,
    yes: bool,
    out: Path | None,
    as_json: bool,
) -> None:
    run = StoredRun(folder)
    fit = kept_fit(run, n_clusters)
    if not is_named(run.backend):
        raise InputError(f"The run used a script's own backend, {run.backend}. Use QKMeans.load.")
    dataset = read_like(fit, file, flags)
    if out is not None:
        check_output(out, dataset)
    problem, summary = fit.problem, fit.summary or {}
    source = Source.of(problem, fit.notes)
    records = source.clustered(dataset.features)
    frame = Frame.for_settings(problem.records, problem.settings)
    predictor = Predictor(summary, np.array(summary["centroids"]), frame)

    if warning := summary["warnings"].get("labels"):
        # New records are measured against these centres, however sure their own labels look.
        tell(f"Warning: this run's own fit was unreliable. {with_flags(warning)}")

    config = config_of(run, budget, instance)
    if config.runtime().real and not yes and config.max_qpu_seconds is None:
        config = agreed(config, run.folder, [predictor.as_problem(records)])
    forecasts: list[float] = []
    with repeatable(), progress_display() as hook:

        def on_event(event: dict[str, Any]) -> None:
            hook(event)
            if event["event"] == "job_submitted":
                forecasts.append(event["forecast"])

        config = with_options(config, on_event=on_event)
        found = run_blocking(partial(predictor.assign, records, config))
    if out is not None:
        tell(*write_labelled(out, dataset, found.labels, found.confidence))
    tell(*[f"Warning: {with_flags(found.caution or '')}"] * bool(found.caution))
    if as_json:
        filled = {"filled": dataset.filled} if dataset.origin and dataset.origin.filled else {}
        show_json(
            {"labels": found.labels.tolist(), "confidence": found.confidence.tolist()} | filled
        )
    else:
        doubtful = int(np.sum(found.confidence < DOUBTFUL_BELOW))
        show(
            f"Labelled {len(records):,} record(s) with the fit for k={len(predictor.centres)}, on "
            f"{summary['backend']}. {doubtful:,} have under {DOUBTFUL_BELOW:.0%} confidence. It "
            f"took {len(forecasts)} new job(s), forecast at {sum(forecasts):,.0f} QPU seconds.",
            "",
            table(
                "Records", ["Cluster", "Records"], sorted(Counter(found.labels.tolist()).items())
            ),
        )
    tell(f"Wrote {out}" if out else "Give --out FILE to save each record's label.")
