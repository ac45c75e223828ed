"""The report of a run, from its journal alone."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkm_runtime.devices.backends import is_real
from qkm_runtime.reports import style, tables
from qkm_runtime.reports.device_map import draw_tiles
from qkm_runtime.reports.fit_plots import plot_clusters, plot_convergence, plot_ledger
from qkm_runtime.reports.page import Card, Page
from qkm_runtime.reports.source import Source
from qkm_runtime.reports.timeline import draw_timeline
from qkm_runtime.runs.stored import StoredFit, StoredRun

_ENGINE_OPTIONS = ("mode", "tiling", "tile_gap", "noise", "noise_scale", "sampler_options")


def run_page(run: StoredRun) -> Page:
    summaries = [fit.summary for fit in run.fits if fit.summary]
    alerts = [message for summary in summaries for message in summary["warnings"].values()]
    if len(summaries) < len(run.fits):
        alerts.insert(0, f"This run is {run.state} and unfinished. The page shows it so far.")
    cards = [card for fit in run.fits for card in _fit_cards(run, fit)]
    name = run.fits[0].notes.get("name", "data") if run.fits else run.folder.name
    simulated = not is_real(run.backend or "")
    return Page(
        title=f"Quantum k-means: {name}",
        subtitle=f"On {run.device or run.backend}."
        + " Simulated: no quantum device was used, and QPU seconds are a forecast." * simulated,
        cards=[*cards, *_run_cards(run)],
        headlines=_headlines(run),
        alerts=alerts,
    )


def _headlines(run: StoredRun) -> list[tuple[str, str]]:
    cost = [
        (f"{run.usage.qpu_seconds:,.1f}", f"QPU seconds, {tables.seconds_basis(vars(run.usage))}"),
        (f"{run.usage.jobs:,}", "jobs"),
    ]
    if len(run.fits) != 1 or (summary := run.fits[0].summary) is None:
        return cost
    return [
        (f"{len(summary['centroids'])}", f"clusters of {len(summary['labels']):,} records"),
        (f"{tables.nearest_share(summary):.1%}", "of labels named the nearest centroid"),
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
            _drawn(lambda ax: plot_convergence(so_far, ax=ax), 3.2),
        )
        yield Card(
            f"Where the shots went{which}",
            "A sample is one shot on one tile.",
            _drawn(lambda ax: plot_ledger(so_far, ax=ax), 2.4 if fit.summary else 3.2),
            header=["", "Samples", "Observed", "Theory"],
            rows=[r for r in tables.ledger_rows(fit.summary) if r[1] != "0"] if fit.summary else [],
        )
    if fit.summary and (provenance := run.provenance) and provenance["couplers"]:
        circuit = fit.summary["circuit"]
        yield Card(
            f"Tiles on {run.device}{which}",
            f"{circuit['tiles']} patch(es) of {circuit['qubits']} qubits, each running "
            f"{circuit['two_qubit_gates']:,} two-qubit gates.",
            _drawn(lambda ax: draw_tiles(provenance, circuit["layout"], ax), 4.2),
        )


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
        _drawn(lambda ax: plot_clusters(points, shown, feature_names=names, ax=ax), 4.2),
    )
    yield Card(f"Result and cost{which}", rows=tables.result_rows(summary), left=2)
    yield Card(
        f"Centroids{which}",
        "In the input's own units.",
        header=["Cluster", "Records", *names],
        rows=tables.cluster_rows(presented),
        wide=True,
    )


def _run_cards(run: StoredRun) -> Iterator[Card]:
    jobs = [job for job, _ in run.jobs]
    if jobs:
        yield Card(
            "Jobs",
            f"{tables.job_counts(run)}. Times are this machine's clock, not QPU time.",
            _drawn(lambda ax: draw_timeline(run, ax), 4.2),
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
            ("Versions", _listed(run.provenance["versions"], " ")),
            *(("Settings", _settings(fit)) for fit in run.fits),
            (
                "Engine",
                _listed({k: v for k, v in run.engine_options.items() if k in _ENGINE_OPTIONS}, "="),
            ),
        ]
        yield Card("To repeat this run", rows=rows, left=2, wide=True)


def _settings(fit: StoredFit) -> str:
    return _listed(vars(fit.problem.settings) | {"random_state": fit.problem.seed}, "=")


def _listed(values: dict[str, object], between: str) -> str:
    return ", ".join(f"{name}{between}{value}" for name, value in values.items())


def _drawn(draw: Callable[[Axes], object], height: float) -> Figure:
    figure = style.new_figure(5.6, height)
    draw(figure.subplots())
    return figure
