"""The report of a run, from its journal alone."""

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial

import numpy as np

from qkm_runtime.devices.backends import IDEAL, is_named, is_real
from qkm_runtime.reports import style, tables
from qkm_runtime.reports.device_map import draw_tiles
from qkm_runtime.reports.fit_plots import draw_elbow, plot_convergence, plot_ledger
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.profiles import Profiles
from qkm_runtime.reports.reliability import measurement_failure, with_failure
from qkm_runtime.reports.repeating import to_repeat
from qkm_runtime.reports.scatter import plot_clusters
from qkm_runtime.reports.timeline import draw_timeline
from qkm_runtime.runs import wording
from qkm_runtime.runs.circuit import built_in_text
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredFit, StoredRun
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.sweep import choose, kept_fit, swept_fits


def run_page(run: StoredRun) -> Page:
    fits, cards = run.fits, []
    summaries = [fit.summary for fit in fits if fit.summary]
    if run.finished and (swept := swept_fits(run)):
        choice, fits = choose([fit.summary or {} for fit in swept]), [kept_fit(run)]
        header, rows = tables.sweep_rows(choice)
        cards.append(
            Card("Choosing k", choice["reason"], style.drawn(partial(draw_elbow, choice), 3.2))
        )
        cards.append(
            Card("The fits", header=[header[0], *header[2:]], rows=[[r[0], *r[2:]] for r in rows])
        )
    alerts = _fit_alerts(run, fits)
    if len(summaries) < len(run.fits):
        alerts.insert(0, f"This run is {run.state} and unfinished. The page shows it so far.")
    notices = fits[0].notes.get("dataset", {}).get("notices", []) if fits else []
    alerts += [told.removeprefix("Warning: ") for told in notices if told.startswith("Warning: ")]
    if read := [[told] for told in notices if not told.startswith("Warning: ")]:
        cards.insert(0, Card("Rows and columns", rows=read, wide=True))
    cards += [card for fit in fits for card in _fit_cards(run, fit)]
    only = fits[0].summary if len(fits) == 1 else None
    simulated = not is_real(run.backend or "") or run.engine_options.get("rehearse", False)
    return Page(
        title=f"Quantum k-means: {fits[0].notes.get('name', 'data') if fits else run.folder.name}",
        subtitle=f"On {run.device or run.backend}, {_noise(run)}."
        + " Simulated: no quantum device was used, and QPU seconds are a forecast." * simulated,
        cards=[*cards, *_run_cards(run, fits)],
        headlines=_headlines(run, only),
        alerts=alerts,
        verdict=only["verdict"] if only else "",
    )


def _fit_alerts(run: StoredRun, shown: list[StoredFit]) -> list[str]:
    """Return the warnings of the fits that are shown, and of any whose measurement failed."""
    shown_ks = {fit.problem.settings.n_clusters for fit in shown}
    alerts = []
    for fit in run.fits:
        k = fit.problem.settings.n_clusters
        if fit.summary and (k in shown_ks or measurement_failure(fit.summary)):
            prefix = f"k={k}: " if len(run.fits) > 1 else ""
            alerts += [prefix + message for message in fit.summary["warnings"].values()]
    return alerts


def _noise(run: StoredRun) -> str:
    options, backend = run.engine_options, run.backend or ""
    scale: float = options.get("noise_scale", 1)
    if is_real(backend) and not options.get("rehearse"):
        return "a real device, with its own noise"
    if backend == IDEAL or scale == 0:
        return "with no noise but that of the shots"
    noise = f"with {options.get('noise', 'calibrated')} noise"
    if not is_named(backend) and options.get("noise") != "rough":
        noise = "your own simulator, with any noise that you gave it"
    return noise + f", scaled by {wording.amount(scale)}" * (scale != 1)


def _headlines(run: StoredRun, summary: Summary | None) -> list[tuple[str, str]]:
    cost = [
        (f"{run.usage.qpu_seconds:,.1f}", f"QPU seconds, {wording.seconds_basis(vars(run.usage))}"),
        (f"{run.usage.jobs:,}", "jobs"),
    ]
    if summary is None:
        return cost
    return [
        (
            f"{len(summary['centroids'])}",
            with_failure(f"clusters of {len(summary['labels']):,} records", summary),
        ),
        (f"{wording.nearest_share(summary):.1%}", "of labels named the nearest centroid"),
        *cost,
    ]


def _fit_cards(run: StoredRun, fit: StoredFit) -> Iterator[Card]:
    which = f", k={fit.problem.settings.n_clusters}" if len(run.fits) > 1 else ""
    so_far = fit.summary or {"iterations": fit.iterations}
    if fit.summary is not None:
        yield from _result_cards(fit, which)
    if fit.iterations:
        yield Card(
            f"Convergence{which}",
            "The sum of squared distances, in the space that was clustered.",
            style.drawn(lambda ax: plot_convergence(so_far, ax=ax), 3.2),
        )
        header, rows, note = tables.ledger_table(fit.summary) if fit.summary else ([], [], "")
        yield Card(
            f"Where the samples went{which}",
            f"This is the ledger. {note}",
            style.drawn(lambda ax: plot_ledger(so_far, ax=ax), 2.4 if fit.summary else 3.2),
            header=header,
            rows=rows,
        )
    if fit.summary and (provenance := run.provenance) and provenance["couplers"]:
        circuit = fit.summary["circuit"]
        yield Card(
            f"Tiles on {run.device}{which}",
            f"{circuit['tiles']} patch(es) of {circuit['qubits']} qubits, each running "
            f"{circuit['two_qubit_gates']:,} two-qubit gates.",
            style.drawn(lambda ax: draw_tiles(provenance, circuit["layout"], ax), 4.2),
        )


def _circuit_card(fit: StoredFit, summary: Summary, which: str) -> Card:
    built_in = fit.problem.settings.built_in
    text = built_in_text(fit.problem, summary) if built_in else fit.notes.get("drawing")
    if text is None:
        return Card(f"The circuit{which}", "It is too long to draw here. `circuit()` returns it.")
    note = (
        "Before transpiling. Its angles load a record and what it is compared with, and the "
        "measured bits tell how alike they are."
    )
    return Card(f"The circuit{which}", note, code=text, wide=True)


def _result_cards(fit: StoredFit, which: str) -> Iterator[Card]:
    source = Source.of(fit.problem, fit.notes)
    records, summary = fit.problem.records, fit.summary or {}
    presented, names = source.presented(summary), source.feature_names
    # Principal axes belong to the space that was clustered. Two features keep their own units.
    points, shown = (
        (source.own_units(records), presented) if len(names) <= 2 else (records, summary)
    )
    yield Card(
        f"Clusters{which}",
        "Rings mark the labels that shot noise or device noise leaves in doubt.",
        style.drawn(lambda ax: plot_clusters(points, shown, feature_names=names, ax=ax), 4.2),
    )
    yield Card(
        f"Result and cost{which}",
        summary["verdict"] * bool(which),
        rows=wording.result_rows(summary),
        left=2,
    )
    profiles = Profiles(source, records, np.array(summary["labels"]), fit.problem.weights)
    yield Card(
        with_failure(f"What sets each cluster apart{which}", summary),
        "Means in the input's own units, for the features that differ most. The fullest colour is "
        "two standard deviations from the mean of all records."
        + f" That leaves out {profiles.n_outliers:,} outlying value(s)."
        * bool(profiles.n_outliers),
        profiles.figure(),
        header=["Cluster", "Records", "Its strongest traits"],
        rows=profiles.rows(),
        left=3,
        wide=True,
    )
    header, rows = tables.centroid_table(presented)
    yield Card(
        with_failure(f"Centroids{which}", summary),
        "In the input's own units."
        + " A category's figure is its share of the cluster."
        * bool(source.preprocessing.categories),
        header=header,
        rows=rows,
        wide=True,
    )
    yield _circuit_card(fit, summary, which)


def _run_cards(run: StoredRun, fits: list[StoredFit]) -> Iterator[Card]:
    jobs = [job for job, _ in run.jobs]
    if jobs:
        yield Card(
            "Jobs",
            f"{tables.job_counts(run)}. Times are this machine's clock, not QPU time.",
            style.drawn(lambda ax: draw_timeline(run.history, ax), 4.2),
        )
    troubled = [
        (i, tables.state_of(job), job.reason) for i, job in enumerate(jobs, start=1) if job.reason
    ]
    if troubled:
        header = ["Job", "State", "Reason"]
        yield Card("Jobs that gave no counts", header=header, rows=troubled, left=3, wide=True)
    if run.provenance:
        started = datetime.fromtimestamp(run.provenance["started"], UTC)
        rows = [
            ("Started", f"{started:%Y-%m-%d %H:%M} UTC"),
            ("Backend", run.device),
            ("Calibrated", run.provenance["calibrated"] or "no calibration"),
            ("Versions", ", ".join(f"{n} {v}" for n, v in run.provenance["versions"].items())),
        ]
        backend, options = run.device or "", run.engine_options
        lines = (to_repeat(f.problem, f.notes, backend, options, f.problem.seed or 0) for f in fits)
        yield Card(
            "To repeat this run", rows=rows, left=2, wide=True, code="\n".join(dict.fromkeys(lines))
        )
