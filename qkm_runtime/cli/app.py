"""The commands. Each imports its work when it runs, so that `--help` needs no Qiskit."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from qkm_runtime._version import __version__
from qkm_runtime.cli.exits import exit_codes
from qkm_runtime.cli.flags import (
    AsJson,
    BackendName,
    Budget,
    Folder,
    InstanceName,
    Out,
    ProblemFlags,
    Scheduler,
    Workers,
    Yes,
    with_problem_flags,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    # Typer's tracebacks show local variables, and one of those could be a token.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"qkm {__version__}")
        raise typer.Exit


@app.callback()
def qkm(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Hybrid quantum k-means on IBM devices and their noise models."""


@app.command()
@with_problem_flags
def fit(
    flags: ProblemFlags,
    run_dir: Annotated[
        Path | None, Option(help="Keep the journal here. The same command then resumes.")
    ] = None,
    max_qpu_seconds: Budget = None,
    yes: Yes = False,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Cluster a file or a built-in data set."""
    with exit_codes():
        from qkm_runtime.cli import fitting

        fitting.fit(flags, run_dir, max_qpu_seconds, yes=yes, out=out, as_json=as_json)


@app.command()
@with_problem_flags
def plan(flags: ProblemFlags, as_json: AsJson = False) -> None:
    """Forecast a fit's circuits and QPU seconds. Submits nothing."""
    with exit_codes():
        from qkm_runtime.cli import fitting

        fitting.show_plan(flags, as_json=as_json)


@app.command()
def resume(
    folder: Folder,
    max_qpu_seconds: Budget = None,
    instance: InstanceName = None,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Go on with a stopped run, or show a finished one's result."""
    with exit_codes():
        from qkm_runtime.cli import fitting

        fitting.resume(folder, max_qpu_seconds, instance, out=out, as_json=as_json)


@app.command()
def status(folder: Folder, as_json: AsJson = False) -> None:
    """Show a run's progress, jobs and cost, even while it is live."""
    with exit_codes():
        from qkm_runtime.cli import runs

        runs.status(folder, as_json=as_json)


@app.command()
def cancel(folder: Folder) -> None:
    """Cancel a run's jobs and close its session. It can still be resumed."""
    with exit_codes():
        from qkm_runtime.cli import runs

        runs.cancel(folder)


@app.command()
def backends(
    ibm: Annotated[bool, Option("--ibm", help="Ask IBM for your account's devices.")] = False,
    as_json: AsJson = False,
) -> None:
    """List the simulators and noise models, or your IBM devices."""
    with exit_codes():
        from qkm_runtime.cli import listing

        listing.backends(ibm=ibm, as_json=as_json)


@app.command()
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's or a study's folder.")],
    out: Annotated[
        Path | None, Option(help="The page to write.", show_default="DIR/report.html")
    ] = None,
) -> None:
    """Write one self-contained HTML page for a run or a study."""
    with exit_codes():
        from qkm_runtime.cli import studying

        studying.report(folder, out)


@app.command()
def study(
    file: Annotated[Path, Argument(help="The study, as TOML.")],
    out: Annotated[Path | None, Option(help="Its folder.", show_default="FILE-results")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run a grid of simulated fits. Runs that are already in the folder are kept."""
    with exit_codes():
        from qkm_runtime.cli import studying

        studying.study(file, out, workers, scheduler, as_json=as_json)


@app.command()
def paper(
    name: Annotated[
        str,
        Argument(
            help="all, or datasets, projection, post-selection, synthetic, m1, confusion, elbow, "
            "real, circuits, hardware."
        ),
    ] = "all",
    out: Annotated[Path, Option(help="Where the tables and figures go.")] = Path("out/paper"),
    quick: Annotated[bool, Option("--quick", help="One seed and fewer rows.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Make the paper's tables and figures again, ours beside the published ones."""
    with exit_codes():
        from qkm_runtime.cli import studying

        studying.paper(name, out, workers, scheduler, quick=quick)


@app.command()
def hw_demo(
    backend: BackendName = "fake_quito",
    out: Annotated[Path, Option(help="Where the plot and any journal go.")] = Path("out/hw-demo"),
    seed: Annotated[int, Option(help="Seeds the start and the simulated shots.")] = 0,
    max_qpu_seconds: Budget = None,
    instance: InstanceName = None,
    yes: Yes = False,
) -> None:
    """Replicate the paper's hardware experiment."""
    with exit_codes():
        from qkm_runtime.cli import demo

        demo.hw_demo(backend, out, seed, max_qpu_seconds, instance, yes=yes)
