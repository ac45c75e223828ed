"""Turn a command's flags into the problems to solve, and the backend to solve them on."""

import json
import secrets
from dataclasses import fields, replace
from typing import Any

import numpy as np

from qkm_runtime.cli.flags import ProblemFlags
from qkm_runtime.cli.reading import cluster_counts
from qkm_runtime.clustering.settings import PAPER, SELECTS_ONE_TO_ONE, Settings
from qkm_runtime.data import Dataset
from qkm_runtime.devices.backends import backend_name
from qkm_runtime.engine import EngineOptions
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.estimator import make_problem
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.source import Source


def config_from_flags(flags: ProblemFlags) -> RunConfig:
    """Return the backend and the engine's options that the flags ask for."""
    try:
        sampler_options = json.loads(flags.sampler_options or "{}")
    except ValueError as error:
        raise InputError(f"--sampler-options must be a JSON object: {error}.") from None
    options = EngineOptions(
        mode=flags.mode,  # type: ignore[arg-type]
        account=flags.account,
        instance=flags.instance,
        tiling="auto" if flags.tiling else False,
        tile_gap=_number_or_word(flags.tile_gap, int),
        rep_delay=_number_or_word(flags.rep_delay, float),
        noise=flags.noise,  # type: ignore[arg-type]
        noise_scale=flags.noise_scale,
        rehearse=flags.rehearse,
        sampler_options=sampler_options,
    )
    return RunConfig(backend_name(flags.backend), options=options)


def with_engine_options(config: RunConfig, **changes: Any) -> RunConfig:
    """Return a copy of `config` with the given engine options changed."""
    return replace(config, options=replace(config.options or EngineOptions(), **changes))


def _number_or_word(text: str, number_type: type) -> Any:
    """Return the text as a number if it is one. `EngineOptions` checks a word such as "auto"."""
    try:
        return number_type(text)
    except ValueError:
        return text


def problems_from_flags(flags: ProblemFlags, dataset: Dataset) -> tuple[list[Problem], Source]:
    """Return a problem for each k, and the `Source` that maps results to the input's units."""
    given = {field.name: getattr(flags, field.name) for field in fields(Settings)}
    if flags.shots is not None and flags.shots.isdecimal():
        given["shots"] = int(flags.shots)
    asks_for_one_to_one = any(given[name] is not None for name in SELECTS_ONE_TO_ONE)
    if flags.variant in (None, "auto") and asks_for_one_to_one:
        given["variant"] = "1:1"
    params = {name: value for name, value in given.items() if value is not None}
    if flags.paper:
        params = {"variant": "1:1"} | PAPER | params

    if flags.standardize:
        records, mean, scale = dataset.standardized()
    else:
        records = dataset.features
        mean = np.zeros(records.shape[1])
        scale = np.ones(records.shape[1])
    problems = [
        make_problem(records, dataset.truth, **(params | {"n_clusters": k}))
        for k in cluster_counts(flags, dataset)
    ]
    if len(problems) > 1 and flags.random_state is None:
        # One seed for all, so that the sweep can be repeated.
        seed = secrets.randbits(32)
        problems = [replace(problem, seed=seed) for problem in problems]
    names = list(dataset.feature_names)
    preprocessing = dataset.preprocessing or Preprocessing(names)
    return problems, Source(dataset.name, names, mean, scale, preprocessing, dataset.filled)
