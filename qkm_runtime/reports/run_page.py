"""Build the HTML report of a run, from its journal alone."""

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial

import numpy as np

from qkm_runtime.devices.address import RANDOM_DATA_WARNING
from qkm_runtime.devices.backends import IDEAL, NOISE_SOURCES, is_named, is_real
from qkm_runtime.reports import style, tables
from qkm_runtime.reports.fit_plots import (
    draw_elbow,
    draw_tiles,
    draw_timeline,
    plot_convergence,
    plot_ledger,
)
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.profiles import Profiles
from qkm_runtime.reports.reliability import measurement_failure, with_failure
from qkm_runtime.reports.repeating import repeat_command
from qkm_runtime.reports.scatter import plot_clusters
from qkm_runtime.runs import wording
from qkm_runtime.runs.circuit import draw_built_in_circuit
from qkm_runtime.runs.problem import KernelProblem
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredFit, StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.sweep import choose_k, select_fit, swept_fits

# How a notice from reading the table begins, if it is a warning.
_WARNING_PREFIX = "Warning: "
# A longer table of centroids is folded away.
_MAX_OPEN_ROWS = 15


def run_page(run: StoredRun) -> Page:
    """Build a run's report. It shows each fit, or of a finished sweep over k, the one kept."""
    sweep = swept_fits(run) if run.finished else []
    fits = [select_fit(run)] if sweep else run.fits
    notices = fits[0].notes.get("dataset", {}).get("notices", []) if fits else []

    cards = []
    if remarks := [[notice] for notice in notices if not notice.startswith(_WARNING_PREFIX)]:
        cards.append(Card("Rows and columns", rows=remarks, wide=True))
    if sweep:
        cards += _sweep_cards(sweep)
    for fit in fits:
        cards += _fit_cards(run, fit)
    cards += _job_cards(run)
    if run.provenance:
        cards.append(_repeat_card(run, run.provenance, fits))

    is_kernel = bool(fits) and all(isinstance(fit.problem, KernelProblem) for fit in fits)
    method = "Quantum kernel k-means" if is_kernel else "Quantum k-means"
    name = fits[0].notes.get("name", "data") if fits else run.folder.name
    only_summary = fits[0].summary if len(fits) == 1 else None
    return Page(
        title=f"{method}: {name}",
        subtitle=_subtitle(run),
        cards=cards,
        headlines=_headlines(run, only_summary),
        alerts=_alerts(run, fits, notices),
        verdict=only_summary["verdict"] if only_summary else "",
    )


# The top of the page


def _subtitle(run: StoredRun) -> str:
    device = run.device or run.backend
    if run.is_mock:
        return RANDOM_DATA_WARNING.format(device=device)
    if is_real(run.backend or "") and not run.engine_options.get("rehearse"):
        return f"On {device}, a real device, with its own noise."
    return (
        f"On {device}, {_describe_simulated_noise(run)}. "
        "Simulated: no quantum device was used, and QPU seconds are a forecast."
    )


def _describe_simulated_noise(run: StoredRun) -> str:
    backend = run.backend or ""
    kind = run.engine_options.get("noise", "calibrated")
    scale = run.engine_options.get("noise_scale", 1)
    if backend == IDEAL or scale == 0:
        return "with no noise but that of the shots"
    if kind in NOISE_SOURCES:
        noise = f"with {kind} errors alone"
    elif is_named(backend) or kind == "rough":
        noise = f"with {kind} noise"
    else:
        noise = "your own simulator, with any noise that you gave it"
    return noise if scale == 1 else f"{noise}, scaled by {wording.format_number(scale)}"


def _alerts(run: StoredRun, shown: list[StoredFit], notices: list[str]) -> list[str]:
    """Collect the warnings of the fits that are shown, of any that failed, and of the table."""
    alerts = []
    if any(fit.summary is None for fit in run.fits):
        alerts.append(f"This run is {run.state} and unfinished. The page shows it so far.")
    shown_ks = {fit.problem.settings.n_clusters for fit in shown}
    for fit in run.fits:
        k = fit.problem.settings.n_clusters
        if fit.summary and (k in shown_ks or measurement_failure(fit.summary)):
            prefix = f"{_name_of_fit(run, fit)}: " if len(run.fits) > 1 else ""
            alerts += [prefix + message for message in fit.summary["warnings"].values()]
    for notice in notices:
        if notice.startswith(_WARNING_PREFIX):
            alerts.append(notice.removeprefix(_WARNING_PREFIX))
    return alerts


def _headlines(run: StoredRun, summary: Summary | None) -> list[tuple[str, str]]:
    cost = [
        (f"{run.usage.qpu_seconds:,.1f}", f"QPU seconds, {wording.seconds_basis(vars(run.usage))}"),
        (f"{run.usage.jobs:,}", "jobs"),
    ]
    if summary is None:
        return cost
    clusters = with_failure(f"clusters of {len(summary['labels']):,} records", summary)
    if wording.is_kernel(summary):
        detail = (f"{summary['n_landmarks']:,}", "landmarks")
    else:
        detail = (f"{wording.nearest_share(summary):.1%}", "of labels named the nearest centroid")
    return [(str(wording.cluster_count(summary)), clusters), detail, *cost]


# The cards of the fits


def _sweep_cards(sweep: list[StoredFit]) -> list[Card]:
    choice = choose_k([fit.summary or {} for fit in sweep])
    # The second column holds the terminal's bars, which the plot replaces.
    header, rows = tables.sweep_rows(choice)
    header, *rows = ([k, *figures] for k, _bars, *figures in [header, *rows])
    return [
        Card("Choosing k", choice["reason"], style.single_plot(partial(draw_elbow, choice), 3.2)),
        Card("The fits", header=header, rows=rows),
    ]


def _name_of_fit(run: StoredRun, fit: StoredFit) -> str:
    """Name a fit by its k, and by its number too if any two of the run's fits have the same k."""
    name = f"k={fit.problem.settings.n_clusters}"
    if len({each.problem.settings.n_clusters for each in run.fits}) < len(run.fits):
        name += f" (fit {run.fit_numbers[fit.id]})"
    return name


def _fit_cards(run: StoredRun, fit: StoredFit) -> Iterator[Card]:
    """Yield one fit's cards. If the run has several fits, each title ends in its name."""
    suffix = f", {_name_of_fit(run, fit)}" if len(run.fits) > 1 else ""
    summary = fit.summary
    if summary:
        source = Source.from_notes(fit.problem, fit.notes)
        yield _clusters_card(fit, summary, source, suffix)
        # The verdict of a run's only fit is at the top of the page already.
        verdict = summary["verdict"] if suffix else ""
        yield Card(
            f"Result and cost{suffix}", verdict, rows=wording.result_rows(summary), text_columns=2
        )
        yield _profiles_card(fit, summary, source, suffix)
        if not wording.is_kernel(summary):
            yield _centroids_card(summary, source, suffix)
        yield _circuit_card(fit, summary, suffix)
    if fit.iterations:
        yield from _iteration_cards(fit, suffix)
    provenance = run.provenance
    if summary and provenance and provenance["couplers"]:
        circuit = summary["circuit"]
        yield Card(
            f"Tiles on {run.device}{suffix}",
            f"{circuit['tiles']} patch(es) of {circuit['qubits']} qubits, each running "
            f"{circuit['two_qubit_gates']:,} two-qubit gates.",
            style.single_plot(partial(draw_tiles, provenance, circuit["layout"]), 4.2),
        )


def _clusters_card(fit: StoredFit, summary: Summary, source: Source, suffix: str) -> Card:
    records = fit.problem.records
    names = source.feature_names
    # Principal axes belong to the space that was clustered. Two features keep the user's units.
    if len(names) <= 2 and not wording.is_kernel(summary):
        records = source.to_table_units(records)
        summary = source.summary_in_table_units(summary)
    return Card(
        f"Clusters{suffix}",
        "Rings mark the labels that shot noise or device noise leaves in doubt.",
        style.single_plot(
            lambda ax: plot_clusters(records, summary, feature_names=names, ax=ax), 4.2
        ),
    )


def _profiles_card(fit: StoredFit, summary: Summary, source: Source, suffix: str) -> Card:
    labels = np.array(summary["labels"])
    profiles = Profiles(source, fit.problem.records, labels, fit.problem.weights)
    note = (
        "Means in the input's own units, for the features that differ most. The fullest colour is "
        "two standard deviations from the mean of all records."
    )
    if profiles.n_outliers:
        note += f" That leaves out {profiles.n_outliers:,} outlying value(s)."
    return Card(
        with_failure(f"What sets each cluster apart{suffix}", summary),
        note,
        profiles.figure(),
        header=["Cluster", "Records", "Its strongest traits"],
        rows=profiles.rows(),
        text_columns=3,
        wide=True,
    )


def _centroids_card(summary: Summary, source: Source, suffix: str) -> Card:
    header, rows = tables.centroid_table(source.summary_in_table_units(summary))
    note = "In the input's own units."
    if source.preprocessing.categories:
        note += " A category's figure is its share of the cluster."
    title = with_failure(f"Centroids{suffix}", summary)
    fold = ""
    if len(rows) > _MAX_OPEN_ROWS:
        n_clusters, n_features = np.shape(summary["centroids"])
        fold = f"Show the table of {n_clusters:,} centroid(s) and {n_features:,} feature(s)"
    return Card(title, note, header=header, rows=rows, wide=True, fold=fold)


def _circuit_card(fit: StoredFit, summary: Summary, suffix: str) -> Card:
    title = f"The circuit{suffix}"
    is_built_in = not wording.is_kernel(summary) and fit.problem.settings.built_in
    drawing = (
        draw_built_in_circuit(fit.problem, summary) if is_built_in else fit.notes.get("drawing")
    )
    if drawing is None:
        note = "It is too long to draw here."
        return Card(
            title, note if wording.is_kernel(summary) else f"{note} `circuit()` returns it."
        )
    note = (
        "Before transpiling. Its angles load a record and what it is compared with, and the "
        "measured bits tell how alike they are."
    )
    return Card(title, note, code=drawing, wide=True)


def _iteration_cards(fit: StoredFit, suffix: str) -> Iterator[Card]:
    """Yield the plots of convergence and of samples, which an unfinished fit has too."""
    so_far = fit.summary or {"iterations": fit.iterations}
    note = "The sum of squared distances, in the space that was clustered."
    if isinstance(fit.problem, KernelProblem):
        landmarks = ", ".join(str(iteration["n_landmarks"]) for iteration in fit.iterations)
        note = (
            "The sum of squared distances in the feature space, as the landmarks show it. The "
            f"iterations had {landmarks} landmarks."
        )
    yield Card(
        f"Convergence{suffix}",
        note,
        style.single_plot(lambda ax: plot_convergence(so_far, ax=ax), 3.2),
    )
    header, rows, note = tables.ledger_table(fit.summary) if fit.summary else ([], [], "")
    yield Card(
        f"Where the samples went{suffix}",
        f"This is the ledger. {note}",
        style.single_plot(lambda ax: plot_ledger(so_far, ax=ax), 2.4 if rows else 3.2),
        header=header,
        rows=rows,
    )


# The cards of the whole run


def _job_cards(run: StoredRun) -> Iterator[Card]:
    if run.jobs:
        yield Card(
            "Jobs",
            f"{tables.job_counts(run)}. Times are this machine's clock, not QPU time.",
            style.single_plot(partial(draw_timeline, run.history), 4.2),
        )
    without_counts = [
        (number, tables.job_state(job), job.reason)
        for number, (job, _) in enumerate(run.jobs, start=1)
        if job.reason
    ]
    if without_counts:
        header = ["Job", "State", "Reason"]
        yield Card(
            "Jobs that gave no counts",
            header=header,
            rows=without_counts,
            text_columns=3,
            wide=True,
        )


def _repeat_card(run: StoredRun, provenance: Summary, fits: list[StoredFit]) -> Card:
    started = datetime.fromtimestamp(provenance["started"], UTC)
    versions = ", ".join(f"{name} {version}" for name, version in provenance["versions"].items())
    rows = [
        ("Started", f"{started:%Y-%m-%d %H:%M} UTC"),
        ("Backend", run.device),
        ("Calibrated", provenance["calibrated"] or "no calibration"),
        ("Versions", versions),
    ]
    lines = [
        repeat_command(
            fit.problem, fit.notes, run.device or "", run.engine_options, fit.problem.seed or 0
        )
        for fit in fits
    ]
    # The fits of a sweep all give the same command.
    code = "\n".join(dict.fromkeys(lines))
    return Card("To repeat this run", rows=rows, text_columns=2, wide=True, code=code)
