"""The flags that several commands share. One whose value is None keeps the library's default."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


# These three make an option, in the panel of `--help` that they are named for.
def _algorithm(help_text: str, *names: str) -> Any:
    return Option(*names, help=help_text, rich_help_panel="Algorithm", show_default=False)


def _device(help_text: str, *names: str) -> Any:
    return Option(*names, help=help_text, rich_help_panel="Device")


def _file(help_text: str, *names: str) -> Any:
    return Option(*names, help=help_text, rich_help_panel="Input file", show_default=False)


ColumnLists = list[str] | None
"""One comma-separated list of columns for each time that the flag is given."""

Folder = Annotated[
    Path,
    Argument(metavar="DIR", help="A run's folder, or its name in `qkm runs`.", show_default=False),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Out = Annotated[
    Path | None, Option(help="Write the input's rows with cluster and confidence: csv, tsv, xlsx.")
]
Budget = Annotated[
    float | None,
    _device("A hard budget. The run stops before the job that would pass it, and can be resumed."),
]
Yes = Annotated[bool, _device("Spend QPU time without asking, and with no cap.", "--yes", "-y")]
BackendName = Annotated[
    str, _device("Where to run: aer (ideal), fake_NAME (noisy), ibm_NAME, mock_NAME or least-busy.")
]
AccountName = Annotated[str | None, _device("A saved IBM account, by name.")]
InstanceName = Annotated[str | None, _device("The IBM instance to bill, by name or CRN.")]
Rehearse = Annotated[
    bool, _device("Simulate a real device on its calibration of today, for free.", "--rehearse")
]
Workers = Annotated[
    int | None, Option(help="The number of processes.", show_default="one for each core")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]


@dataclass(frozen=True, kw_only=True)
class FileFlags:
    """The flags that say how to read a file."""

    columns: Annotated[ColumnLists, _file('The features, by name or position: a,"b, c",4')] = None
    exclude: Annotated[
        ColumnLists, _file("Columns to leave out, named likewise. May be repeated.")
    ] = None
    label_column: Annotated[
        str | None, _file("The column of true classes, which serves only to score the result.")
    ] = None
    drop_missing: Annotated[bool, _file("Leave out rows with gaps.", "--drop-missing")] = False
    fill_missing: Annotated[bool, _file("Fill gaps with the median.", "--fill-missing")] = False
    keep_totals: Annotated[
        bool, _file("Read last rows that look like totals as records.", "--keep-totals")
    ] = False
    delimiter: Annotated[
        str | None, _file("What separates the cells: one character, tab or space.")
    ] = None
    decimal: Annotated[str | None, _file("The decimal mark: . or ,")] = None
    text_encoding: Annotated[
        str | None, _file("The file's encoding, such as cp1251 or shift_jis.")
    ] = None
    header: Annotated[bool | None, _file("Whether the first row holds names.")] = None
    sheet: Annotated[str | None, _file("A worksheet, by name or position.")] = None
    skip_rows: Annotated[int | None, _file("The number of lines above the table.")] = None


@dataclass(frozen=True, kw_only=True)
class ProblemFlags(FileFlags):
    """The flags that say what to cluster, how and where."""

    data: Annotated[
        str,
        Argument(
            help="A file, - for standard input, or aniso, blobs, blobs2, moon, blobs3, iris, wine.",
            show_default=False,
        ),
    ]
    n_clusters: Annotated[
        str | None,
        _algorithm("The number of clusters, or a range to choose from: 2-8.", "-k", "--n-clusters"),
    ] = None
    paper: Annotated[bool, _algorithm("Start from the paper's settings.", "--paper")] = False
    comparator: Annotated[
        str | None,
        _algorithm("The circuit that compares: hadamard (default), swap, inversion or one-qubit."),
    ] = None
    variant: Annotated[
        str | None, _algorithm("The method: auto (default), 1:2, or the paper's 1:1, 1:k or M:k.")
    ] = None
    encoding: Annotated[
        str | None,
        _algorithm(
            "How the paper's variants load data: direct (default), ffqram or ffqram-literal."
        ),
    ] = None
    embedding: Annotated[
        str | None, _algorithm("How the paper's variants make unit vectors: isp (default) or l2.")
    ] = None
    rule: Annotated[
        str | None,
        _algorithm("Which centroid the paper's variants choose: euclidean (default) or paper."),
    ] = None
    shots: Annotated[
        str | None,
        _algorithm("The shots of each circuit: auto (default), paper or a number. It selects 1:1."),
    ] = None
    probes: Annotated[
        bool | None,
        _algorithm("Correct for noise with circuits of known answer (default: where they help)."),
    ] = None
    block_size: Annotated[int | None, _algorithm("Records in an M:k circuit.")] = None
    init: Annotated[
        str | None,
        _algorithm("How to choose the first centroids: k-means++ (default), measured or random."),
    ] = None
    n_init: Annotated[int | None, _algorithm("Starts to try; the best is kept (default 1).")] = None
    max_iter: Annotated[
        int | None, _algorithm("The maximum number of iterations (300 for 1:2, else 20).")
    ] = None
    tol: Annotated[float | None, _algorithm("The minimum gain worth a step (default 1e-4).")] = None
    update: Annotated[
        str | None, _algorithm("mean (default), median, or spherical for cosine k-means.")
    ] = None
    split_merge: Annotated[
        bool | None, _algorithm("Merge and split clusters to leave a poor optimum (default: on).")
    ] = None
    label_error: Annotated[
        float | None, _algorithm("The share of labels that may be wrong (default 0.008).")
    ] = None
    target_qpu_seconds: Annotated[
        float | None, _algorithm("Plan each fit to end within this time, with every label.")
    ] = None
    random_state: Annotated[
        int | None, _algorithm("Makes a simulated run repeatable.", "--seed", "--random-state")
    ] = None
    standardize: Annotated[
        bool, _algorithm("Scale each feature to zero mean and unit variance (default: on).")
    ] = True

    backend: BackendName = "aer"
    rehearse: Rehearse = False
    account: AccountName = None
    instance: InstanceName = None
    mode: Annotated[str, _device("IBM's execution mode: auto, session, batch or job.")] = "auto"
    tiling: Annotated[
        bool, _device("Run many circuits at once, on separate patches of qubits.")
    ] = True
    tile_gap: Annotated[str, _device("Idle qubits between two patches, or auto.")] = "auto"
    rep_delay: Annotated[str, _device("Seconds between shots, such as 250e-6, or auto.")] = "auto"
    noise: Annotated[
        str,
        _device("A fake backend's noise: calibrated, rough, or only readout, gate or relaxation."),
    ] = "calibrated"
    noise_scale: Annotated[float, _device("A factor on a fake backend's errors.")] = 1.0
    sampler_options: Annotated[str | None, _device("Options for IBM's Sampler, as JSON.")] = None


def expand_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of shared flags as its first parameter.

    Typer reads flags from a function's signature. So the returned function has a parameter for
    each field of the dataclass, and collects their values into an instance for `command`.
    """
    flags_parameter, *other_parameters = inspect.signature(command).parameters.values()
    flags_class = flags_parameter.annotation
    fields = inspect.signature(flags_class).parameters

    @wraps(command)
    def expanded(**arguments: Any) -> None:
        flags = flags_class(**{name: arguments.pop(name) for name in fields})
        command(flags, **arguments)

    # The help lists the flags about the input file last.
    ordered = sorted(fields.values(), key=lambda field: field.name in FileFlags.__annotations__)
    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in [*ordered, *other_parameters]
    ]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
