"""Turn a study's description, its *spec*, into cells, refusing every mistake before any work.

The cells are the product of four axes: the data sets, the values of k, the methods and the seeds.
A *method* is one combination of the estimator's settings, or a classical baseline.
"""

import itertools
import math
import os
import re
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
from qiskit_aer import AerSimulator

from qkm_runtime.circuits.catalogue import BUILT_IN
from qkm_runtime.clustering.settings import (
    PAPER,
    PAPER_ONLY,
    PAPER_VARIANTS,
    SELECTS_ONE_TO_ONE,
    auto_variant,
    checked_loop_settings,
    checked_settings,
    default_max_iter,
)
from qkm_runtime.data import (
    BUILTIN_NAMES,
    Dataset,
    ReadOptions,
    builtin_dataset,
    load_dataset,
)
from qkm_runtime.devices.backends import IDEAL, backend_name, is_real
from qkm_runtime.errors import InputError, QkmWarning, did_you_mean
from qkm_runtime.legacy import Conventions
from qkm_runtime.reports.study_rows import FACTORS, Row
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.runs.validation import checked_records
from qkm_runtime.studies.cells import Cell, CustomFactor, StudyData
from qkm_runtime.utils.checks import check_choice, check_integer, check_number

Spec = Mapping[str, Any]

_ESTIMATOR_DEFAULTS = QKMeans().get_params()
# The keys whose product gives the quantum methods, each with its default.
_METHOD_DEFAULTS: dict[str, Any] = {
    **{name: _ESTIMATOR_DEFAULTS[name] for name in FACTORS if name in _ESTIMATOR_DEFAULTS},
    "noise": "calibrated",
    "noise_scale": 1.0,
    "tiling": True,
    "rep_delay": "auto",
    "tile_gap": "auto",
}
_STUDY_KEYS = ("data", "n_records", "k", "seeds", "baselines", "delta", "paper", "standardize")
_FILE_KEYS = ("columns", "label_column", "drop_missing", "exclude", "fill_missing", "keep_totals")
_MAX_CELLS = 200_000
_WHAT_DATA_TAKES = (
    "The study's data takes a built-in set's name, a file's path, a 2-D array or a data frame of "
    "numbers, a list of those, or a dict of those by label"
)


def read_spec(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a study's TOML file, which may be in UTF-8 or, as PowerShell writes it, UTF-16."""
    try:
        content = Path(path).read_bytes()
        is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"The study file {path} cannot be read: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error


def expand_spec(
    spec: Spec, data_folder: Path = Path(), conventions: Conventions | None = None
) -> list[Cell]:
    """Return the cells of a study. Runs that would be the same appear once.

    Args:
        spec: The study's keys and their values.
        data_folder: The folder that relative paths start from.
        conventions: What "auto" stands for, if an earlier release began the study.

    Raises:
        InputError: A key is unknown, a value is bad, or the grid is too large.
    """
    _check_keys(spec)
    seeds = _seeds(spec.get("seeds", 10))
    methods = list(itertools.islice(_methods(spec, conventions or Conventions()), _MAX_CELLS + 1))
    cells: dict[str, Cell] = {}
    for data, default_k in _data_sets(spec, data_folder):
        if spec.get("k", default_k) is None:
            raise InputError(f"The study needs k, the number of clusters, for {data.name}.")
        axes = (_values(spec, "k", default_k), methods, seeds)
        if len(cells) + math.prod(map(len, axes)) > _MAX_CELLS:
            raise InputError(f"The study has more than {_MAX_CELLS:,} runs. Narrow its grid.")
        angles = _sample_angles(methods, data)
        for k, method, seed in itertools.product(*axes):
            cell = _make_cell(data, k, method, seed, angles)
            if seed == seeds[0]:
                _check_cell(cell)
            _add_cell(cells, cell)
    return list(cells.values())


def _sample_angles(methods: list[Row], data: StudyData) -> dict[CustomFactor, Any]:
    """Sample each custom comparator's angles once, for all the cells of a data set to share."""
    comparators = dict.fromkeys(method.get("comparator") for method in methods)
    return {
        comparator: comparator.sample_angles(data.records)
        for comparator in comparators
        if isinstance(comparator, CustomFactor)
    }


def _make_cell(
    data: StudyData, k: int, method: Row, seed: int, angles: dict[CustomFactor, Any]
) -> Cell:
    custom = {name: value for name, value in method.items() if isinstance(value, CustomFactor)}
    factors = dict.fromkeys(FACTORS) | method
    factors |= {name: value.label for name, value in custom.items()}
    factors |= {"data": data.name, "n_records": len(data.records), "k": k, "seed": seed}
    cell_angles = angles[custom["comparator"]] if "comparator" in custom else None
    return Cell(factors, data, custom, cell_angles)


def _check_cell(cell: Cell) -> None:
    """Apply the estimator's own checks of its parameters now, and not when the cell runs."""
    check_integer("k", cell.factors["k"], 1)
    check = checked_settings if cell.factors["method"] == "quantum" else checked_loop_settings
    check(cell.model().get_params(deep=False))


def _add_cell(cells: dict[str, Cell], cell: Cell) -> None:
    """Add a cell under its key, unless an equal one is there; warn if that has other labels."""
    if cell.key in cells and not cells[cell.key].has_same_inputs(cell):
        cell = replace(cell, key_is_taken=True)
    first = cells.setdefault(cell.key, cell)
    for name, custom in cell.custom.items():
        if custom.label != first.factors[name]:
            message = f"{custom.label!r} is the same as {first.factors[name]!r}, and runs as that."
            warnings.warn(message, QkmWarning, stacklevel=4)


# Keys and their values


def _check_keys(spec: Spec) -> None:
    if not isinstance(spec, Mapping):
        raise InputError(f"A study is a dict or a TOML file's path; got {type(spec).__name__}.")
    known = [*_STUDY_KEYS, *_FILE_KEYS, *_METHOD_DEFAULTS]
    for key in spec:
        if key not in known:
            hint = " Did you mean 'k'?" if "cluster" in key else did_you_mean(key, known)
            raise InputError(
                f"The study has an unknown key {key!r}.{hint} The keys are {', '.join(known)}."
            )
    if "data" not in spec:
        raise InputError('The study names no data. Add, for instance, data = ["iris"].')
    for switch in ("paper", "standardize", "drop_missing", "keep_totals"):
        check_choice(switch, spec.get(switch, False), (True, False))


def _values(spec: Spec, key: str, default: Any = None) -> list[Any]:
    """Return a key's values as a list of plain Python objects, even if it has only one."""
    given = spec.get(key, default)
    if key in ("comparator", "backend"):
        given = _with_labels(given)
    if isinstance(given, np.ndarray):
        given = given.tolist()
    values = list(given) if isinstance(given, list | tuple | range) else [given]
    if not values and key != "baselines":
        raise InputError(f"The study's {key} is an empty list. Give a value, or leave it out.")
    # NumPy's scalars cannot be written as JSON.
    return [value.item() if hasattr(value, "item") else value for value in values]


def _with_labels(given: Any) -> list[str | CustomFactor]:
    """Return comparators or backends, with names left as they are and each object labelled.

    A dict gives the labels. Otherwise an object's name does, numbered if it is taken.
    """
    if isinstance(given, Mapping):
        return [
            value if isinstance(value, str) else CustomFactor(str(label), value)
            for label, value in given.items()
        ]
    by_label: dict[str, str | CustomFactor] = {}
    for value in given if isinstance(given, list | tuple) else [given]:
        if isinstance(value, str):
            by_label[value] = value
            continue
        label = _object_name(value)
        if label in by_label or label in BUILT_IN:
            label = f"{label} {len(by_label) + 1}"
        by_label[label] = CustomFactor(label, value)
    return list(by_label.values())


def _object_name(value: Any) -> str:
    """Return the name of a backend, a feature map or a comparator's circuit, or else "own"."""
    named = getattr(value, "circuit", value)
    name = str(getattr(named, "name", "own"))
    # Qiskit numbers the circuits that have no name, and the numbers differ from run to run.
    return re.sub(r"^circuit-.*", "own", name)


def _seeds(given: Any) -> list[int]:
    """Return the seeds, from their count or their list."""
    if not isinstance(given, list | tuple | range | np.ndarray):
        check_integer("seeds, as a count,", given, 1, _MAX_CELLS)
        return list(range(given))
    seeds = _values({"seeds": given}, "seeds")
    for seed in seeds:
        check_integer("Each of seeds", seed, 0, 2**32 - 1)
    return seeds


# Methods


def _methods(spec: Spec, conventions: Conventions) -> Iterator[Row]:
    """Yield the factors of each quantum method, and then those of each baseline."""
    defaults = _METHOD_DEFAULTS | PAPER if spec.get("paper") else _METHOD_DEFAULTS
    axes = {name: _values(spec, name, default) for name, default in defaults.items()}
    if not any(map(_is_fake_backend, axes["backend"])):
        for name in ("noise", "noise_scale"):
            if axes[name] != [_METHOD_DEFAULTS[name]]:
                raise InputError(
                    f'{name} needs a fake backend. Add, say, backend = "fake_kingston".'
                )

    # One of the paper's settings makes "auto" 1:1 for the whole grid, so that its runs compare.
    has_paper_setting = spec.get("paper") or any(name in spec for name in SELECTS_ONE_TO_ONE)
    auto_is_one_to_one = has_paper_setting or conventions.auto_variant == "1:1"
    largest_auto_max_iter = 0
    for values in itertools.product(*axes.values()):
        factors = dict(zip(axes, values, strict=True))
        if factors["variant"] == "auto":
            comparators_variant = auto_variant(factors["comparator"])
            factors["variant"] = "1:1" if auto_is_one_to_one else comparators_variant
        auto_max_iter = conventions.max_iter or default_max_iter(factors["variant"])
        largest_auto_max_iter = max(largest_auto_max_iter, auto_max_iter)
        if factors["max_iter"] == "auto":
            factors["max_iter"] = auto_max_iter
        yield _quantum_method(factors)

    max_iters = [largest_auto_max_iter if n == "auto" else n for n in axes["max_iter"]]
    yield from _baselines(spec, max_iters, axes["tol"])


def _quantum_method(given: Row) -> Row:
    """Check a quantum method's factors, and return them with None for those that do not apply."""
    backend = given["backend"]
    if not isinstance(backend, CustomFactor) and is_real(backend_name(backend)):
        raise InputError(
            f"A study runs on simulators, and {backend} is not one. Use 'aer' or a fake backend; "
            "`qkm fit` runs on real devices."
        )
    check_choice("noise", given["noise"], ("calibrated", "rough"))
    check_number("noise_scale", given["noise_scale"], 0)
    check_choice("tiling", given["tiling"], ("auto", True, False))
    factors = given | {
        "method": "quantum",
        "noise_scale": float(given["noise_scale"]),
        "tiling": bool(given["tiling"]),
    }
    if backend == IDEAL:
        factors |= {"tiling": None, "tile_gap": None}
    if not _is_fake_backend(backend):
        factors |= {"noise": None, "noise_scale": None}
    if factors["variant"] not in PAPER_VARIANTS:
        factors |= dict.fromkeys(PAPER_ONLY)
    # TOML has no null, so "auto" stands for the default in a list of block sizes.
    if factors["variant"] != "M:k" or factors["block_size"] == "auto":
        factors["block_size"] = None
    return factors


def _is_fake_backend(backend: object) -> bool:
    """Return whether the keys `noise` and `noise_scale` can change this backend's noise."""
    if isinstance(backend, CustomFactor):
        return not isinstance(backend.value, AerSimulator)
    return backend != IDEAL


def _baselines(spec: Spec, max_iters: list[int], tols: list[float]) -> Iterator[Row]:
    for baseline in _values(spec, "baselines", ["kmeans", "delta"]):
        check_choice("Each of baselines", baseline, ("kmeans", "delta"))
        deltas = _values(spec, "delta", 0.1) if baseline == "delta" else [None]
        for delta, max_iter, tol in itertools.product(deltas, max_iters, tols):
            method = {"method": baseline, "delta": None, "max_iter": max_iter, "tol": tol}
            if delta is not None:
                check_number("delta", delta, 0)
                method["delta"] = float(delta)
            yield method


# Data


def _data_sets(spec: Spec, data_folder: Path) -> Iterator[tuple[StudyData, int | None]]:
    """Yield each data set at each of its sizes, with its usual k if it is a built-in one."""
    options = _read_options(spec)
    for label, source in _data_sources(spec["data"]):
        for n_records in _values(spec, "n_records"):
            if not isinstance(source, str | os.PathLike):
                dataset = _from_memory(label, source, spec)
            elif str(source) in BUILTIN_NAMES:
                dataset = _from_built_in(str(source), n_records)
            else:
                dataset = _from_file(str(source), data_folder, options)
            standardize = spec.get("standardize", True)
            records = dataset.standardized()[0] if standardize else dataset.features
            yield StudyData(label, records, dataset.truth), dataset.n_clusters


def _read_options(spec: Spec) -> ReadOptions:
    def column_names(key: str) -> tuple[str, ...] | None:
        return tuple(map(str, _values(spec, key))) if key in spec else None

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
    if isinstance(given, Mapping):
        sources = [(str(label), source) for label, source in given.items()]
    else:
        is_list = isinstance(given, list | tuple) and not _is_one_table(given)
        listed = given if is_list else [given]
        sources = []
        for number, source in enumerate(listed, start=1):
            if isinstance(source, str | os.PathLike):
                sources.append((str(source), source))
            else:
                sources.append(("data" if len(listed) == 1 else f"data {number}", source))
    if not sources:
        raise InputError("The study's data is an empty list. Name a data set or a file.")
    return sources


def _is_one_table(values: list[Any] | tuple[Any, ...]) -> bool:
    """Return whether a list is one table, given row by row, and not a list of data sets."""
    first = values[0] if values else None
    if isinstance(first, np.ndarray):
        return first.ndim == 1
    return isinstance(first, list | tuple) and all(isinstance(cell, Number) for cell in first)


def _from_built_in(name: str, n_records: int | None) -> Dataset:
    if n_records is not None:
        check_integer("n_records", n_records, 3)
    has_fixed_size = name in ("iris", "wine")
    return builtin_dataset(name, None if has_fixed_size else n_records)


def _from_memory(label: str, table: Any, spec: Spec) -> Dataset:
    """Return an array or a data frame as a data set, checked as an estimator checks its `X`."""
    try:
        records = checked_records(QKMeans(), table, reset=True)
    except InputError as error:
        cause = str(error).splitlines()[0].rstrip(":.")
        raise InputError(
            f"{_WHAT_DATA_TAKES}. {label!r}, of type {type(table).__name__}, is none of these: "
            f"{cause}."
        ) from error
    if file_keys := [key for key in _FILE_KEYS if spec.get(key, False) is not False]:
        raise InputError(
            f"The study's {file_keys[0]} applies to files, and {label!r} is a table in memory. "
            "Choose its columns and treat its gaps yourself, or save it as a file."
        )
    feature_names = tuple(map(str, range(records.shape[1])))
    # A copy, so that the caller cannot change the records of cells that have not run yet.
    return Dataset(label, records.copy(), feature_names)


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
