"""The file of `qkm predict`, read as the run's own was and checked against it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qkm_runtime.cli.console import tell
from qkm_runtime.cli.flags import FileFlags
from qkm_runtime.cli.reading import options_in, read_options
from qkm_runtime.data import Dataset, load_dataset
from qkm_runtime.data.habits import Habits
from qkm_runtime.data.names import fold
from qkm_runtime.data.table import listing
from qkm_runtime.errors import InputError
from qkm_runtime.runs.preprocessing import Preprocessing, far_values
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredFit
from qkm_runtime.runs.wording import FAR_ADVICE, amount
from qkm_runtime.utils.arrays import Floats

# As a share of the range that the run saw.
_SLACK = 0.05


def read_like(fit: StoredFit, file: str, flags: FileFlags) -> Dataset:
    """The run's own columns, by name. `--columns` names others to take their places, in order."""
    source, options = Source.of(fit.problem, fit.notes), read_options(flags)
    steps, seen = source.preprocessing, source.own_units(fit.problem.records)
    names = tuple(steps.columns) if fit.notes.get("feature_names") else None
    if names and sorted(map(fold, options.columns or names)) == sorted(map(fold, names)):
        options = replace(options, columns=names)
    if options.fill_missing and not steps.fill:
        steps = Preprocessing.learn(steps.columns, steps.undo(seen), fill=True)
    elif not options.fill_missing:
        options = replace(options, fill_missing=bool(steps.fill) and not options.drop_missing)
    origin = Dataset.from_json(fit.notes["dataset"]).origin if "dataset" in fit.notes else None
    habits = Habits(options_in(fit.notes["arguments"]), origin) if origin else None
    try:
        dataset = load_dataset(file, options, steps, habits)
    except InputError as error:
        if flags.columns is not None or "--columns names no" not in str(error):
            raise
        message = str(error).replace("--columns names no column", "it lacks the run's column")
        raise InputError(
            f"{message} If they have other names here, list them with --columns."
        ) from None
    if names and dataset.columns != names and sorted(dataset.columns) == sorted(names):
        # They were given by position, and in another order.
        dataset = load_dataset(file, replace(options, columns=names), steps, habits)
    if (width := dataset.features.shape[1]) != seen.shape[1]:
        raise InputError(f"The run has {seen.shape[1]} feature(s), and {file} gives {width}.")
    tell(*dataset.notices)
    if names and options.columns != names:
        pairs = (f"{new!r} for {old!r}" for new, old in zip(dataset.columns, names, strict=True))
        tell(f"Using {', '.join(pairs)}.")
    tell(*_strange_values(dataset, seen))
    return dataset


def _strange_values(dataset: Dataset, seen: Floats) -> Iterator[str]:
    """Warnings of columns that lie mostly outside the run's range, and of values far outside it."""
    for name, new, old in zip(dataset.feature_names, dataset.features.T, seen.T, strict=True):
        low, high = old.min(), old.max()
        slack = _SLACK * (high - low) + 1e-9 * np.abs(old).max()
        span = f"from {amount(low)} to {amount(high)} in the run"
        if np.mean((new < low - slack) | (new > high + slack)) > 0.5:
            yield (
                f"Warning: {name!r} runs from {amount(new.min())} to {amount(new.max())} here, "
                f"but {span}. Is it in the same units?"
            )
        if len(far := np.flatnonzero(far_values(new, low, high))) and (origin := dataset.origin):
            lines = listing([str(origin.record_lines[row]) for row in far])
            yield (
                f"Warning: {origin.unit}{'s' * (len(far) > 1)} {lines}: {name!r} has a value as "
                f"far out as {amount(new[far[0]])}, and ran {span}. {FAR_ADVICE}"
            )
