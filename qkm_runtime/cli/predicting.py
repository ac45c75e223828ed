"""`qkm predict`."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from qkm_runtime.cli.consent import agreed
from qkm_runtime.cli.console import show, show_json, tell
from qkm_runtime.cli.exits import repeatable
from qkm_runtime.cli.fitting import config_of
from qkm_runtime.cli.flag_names import with_flags
from qkm_runtime.cli.flags import FileFlags
from qkm_runtime.cli.reading import dataset_from
from qkm_runtime.clustering.space import Frame
from qkm_runtime.data import Dataset, check_output, write_labelled
from qkm_runtime.devices.backends import is_named, is_real
from qkm_runtime.engine import EngineOptions, run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.reports.text_table import table
from qkm_runtime.runs.predicting import Predictor
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredFit, StoredRun
from qkm_runtime.runs.sweep import kept_fit
from qkm_runtime.runs.wording import DOUBTFUL_BELOW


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
    dataset = _read_like(fit, file, flags)
    if out is not None:
        check_output(out, dataset)
    problem, summary = fit.problem, fit.summary or {}
    records = Source.of(problem, fit.notes).clustered(dataset.features)
    frame = Frame.for_settings(problem.records, problem.settings)
    predictor = Predictor(summary, np.array(summary["centroids"]), frame)

    config = config_of(run, budget, instance)
    if is_real(config.backend) and not yes and config.max_qpu_seconds is None:
        config = agreed(config, run.folder, [predictor.as_problem(records)])
    with repeatable(), progress_display() as hook:
        options = replace(config.options or EngineOptions(), on_event=hook)
        found = run_blocking(partial(predictor.assign, records, replace(config, options=options)))
    if out is not None:
        write_labelled(out, dataset, found.labels, found.confidence)
    tell(*[f"Warning: {with_flags(found.caution or '')}"] * bool(found.caution))
    if as_json:
        show_json({"labels": found.labels.tolist(), "confidence": found.confidence.tolist()})
    else:
        doubtful = int(np.sum(found.confidence < DOUBTFUL_BELOW))
        show(
            f"Labelled {len(records):,} record(s) on {summary['backend']}, {doubtful:,} of them "
            f"with under {DOUBTFUL_BELOW:.0%} confidence.",
            "",
            table(
                "Records", ["Cluster", "Records"], sorted(Counter(found.labels.tolist()).items())
            ),
        )
    tell(f"Wrote {out}" if out else "Give --out FILE to save each record's label.")


def _read_like(fit: StoredFit, file: str, flags: FileFlags) -> Dataset:
    """The run's own columns, by name. `--columns` names others to take their places, in order."""
    names, width = fit.notes.get("feature_names"), fit.problem.records.shape[1]
    try:
        dataset = dataset_from(file, flags, names and tuple(names))
    except InputError as error:
        if flags.columns is not None or "--columns names no" not in str(error):
            raise
        message = str(error).replace("--columns names no column", "it lacks the run's column")
        raise InputError(
            f"{message} If they have other names here, list them with --columns."
        ) from None
    if len(dataset.feature_names) != width:
        raise InputError(
            f"The run has {width} feature(s), and {file} gives {len(dataset.feature_names)}. "
            "Choose them with --columns."
        )
    return dataset
