"""Load a study's data: built-in sets, files, and arrays or data frames with their classes."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from qkm_runtime.clustering.space import Frame
from qkm_runtime.data import BUILTIN_NAMES, Dataset, ReadOptions, builtin_dataset, load_dataset
from qkm_runtime.errors import InputError, did_you_mean
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.runs.validation import checked_records
from qkm_runtime.studies.cells import StudyData
from qkm_runtime.studies.values import Spec, is_table_of_rows, listed_values
from qkm_runtime.utils.checks import check_integer

# The keys that choose the columns of a file or a data frame, and those that apply only to files.
_COLUMN_KEYS = ("columns", "label_column", "exclude")
_FILE_ONLY_KEYS = ("drop_missing", "fill_missing", "keep_totals")
READING_KEYS = (*_COLUMN_KEYS, *_FILE_ONLY_KEYS)
_FIXED_SIZE_SETS = ("iris", "wine")
_WHAT_DATA_TAKES = (
    "The study's data takes a built-in set's name, a file's path, a 2-D array or a data frame of "
    "numbers, a pair (X, y) of such a table and its classes, a list of those, or a dict of those "
    "by label"
)


def load_data_sets(spec: Spec, data_folder: Path) -> Iterator[tuple[StudyData, int | None]]:
    """Yield each data set at each of its sizes, with its usual k if it is a built-in one."""
    options = _read_options(spec)
    for label, source in _data_sources(spec["data"]):
        for n_records in listed_values(spec, "n_records"):
            if not isinstance(source, str | os.PathLike):
                dataset = _from_memory(label, source, spec)
            elif _is_built_in(source):
                dataset = load_built_in(str(source), n_records)
            else:
                dataset = _from_file(str(source), data_folder, options)
            if spec.get("standardize", True):
                records, mean, scale = dataset.standardized()
                data = StudyData(label, records, dataset.truth, Frame(mean, scale))
            else:
                data = StudyData(label, dataset.features, dataset.truth)
            yield data, dataset.n_clusters


def load_built_in(name: str, n_records: int | None) -> Dataset:
    """Return a built-in set, with `n_records` records if it is a synthetic one."""
    if n_records is not None:
        check_integer("n_records", n_records, 3)
    return builtin_dataset(name, None if name in _FIXED_SIZE_SETS else n_records)


def unused_data_keys(spec: Spec) -> dict[str, str]:
    """Return the keys that apply to none of the study's data sets, each with what it applies to."""
    sources = [source for _, source in _data_sources(spec["data"])]
    built_in = [str(source) for source in sources if _is_built_in(source)]
    unused = {}
    if "n_records" in spec and set(built_in) <= set(_FIXED_SIZE_SETS):
        unused["n_records"] = "the synthetic built-in sets"
    if len(built_in) == len(sources):
        unused |= {key: "your own tables" for key in READING_KEYS if _is_set(spec, key)}
    return unused


def _is_set(spec: Spec, key: str) -> bool:
    return spec.get(key, False) is not False


def _is_built_in(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source) in BUILTIN_NAMES


def _read_options(spec: Spec) -> ReadOptions:
    def column_names(key: str) -> tuple[str, ...] | None:
        return tuple(map(str, listed_values(spec, key))) if key in spec else None

    return ReadOptions(
        columns=column_names("columns"),
        label_column=str(spec["label_column"]) if "label_column" in spec else None,
        drop_missing=spec.get("drop_missing", False),
        exclude=column_names("exclude"),
        fill_missing=spec.get("fill_missing", False),
        keep_totals=spec.get("keep_totals", False),
    )


def _data_sources(given: Any) -> list[tuple[str, Any]]:
    """Return each name, path or table that the key `data` gives, after its label in the rows."""
    if isinstance(given, Mapping) and not isinstance(given, Bunch):
        sources = [(str(label), source) for label, source in given.items()]
    else:
        is_one_table = is_table_of_rows(given) or _is_pair(given)
        listed = given if isinstance(given, list | tuple) and not is_one_table else [given]
        sources = []
        for number, source in enumerate(listed, start=1):
            if isinstance(source, str | os.PathLike):
                sources.append((str(source), source))
            else:
                sources.append(("data" if len(listed) == 1 else f"data {number}", source))
    if not sources:
        raise InputError("The study's data is an empty list. Name a data set or a file.")
    return sources


def _is_pair(given: Any) -> bool:
    """Return whether this is a table and its classes, and not two tables or a table of two rows."""
    if not isinstance(given, list | tuple) or len(given) != 2:
        return False
    table, classes = given
    if not (is_table_of_rows(table) or getattr(table, "ndim", None) == 2):
        return False
    if isinstance(classes, list | tuple | range):
        return all(value is None or np.isscalar(value) for value in classes)
    return getattr(classes, "ndim", None) == 1


def _from_memory(label: str, source: Any, spec: Spec) -> Dataset:
    """Return a table, or a table with its classes, checked as an estimator checks its `X`."""
    table = source
    classes = None
    if isinstance(source, Bunch):
        table = source.get("data")
        classes = source.get("target")
    elif _is_pair(source):
        table, classes = source

    is_frame = hasattr(table, "columns")
    for key in _FILE_ONLY_KEYS if is_frame else READING_KEYS:
        if _is_set(spec, key):
            raise InputError(
                f"The study's {key} applies to files, and {label!r} is a table in memory. Choose "
                "its columns and treat its gaps yourself, and give its classes as data=(X, y)."
            )
    if is_frame and any(key in spec for key in _COLUMN_KEYS):
        if classes is not None and "label_column" in spec:
            raise InputError(f"{label!r} comes with its classes, so leave label_column out.")
        table, class_column = _split_frame(label, table, spec)
        if class_column is not None:
            classes = class_column

    try:
        records = checked_records(QKMeans(), table, reset=True)
    except InputError as error:
        cause = str(error).splitlines()[0].rstrip(":.")
        hint = " If a column holds the classes, name it with label_column." if is_frame else ""
        raise InputError(
            f"{_WHAT_DATA_TAKES}. {label!r}, of type {type(table).__name__}, is none of these: "
            f"{cause}.{hint}"
        ) from error
    truth = None if classes is None else _checked_classes(label, classes, len(records))
    feature_names = tuple(map(str, range(records.shape[1])))
    # A copy, so that the caller cannot change the records of cells that have not run yet.
    return Dataset(label, records.copy(), feature_names, truth)


def _split_frame(label: str, frame: Any, spec: Spec) -> tuple[Any, Any]:
    """Return a data frame's chosen features, and its column of classes or None."""
    names = {str(name): name for name in frame.columns}

    def named_by(key: str) -> list[Any]:
        wanted = [str(name) for name in listed_values(spec, key)] if key in spec else []
        if unknown := [name for name in wanted if name not in names]:
            raise InputError(
                f"The study's {key} names {unknown[0]!r}, which is no column of {label!r}."
                f"{did_you_mean(unknown[0], names)}"
            )
        return [names[name] for name in wanted]

    class_columns = named_by("label_column")
    if len(class_columns) > 1:
        raise InputError("The study's label_column must name one column.")
    left_out = class_columns + named_by("exclude")
    features = [name for name in named_by("columns") or names.values() if name not in left_out]
    return frame[features], frame[class_columns[0]] if class_columns else None


def _checked_classes(label: str, classes: Any, n_records: int) -> tuple[str, ...]:
    """Return the true classes as text, after checking that each record has one."""
    values = np.asarray(classes, dtype=object)
    if values.shape != (n_records,):
        raise InputError(
            f"The classes of {label!r} have the shape {values.shape}, and it has {n_records} "
            "records. Give one class for each record."
        )
    # Python, NumPy and pandas have these five ways to write a gap.
    gaps = [
        index
        for index, value in enumerate(values)
        if not isinstance(value, str) and str(value) in ("None", "nan", "<NA>", "NaT", "--")
    ]
    if gaps:
        raise InputError(
            f"{len(gaps)} record(s) of {label!r} have no class, the first at index {gaps[0]}. "
            "Leave them out, or give them a class."
        )
    return tuple(map(str, values))


def _from_file(name: str, data_folder: Path, options: ReadOptions) -> Dataset:
    path = data_folder / name
    try:
        exists = path.exists()
    except OSError:  # The name is too long to be a file's.
        exists = False
    if not exists:
        hint = did_you_mean(name, BUILTIN_NAMES) or f" {_WHAT_DATA_TAKES}."
        raise InputError(
            f"The study's data {name!r} is no built-in set, and there is no file {path}.{hint}"
        )
    return load_dataset(str(path.absolute()), options)
