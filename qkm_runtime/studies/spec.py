"""From a study's description to its cells, with every mistake refused before any work."""

import itertools
import math
import os
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
from qiskit_aer import AerSimulator

from qkm_runtime.clustering.settings import (
    MEANS_ONE_TO_ONE,
    PAPER,
    PAPER_ONLY,
    PAPER_VARIANTS,
    auto_variant,
    checked_loop_settings,
    checked_settings,
    usual_max_iter,
)
from qkm_runtime.data import (
    BUILTIN_NAMES,
    Dataset,
    ReadOptions,
    builtin_dataset,
    load_dataset,
)
from qkm_runtime.devices.backends import IDEAL, backend_name, is_real
from qkm_runtime.errors import InputError, QkmWarning, suggestion
from qkm_runtime.legacy import Conventions
from qkm_runtime.reports.study_rows import FACTORS, Row
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.runs.validation import checked_records
from qkm_runtime.studies.cells import Cell, Data
from qkm_runtime.studies.own import Own, labelled
from qkm_runtime.utils.checks import check_choice, check_integer, check_number

Spec = Mapping[str, Any]

_DEFAULTS = QKMeans().get_params()
_GRID: dict[str, Any] = {
    **{name: _DEFAULTS[name] for name in FACTORS if name in _DEFAULTS},
    "noise": "calibrated",
    "noise_scale": 1.0,
    "tiling": True,
    "rep_delay": "auto",
    "tile_gap": "auto",
}
_OTHER_KEYS = (
    *("data", "n_records", "k", "seeds", "baselines", "delta", "paper"),
    *("standardize", "columns", "label_column", "drop_missing", "exclude", "fill_missing"),
    "keep_totals",
)
_FILE_KEYS = ("columns", "label_column", "drop_missing", "exclude", "fill_missing", "keep_totals")
_MAX_CELLS = 200_000
_DATA_TAKES = (
    "The study's data takes a built-in set's name, a file's path, a 2-D array or a data frame of "
    "numbers, a list of those, or a dict of those by label"
)


def read_spec(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        content = Path(path).read_bytes()
        utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(content.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"The study file {path} cannot be read: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error


def cells_of(spec: Spec, base: Path = Path(), begun: Conventions | None = None) -> list[Cell]:
    """Files are found from `base`. Runs that would be the same appear once.

    `begun` says what "auto" stands for in a study that an earlier release began.
    """
    _check_keys(spec)
    seeds = _seeds(spec.get("seeds", 10))
    methods = list(itertools.islice(_methods(spec, begun or Conventions()), _MAX_CELLS + 1))
    cells: dict[str, Cell] = {}
    for data, default_k in _data(spec, base):
        if spec.get("k", default_k) is None:
            raise InputError(f"The study needs k, the number of clusters, for {data.name}.")
        axes = (_listed(spec, "k", default_k), methods, seeds)
        if len(cells) + math.prod(map(len, axes)) > _MAX_CELLS:
            raise InputError(f"The study has more than {_MAX_CELLS:,} runs. Narrow its grid.")
        comparators = {method.get("comparator") for method in methods}
        angles = {each: each.angles(data.records) for each in comparators if isinstance(each, Own)}
        for k, method, seed in itertools.product(*axes):
            own = {"data": data.name, "n_records": len(data.records), "k": k, "seed": seed}
            objects = {name: value for name, value in method.items() if isinstance(value, Own)}
            labels = {name: value.label for name, value in objects.items()}
            factors = dict.fromkeys(FACTORS) | method | labels | own
            cell = Cell(factors, data, objects, angles.get(method.get("comparator", "")))
            if seed == seeds[0]:
                _check_cell(cell)
            _add_cell(cells, cell)
    return list(cells.values())


def _add_cell(cells: dict[str, Cell], cell: Cell) -> None:
    """Add a cell under its key, unless an equal one is there; warn if that has other labels."""
    if cell.key in cells and not cells[cell.key].has_same_inputs(cell):
        cell = replace(cell, name_is_taken=True)
    first = cells.setdefault(cell.key, cell)
    for name in cell.own:
        label, first_label = cell.factors[name], first.factors[name]
        if label != first_label:
            message = f"{label!r} is the same as {first_label!r}, and runs as that."
            warnings.warn(message, QkmWarning, stacklevel=4)


def _check_keys(spec: Spec) -> None:
    if not isinstance(spec, Mapping):
        raise InputError(f"A study is a dict or a TOML file's path; got {type(spec).__name__}.")
    known = [*_OTHER_KEYS, *_GRID]
    for key in spec:
        if key not in known:
            hint = " Did you mean 'k'?" if "cluster" in key else suggestion(key, known)
            raise InputError(
                f"The study has an unknown key {key!r}.{hint} The keys are {', '.join(known)}."
            )
    if "data" not in spec:
        raise InputError('The study names no data. Add, for instance, data = ["iris"].')
    for switch in ("paper", "standardize", "drop_missing", "keep_totals"):
        check_choice(switch, spec.get(switch, False), (True, False))


def _listed(spec: Spec, key: str, default: Any) -> list[Any]:
    value = spec.get(key, default)
    if key in ("comparator", "backend"):
        value = labelled(value)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not values and key != "baselines":
        raise InputError(f"The study's {key} is an empty list. Give a value, or leave it out.")
    return [value.item() if hasattr(value, "item") else value for value in values]


def _seeds(given: Any) -> list[int]:
    if not isinstance(given, list | tuple | range):
        check_integer("seeds, as a count,", given, 1, _MAX_CELLS)
        return list(range(given))
    seeds = _listed({"seeds": given}, "seeds", None)
    for seed in seeds:
        check_integer("Each of seeds", seed, 0, 2**32 - 1)
    return seeds


def _methods(spec: Spec, begun: Conventions) -> Iterator[Row]:
    defaults = _GRID | (PAPER if spec.get("paper") else {})
    axes = {name: _listed(spec, name, default) for name, default in defaults.items()}
    for name in ("noise", "noise_scale"):
        if not any(map(_takes_noise, axes["backend"])) and axes[name] != [_GRID[name]]:
            raise InputError(f'{name} needs a fake backend. Add, say, backend = "fake_kingston".')
    papers = spec.get("paper") or any(name in spec for name in MEANS_ONE_TO_ONE)
    longest = 0
    for values in itertools.product(*axes.values()):
        factors = dict(zip(axes, values, strict=True))
        if factors["variant"] == "auto":
            usual = auto_variant(factors["comparator"])
            factors["variant"] = "1:1" if papers or begun.auto_variant == "1:1" else usual
        usual_limit = begun.max_iter or usual_max_iter(factors["variant"])
        longest = max(longest, usual_limit)
        yield _quantum(
            factors | {"max_iter": usual_limit} if factors["max_iter"] == "auto" else factors
        )
    limits = [longest if limit == "auto" else limit for limit in axes["max_iter"]]
    for baseline in _listed(spec, "baselines", ["kmeans", "delta"]):
        check_choice("Each of baselines", baseline, ("kmeans", "delta"))
        deltas = _listed(spec, "delta", 0.1) if baseline == "delta" else [None]
        for delta, max_iter, tol in itertools.product(deltas, limits, axes["tol"]):
            if delta is not None:
                check_number("delta", delta, 0)
            delta = None if delta is None else float(delta)
            yield {"method": baseline, "delta": delta, "max_iter": max_iter, "tol": tol}


def _takes_noise(backend: object) -> bool:
    """Whether it is a fake backend, whose noise the keys `noise` and `noise_scale` change."""
    return backend != IDEAL and not isinstance(getattr(backend, "value", None), AerSimulator)


def _quantum(factors: Row) -> Row:
    backend = factors["backend"]
    if not isinstance(backend, Own) and is_real(backend_name(backend)):
        raise InputError(
            f"A study runs on simulators, and {backend} is not one. Use 'aer' or a fake backend; "
            "`qkm fit` runs on real devices."
        )
    check_choice("noise", factors["noise"], ("calibrated", "rough"))
    check_number("noise_scale", factors["noise_scale"], 0)
    check_choice("tiling", factors["tiling"], ("auto", True, False))
    factors |= {"noise_scale": float(factors["noise_scale"]), "tiling": bool(factors["tiling"])}
    if factors["backend"] == IDEAL:
        factors |= {"tiling": None, "tile_gap": None}
    if not _takes_noise(backend):
        factors |= {"noise": None, "noise_scale": None}
    if factors["variant"] not in PAPER_VARIANTS:
        factors |= dict.fromkeys(PAPER_ONLY)
    # TOML has no null, so "auto" stands for the default in a list of block sizes.
    if factors["variant"] != "M:k" or factors["block_size"] == "auto":
        factors["block_size"] = None
    return factors | {"method": "quantum"}


def _check_cell(cell: Cell) -> None:
    check_integer("k", cell.factors["k"], 1)
    check = checked_settings if cell.factors["method"] == "quantum" else checked_loop_settings
    check(cell.model().get_params(deep=False))


def _data(spec: Spec, base: Path) -> Iterator[tuple[Data, int | None]]:
    columns = tuple(map(str, _listed(spec, "columns", None))) if "columns" in spec else None
    label = str(spec["label_column"]) if "label_column" in spec else None
    exclude = tuple(map(str, _listed(spec, "exclude", None))) if "exclude" in spec else None
    drop, fill = spec.get("drop_missing", False), spec.get("fill_missing", False)
    options = ReadOptions(
        columns,
        label,
        drop,
        exclude=exclude,
        fill_missing=fill,
        keep_totals=spec.get("keep_totals", False),
    )
    for name, source in _data_sources(spec["data"]):
        for n_records in _listed(spec, "n_records", None):
            if not isinstance(source, str | os.PathLike):
                dataset = _from_memory(name, source, spec)
            elif (text := str(source)) in BUILTIN_NAMES:
                if n_records is not None:
                    check_integer("n_records", n_records, 3)
                dataset = builtin_dataset(text, None if text in ("iris", "wine") else n_records)
            else:
                dataset = _from_file(text, base, options)
            scaled = spec.get("standardize", True)
            records = dataset.standardized()[0] if scaled else dataset.features
            yield Data(name, records, dataset.truth), dataset.n_clusters


def _data_sources(given: Any) -> list[tuple[str, Any]]:
    """Return each name, path or table that the key `data` gives, with its label in the rows."""
    if isinstance(given, Mapping):
        sources = [(str(label), source) for label, source in given.items()]
    else:
        listed = given if isinstance(given, list | tuple) and not _is_rows(given) else [given]
        sources = []
        for number, source in enumerate(listed, start=1):
            if isinstance(source, str | os.PathLike):
                sources.append((str(source), source))
            else:
                sources.append(("data" if len(listed) == 1 else f"data {number}", source))
    if not sources:
        raise InputError("The study's data is an empty list. Name a data set or a file.")
    return sources


def _is_rows(values: list[Any] | tuple[Any, ...]) -> bool:
    """Return whether a list is one table, given row by row, and not a list of data sets."""
    first = values[0] if values else None
    if isinstance(first, np.ndarray):
        return first.ndim == 1
    return isinstance(first, list | tuple) and all(isinstance(cell, Number) for cell in first)


def _from_memory(name: str, table: Any, spec: Spec) -> Dataset:
    """Return an array or a data frame as a data set, checked as an estimator checks its `X`."""
    try:
        records = checked_records(QKMeans(), table, reset=True)
    except InputError as error:
        cause = str(error).splitlines()[0].rstrip(":.")
        raise InputError(
            f"{_DATA_TAKES}. {name!r}, of type {type(table).__name__}, is none of these: {cause}."
        ) from error
    if file_keys := [key for key in _FILE_KEYS if spec.get(key, False) is not False]:
        raise InputError(
            f"The study's {file_keys[0]} applies to files, and {name!r} is a table in memory. "
            "Choose its columns and treat its gaps yourself, or save it as a file."
        )
    # A copy, so that the caller cannot change the records of cells that have not run yet.
    return Dataset(name, records.copy(), tuple(map(str, range(records.shape[1]))))


def _from_file(name: str, base: Path, options: ReadOptions) -> Dataset:
    path = base / name
    try:
        exists = path.exists()
    except OSError:  # The name is too long to be a file's.
        exists = False
    if not exists:
        raise InputError(
            f"The study's data {name!r} is no built-in set, and there is no file {path}."
            + (suggestion(name, BUILTIN_NAMES) or f" {_DATA_TAKES}.")
        )
    return load_dataset(str(path.absolute()), options)
