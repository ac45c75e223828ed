"""Read the file of `qkm predict` as the run's own was read, and compare it with that one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qkm_runtime.cli.console import notify
from qkm_runtime.cli.flags import FileFlags
from qkm_runtime.cli.reading import read_options, stored_read_options
from qkm_runtime.data import Dataset, load_dataset
from qkm_runtime.data.cells import fold_name, listing
from qkm_runtime.data.inheritance import RunInput
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Preprocessing, far_values
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredFit
from qkm_runtime.runs.wording import FAR_ADVICE, format_number
from qkm_runtime.utils.arrays import Floats

# How far a value may lie outside the run's range and still count as inside, as a share of it.
_RANGE_TOLERANCE = 0.05


def load_new_records(fit: StoredFit, file: str, flags: FileFlags) -> Dataset:
    """Load new records for a stored fit, and print the notices and warnings about them.

    The run's columns are found by name. `--columns` names others to take their places, in order.
    """
    source = Source.from_notes(fit.problem, fit.notes)
    fitted_records = source.to_table_units(fit.problem.records)
    preprocessing = source.preprocessing
    run_columns = tuple(preprocessing.columns) if fit.notes.get("feature_names") else None
    run_input = _run_input(fit)

    options = read_options(flags)
    if run_columns and _are_same_names(options.columns or run_columns, run_columns):
        options = replace(options, columns=run_columns)
    if options.fill_missing and not preprocessing.fill:
        _check_values_are_known(fit)
        # The run filled no gaps, so take the medians of its records now.
        columns = preprocessing.undo(fitted_records)
        preprocessing = Preprocessing.learn(preprocessing.columns, columns, fill=True)
    elif preprocessing.fill and not options.drop_missing:
        options = replace(options, fill_missing=True)

    try:
        dataset = load_dataset(file, options, preprocessing, run_input)
    except InputError as error:
        if flags.columns is not None or "--columns names no" not in str(error):
            raise
        message = str(error).replace("--columns names no column", "it lacks the run's column")
        raise InputError(
            f"{message} If they have other names here, list them with --columns."
        ) from None
    has_run_columns = sorted(dataset.columns) == sorted(run_columns or ())
    if run_columns and has_run_columns and dataset.columns != run_columns:
        # They were given by position, and in another order.
        reordered = replace(options, columns=run_columns)
        dataset = load_dataset(file, reordered, preprocessing, run_input)
    n_features = dataset.features.shape[1]
    if n_features != fitted_records.shape[1]:
        raise InputError(
            f"The run has {fitted_records.shape[1]} feature(s), and {file} gives {n_features}."
        )

    notify(*dataset.notices)
    if run_columns and options.columns != run_columns:
        pairs = zip(dataset.columns, run_columns, strict=True)
        substitutions = ", ".join(f"{new!r} for {old!r}" for new, old in pairs)
        notify(f"Using {substitutions}.")
    if fit.problem.settings.update != "spherical":
        notify(*_range_warnings(dataset, fitted_records))
    return dataset


def _run_input(fit: StoredFit) -> RunInput | None:
    """Return how the run read its file, or None if its records came from no file."""
    if "dataset" not in fit.notes:
        return None
    origin = Dataset.from_json(fit.notes["dataset"]).origin
    if origin is None:
        return None
    return RunInput(stored_read_options(fit.notes["arguments"]), origin)


def _are_same_names(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    return sorted(map(fold_name, first)) == sorted(map(fold_name, second))


def _check_values_are_known(fit: StoredFit) -> None:
    if fit.problem.settings.update == "spherical":
        raise InputError(
            "The run filled no gaps and kept only its records' directions, so --fill-missing has "
            "no medians to use. Give --drop-missing, or fill the gaps yourself."
        )


def _range_warnings(dataset: Dataset, fitted_records: Floats) -> Iterator[str]:
    """Yield warnings of features that lie mostly outside the run's range, or far outside it."""
    origin = dataset.origin
    features = zip(dataset.feature_names, dataset.features.T, fitted_records.T, strict=True)
    for name, new, old in features:
        low = old.min()
        high = old.max()
        tolerance = _RANGE_TOLERANCE * (high - low) + 1e-9 * np.abs(old).max()
        run_range = f"from {format_number(low)} to {format_number(high)} in the run"
        if np.mean((new < low - tolerance) | (new > high + tolerance)) > 0.5:
            yield (
                f"Warning: {name!r} runs from {format_number(new.min())} "
                f"to {format_number(new.max())} here, but {run_range}. Is it in the same units?"
            )
        far_rows = np.flatnonzero(far_values(new, low, high))
        if len(far_rows) and origin is not None:
            unit = f"{origin.unit}s" if len(far_rows) > 1 else origin.unit
            numbers = listing([str(origin.record_lines[row]) for row in far_rows])
            yield (
                f"Warning: {unit} {numbers}: {name!r} has a value as far out as "
                f"{format_number(new[far_rows[0]])}, and ran {run_range}. {FAR_ADVICE}"
            )
