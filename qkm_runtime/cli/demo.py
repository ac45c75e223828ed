"""`qkm hw-demo`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from qkm_runtime.cli.consent import agreed
from qkm_runtime.cli.console import show, tell
from qkm_runtime.cli.exits import repeatable
from qkm_runtime.cli.inputs import with_options
from qkm_runtime.cli.studying import show_tables
from qkm_runtime.devices.backends import IDEAL, backend_name, is_real
from qkm_runtime.engine import EngineOptions, run_blocking
from qkm_runtime.reports import style
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.progress import progress_display
from qkm_runtime.runs.wording import seconds_basis
from qkm_runtime.studies.paper.demo import demo_cards, demo_figure, demo_problems, run_together


def hw_demo(
    backend: str, out: Path, seed: int, budget: float | None, instance: str | None, *, yes: bool
) -> None:
    problems = demo_problems(seed)
    config = RunConfig(
        backend_name(backend), max_qpu_seconds=budget, options=EngineOptions(instance=instance)
    )
    out.mkdir(parents=True, exist_ok=True)
    if real := is_real(backend):
        folder = out / f"run-{backend}-seed-{seed}"
        tell(f"The run's journal is in {folder}")
        config = replace(config, run_dir=folder)
        if not yes and budget is None:
            config = agreed(config, folder, problems)
    runs = []
    with repeatable(), progress_display() as hook:
        # Six fits' iterations at once would only confuse.
        config = with_options(config, on_event=lambda e: e["event"] == "iteration" or hook(e))
        for place in [RunConfig(IDEAL, options=config.options)] * (backend != IDEAL) + [config]:
            done, usage = run_blocking(partial(run_together, problems, place))
            runs += done
    show_tables(demo_cards(runs))
    for run in runs:
        if run.summary["stopped"] == "signal lost":
            tell(f"Warning: the signal was lost in {' on '.join(run.names)}.")
    basis = seconds_basis(usage) + ("" if real else "; our rows are all simulated")
    device = runs[-1].summary["backend"]
    show(f"QPU seconds of the six fits on {device}: {usage['qpu_seconds']:.0f} ({basis})")
    tell(f"Wrote {style.save(demo_figure(runs, len(problems)), out / 'clusters.png')}")
