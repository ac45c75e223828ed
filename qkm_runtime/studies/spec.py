"""Turn a study's description, its *spec*, into cells, refusing every mistake before any work.

The cells are the product of four axes: the data sets, the values of k, the methods and the seeds.
A *method* is one combination of the estimator's settings, or a classical baseline.
"""

import itertools
import math
import os
import tomllib
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qkm_runtime.clustering.settings import PAPER_ONLY, checked_loop_settings, checked_settings
from qkm_runtime.errors import InputError, QkmWarning, did_you_mean
from qkm_runtime.reports.study_rows import BASELINES, FACTORS, Row
from qkm_runtime.runs.kernel.estimator import checked_kernel_settings
from qkm_runtime.studies.cells import Cell, CustomFactor, StudyData
from qkm_runtime.studies.data_sets import READING_KEYS, load_data_sets, unused_data_keys
from qkm_runtime.studies.methods import METHOD_DEFAULTS, OPTIONAL_KEYS, AutoValues, list_methods
from qkm_runtime.studies.values import OBJECT_KEYS, Spec, listed_values
from qkm_runtime.utils.checks import check_choice, check_integer

_STUDY_KEYS = ("data", "n_records", "k", "seeds", "baselines", "delta", "paper", "standardize")
_MAX_CELLS = 200_000
# The runs that a factor applies to, if that is not all of them.
_APPLIES_TO = {
    **dict.fromkeys(PAPER_ONLY, "the paper's variants, 1:1, 1:k and M:k"),
    "split_merge": "the 1:2 variant, with update='mean'",
    "label_error": "the 1:2 variant",
    "block_size": "the M:k variant",
    "delta": "the baseline 'delta'",
    "n_landmarks": "a feature_map",
    "n_init": "starts that are chosen by name",
    "noise": "a noise_scale above 0",
    "tiling": "backends other than 'aer'",
    "tile_gap": "tiled runs, on backends other than 'aer'",
}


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
    spec: Spec, data_folder: Path = Path(), auto: AutoValues | None = None
) -> list[Cell]:
    """Return the cells of a study. Runs that would be the same appear once.

    Args:
        spec: The study's keys and their values.
        data_folder: The folder that relative paths start from.
        auto: What "auto" stands for, if an earlier release began the study.

    Raises:
        InputError: A key is unknown, a value is bad, or the grid is too large.
    """
    _check_keys(spec)
    seeds = _seeds(spec.get("seeds", 10))
    methods = list(itertools.islice(list_methods(spec, auto or AutoValues()), _MAX_CELLS + 1))
    cells: dict[str, Cell] = {}
    for data, default_k in load_data_sets(spec, data_folder):
        if spec.get("k", default_k) is None:
            raise InputError(f"The study needs k, the number of clusters, for {data.name}.")
        axes = (listed_values(spec, "k", default_k), methods, seeds)
        if len(cells) + math.prod(map(len, axes)) > _MAX_CELLS:
            raise InputError(f"The study has more than {_MAX_CELLS:,} runs. Narrow its grid.")
        samples = _sample_functions(methods, data)
        for k, method, seed in itertools.product(*axes):
            cell = _make_cell(data, k, method, seed, samples)
            if seed == seeds[0]:
                _check_cell(cell)
            _add_cell(cells, cell)
    return list(cells.values())


def _sample_functions(methods: list[Row], data: StudyData) -> dict[CustomFactor, Any]:
    """Sample each custom comparator and update once, for all the cells of a data set to share."""
    samplers = {"comparator": CustomFactor.sample_angles, "update": CustomFactor.sample_centres}
    samples = {}
    for method in methods:
        for name, sample in samplers.items():
            value = method.get(name)
            if isinstance(value, CustomFactor) and value not in samples:
                samples[value] = sample(value, data.records)
    return samples


def _make_cell(
    data: StudyData, k: int, method: Row, seed: int, samples: dict[CustomFactor, Any]
) -> Cell:
    custom = {name: value for name, value in method.items() if isinstance(value, CustomFactor)}
    factors = dict.fromkeys(FACTORS) | method
    factors |= {name: value.label for name, value in custom.items()}
    factors |= {"data": data.name, "n_records": len(data.records), "k": k, "seed": seed}
    sampled = {name: samples.get(value) for name, value in custom.items()}
    return Cell(factors, data, custom, sampled.get("comparator"), sampled.get("update"))


def _check_cell(cell: Cell) -> None:
    """Apply the estimator's own checks of its parameters now, and not when the cell runs."""
    check_integer("k", cell.factors["k"], 1)
    checks: dict[str, Callable[[Row], object]] = {
        "quantum": checked_settings,
        "kernel": checked_kernel_settings,
    }
    check = checks.get(cell.factors["method"], checked_loop_settings)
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


def unused_factor_warnings(spec: Spec, cells: Sequence[Cell]) -> list[str]:
    """Return a warning for each factor that the user listed, and that changes none of the cells."""
    unused = unused_data_keys(spec)
    messages = []
    for key in spec:
        if key not in (*METHOD_DEFAULTS, "delta", "n_landmarks") or key in OBJECT_KEYS:
            continue
        listed = set(listed_values(spec, key))
        if key in OPTIONAL_KEYS:
            listed -= {"auto", None}
        used = {cell.factors[key] for cell in cells if _has_effect(key, cell)}
        if not used and listed - {METHOD_DEFAULTS.get(key)}:
            unused[key] = _APPLIES_TO.get(key, "fits of QKMeans")
        elif 0 < len(used) < len(listed):
            messages.append(
                f"Some values of the study's {key} stand for the same setting, so its "
                f"{len(listed)} values run as {len(used)}: {', '.join(sorted(map(repr, used)))}."
            )
    for key, applies_to in unused.items():
        messages.append(
            f"The study's {key} changes nothing, since it applies only to {applies_to}."
        )
    return messages


def _has_effect(key: str, cell: Cell) -> bool:
    """Return whether another value of this factor could change the cell's result."""
    factors = cell.factors
    # A baseline only follows the quantum fits in this.
    if key == "split_merge" and factors["method"] in BASELINES:
        return False
    if key == "noise" and factors["noise_scale"] == 0:
        return False
    if key == "tile_gap" and not factors["tiling"]:
        return False
    if key == "n_init" and "init" in cell.custom:
        return False
    return factors[key] is not None


def _check_keys(spec: Spec) -> None:
    if not isinstance(spec, Mapping):
        raise InputError(f"A study is a dict or a TOML file's path; got {type(spec).__name__}.")
    known = [*_STUDY_KEYS, *READING_KEYS, *METHOD_DEFAULTS, "feature_map", "n_landmarks"]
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


def _seeds(given: Any) -> list[int]:
    """Return the seeds, from their count or their list."""
    if not isinstance(given, list | tuple | range | np.ndarray):
        check_integer("seeds, as a count,", given, 1, _MAX_CELLS)
        return list(range(given))
    seeds = listed_values({"seeds": given}, "seeds")
    for seed in seeds:
        check_integer("Each of seeds", seed, 0, 2**32 - 1)
    return seeds
