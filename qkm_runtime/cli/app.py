"""The commands and their flags. Each command's docstring is its `--help`.

A command first checks what it can without Qiskit, such as its file or its folder, and only then
imports the module that does its work. So `--help` is quick, and so is the error for a typing slip.
"""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from qkm_runtime.cli.console import loading_libraries, spinner
from qkm_runtime.cli.exits import exit_on_error
from qkm_runtime.cli.flags import (
    AccountName,
    AsJson,
    BackendName,
    Budget,
    FileFlags,
    Folder,
    InstanceName,
    Out,
    ProblemFlags,
    Rehearse,
    Scheduler,
    Workers,
    Yes,
    expand_flags,
)
from qkm_runtime.utils.version import __version__

if TYPE_CHECKING:
    from qkm_runtime.data import Dataset

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    # This wraps the paragraphs of a docstring anew, to the width of the terminal.
    rich_markup_mode="markdown",
    # Typer's tracebacks show local variables, and one of those could be a token.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _command(function: Callable[..., None]) -> None:
    """Add a command whose errors become messages and exit codes."""
    app.command()(exit_on_error()(function))


def _show_version(requested: bool) -> None:
    if requested:
        print(f"qkm {__version__}")
        raise typer.Exit


def _read_dataset(flags: ProblemFlags) -> "Dataset":
    # Standard input may be the terminal itself, where a spinner would be in the way.
    with nullcontext() if flags.data == "-" else spinner("Reading the data"):
        from qkm_runtime.cli.reading import dataset_from_flags

        return dataset_from_flags(flags)


def _checked_run_folder(folder: Path) -> Path:
    """Return the absolute path of a run's folder, and refuse one that holds no run."""
    from qkm_runtime.cli.reading import run_folder
    from qkm_runtime.engine import RunSnapshot

    return RunSnapshot(run_folder(folder)).folder


@app.callback()
def qkm(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Hybrid quantum k-means on IBM devices and their noise models."""


@_command
@expand_flags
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
    """Cluster a file or a built-in data set. With a range for -k, choose k too.

    It standardises the features, unless you give --no-standardize. The default method is 1:2.
    Giving --shots, --encoding, --embedding, --rule or --probes selects the paper's 1:1 instead.

    A range such as -k 2-8 runs those fits in shared jobs, and keeps the one with the highest
    silhouette. The elbow plot goes in the run's folder, or else beside --out, or else in the
    current folder. Several such sweeps in one folder count as one when it is resumed or loaded.
    """
    dataset = _read_dataset(flags)
    with loading_libraries():
        from qkm_runtime.cli import fitting
    fitting.fit(flags, dataset, run_dir, max_qpu_seconds, yes=yes, out=out, as_json=as_json)


@_command
@expand_flags
def plan(flags: ProblemFlags, as_json: AsJson = False) -> None:
    """Forecast a fit's circuits and QPU seconds. Submits nothing."""
    dataset = _read_dataset(flags)
    with loading_libraries():
        from qkm_runtime.cli import fitting
    fitting.show_plan(flags, dataset, as_json=as_json)


@_command
def checkup(
    backend: Annotated[str, Argument(help="ibm_NAME or least-busy, or fake_NAME to rehearse.")],
    run_dir: Annotated[Path | None, Option(help="Keep the journal and the page here.")] = None,
    out: Annotated[Path | None, Option(help="The page to write. Its JSON goes beside it.")] = None,
    mode: Annotated[str, Option(help="IBM's execution mode: batch, job or session.")] = "batch",
    noise: Annotated[str, Option(help="For a rehearsal: calibrated or rough.")] = "calibrated",
    rehearse: Rehearse = False,
    max_qpu_seconds: Budget = None,
    account: AccountName = None,
    instance: InstanceName = None,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Measure a device's contrast and prices against our forecasts, and advise on flags.

    It runs in a Batch, unless you give --mode. It writes checkup-NAME.html and checkup-NAME.json
    in the run's folder, or else in the current one.
    """
    options = {
        "mode": mode,
        "noise": noise,
        "rehearse": rehearse,
        "account": account,
        "instance": instance,
    }
    with loading_libraries():
        from qkm_runtime.cli import devices
    devices.checkup(backend, run_dir, max_qpu_seconds, options, yes=yes, out=out, as_json=as_json)


@_command
def resume(
    folder: Folder,
    max_qpu_seconds: Budget = None,
    target_qpu_seconds: Annotated[
        float | None, Option(help="Give each fit a new target, which includes what it has spent.")
    ] = None,
    label_error: Annotated[
        float | None, Option(help="Give a new share of labels that may be wrong.")
    ] = None,
    account: AccountName = None,
    instance: InstanceName = None,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Go on with a stopped run, or show or refine a finished one's result.

    The run keeps its budget, its target and its accuracy, unless you give new ones. A finished fit
    is refined if it stopped at its target and you give a larger one, or if you give a smaller
    --label-error.

    The default for --out is the --out of the command that was stopped or is refined.
    """
    given = {"target_qpu_seconds": target_qpu_seconds, "label_error": label_error}
    goal = {name: value for name, value in given.items() if value is not None}
    folder = _checked_run_folder(folder)
    with loading_libraries():
        from qkm_runtime.cli import fitting
    fitting.resume(folder, max_qpu_seconds, account, instance, goal=goal, out=out, as_json=as_json)


@_command
@expand_flags
def predict(
    flags: FileFlags,
    folder: Folder,
    file: Annotated[str, Argument(help="The new records, with the run's columns.")],
    out: Out = None,
    n_clusters: Annotated[
        int | None, Option("-k", help="Which of the run's fits, if several.")
    ] = None,
    fit_number: Annotated[
        int | None, Option("--fit", help="Which fit by its number, as `qkm status` shows it.")
    ] = None,
    max_qpu_seconds: Budget = None,
    account: AccountName = None,
    instance: InstanceName = None,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Label new records with a finished run's clusters, on its backend and within its budget.

    It reads the file as the run read its own, and uses the run's columns, scaling, medians and
    categories. If the file's columns have other names, list them with --columns, in the order of
    the run's. It warns of a column that seems to be in other units, and of a far value, with its
    line.

    A real device's jobs join the run's journal and budget. A simulator's do not.
    """
    from qkm_runtime.data import load_dataset

    folder = _checked_run_folder(folder)
    if file != "-" and not Path(file).expanduser().exists():
        # Unless it names a built-in set, this raises the error for a missing file at once.
        load_dataset(file)
    with loading_libraries():
        from qkm_runtime.cli import predicting
    predicting.predict(
        folder,
        file,
        flags,
        n_clusters,
        max_qpu_seconds,
        account,
        instance,
        fit_number=fit_number,
        yes=yes,
        out=out,
        as_json=as_json,
    )


@_command
@expand_flags
def circuit(
    flags: ProblemFlags,
    transpiled: Annotated[
        bool, Option("--transpiled", help="Show the circuit as the backend runs it.")
    ] = False,
    out: Annotated[
        Path | None, Option(help="Save it as .qasm (OpenQASM 3), .qpy, .txt, .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Draw the circuit that a fit runs, or save it. Submits nothing."""
    dataset = _read_dataset(flags)
    with loading_libraries():
        from qkm_runtime.cli import drawing
    drawing.show_circuit(flags, dataset, out, transpiled=transpiled)


@_command
def runs(
    parent: Annotated[
        Path | None, Argument(metavar="[DIR]", help="A folder of runs, if not the default one.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the runs in the default folder, where those on real devices go.

    A name from the default folder serves as DIR in the other commands. A run whose labels are
    unreliable is marked.
    """
    from qkm_runtime.cli.runs import list_runs

    list_runs(parent, as_json=as_json)


@_command
def status(folder: Folder, as_json: AsJson = False) -> None:
    """Show a run's progress, jobs and cost, even while it is live.

    It repeats the warning of a fit whose labels are unreliable, as `qkm predict` does. A Sampler's
    folder is finished once the Sampler has closed cleanly.
    """
    from qkm_runtime.cli.reading import run_folder
    from qkm_runtime.cli.runs import show_status

    show_status(run_folder(folder), as_json=as_json)


@_command
def cancel(
    folder: Folder,
    account: AccountName = None,
    give_up_results: Annotated[
        bool,
        Option(
            "--give-up-results",
            help="Also give up each finished job whose result IBM does not deliver. A resume "
            "then pays for that work again.",
        ),
    ] = False,
) -> None:
    """Cancel a run's jobs and close its session. It can still be resumed."""
    from qkm_runtime.cli import runs

    runs.cancel(_checked_run_folder(folder), account, give_up_results=give_up_results)


@_command
def backends(
    ibm: Annotated[bool, Option("--ibm", help="Ask IBM for your account's devices.")] = False,
    account: AccountName = None,
    as_json: AsJson = False,
) -> None:
    """List the simulators and noise models, or your IBM devices."""
    with loading_libraries():
        from qkm_runtime.cli import devices
    devices.list_backends(ibm=ibm or account is not None, account=account, as_json=as_json)


@_command
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's or a study's folder.")],
    out: Annotated[
        Path | None, Option(help="The page to write.", show_default="DIR/report.html")
    ] = None,
) -> None:
    """Write one self-contained HTML page for a run or a study.

    A run's page says what sets each cluster apart, and which rows and columns were left out or
    filled.
    """
    from qkm_runtime.cli.reading import run_folder

    with loading_libraries():
        from qkm_runtime.cli import studies
    studies.report(run_folder(folder), out)


@_command
def export(
    folder: Folder,
    out: Annotated[
        Path | None, Option(help="The folder to write.", show_default="DIR/export")
    ] = None,
) -> None:
    """Write a run's counts, jobs, circuits, data and settings as plain files."""
    from qkm_runtime.cli.reading import run_folder

    with loading_libraries():
        from qkm_runtime.cli import exporting
    exporting.export(run_folder(folder), out)


@_command
def study(
    file: Annotated[Path, Argument(help="The study, as TOML.")],
    out: Annotated[Path | None, Option(help="Its folder.", show_default="FILE-results")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    figure_format: Annotated[str, Option(help="The figure's type: png, pdf or svg.")] = "png",
    as_json: AsJson = False,
) -> None:
    """Run a grid of simulated fits. Runs that are already in the folder are kept."""
    # A study's keys are named as Python's parameters are, so its errors keep those names.
    with exit_on_error(flag_names=False):
        with loading_libraries():
            from qkm_runtime.cli import studies
        studies.study(file, out, workers, scheduler, figure_format=figure_format, as_json=as_json)


@_command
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
    with loading_libraries():
        from qkm_runtime.cli import studies
    studies.paper(name, out, workers, scheduler, quick=quick)


@_command
def hw_demo(
    backend: BackendName = "fake_quito",
    out: Annotated[Path, Option(help="Where the plot and any journal go.")] = Path("out/hw-demo"),
    seed: Annotated[int, Option(help="Seeds the start and the simulated shots.")] = 0,
    max_qpu_seconds: Budget = None,
    account: AccountName = None,
    instance: InstanceName = None,
    yes: Yes = False,
) -> None:
    """Replicate the paper's hardware experiment."""
    with loading_libraries():
        from qkm_runtime.cli import studies
    studies.hw_demo(backend, out, seed, max_qpu_seconds, account, instance, yes=yes)
