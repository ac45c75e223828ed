"""From a command's flags to a problem and the place to run it."""

import csv
import json
from dataclasses import fields

import numpy as np

from qkm_runtime.cli.console import tell
from qkm_runtime.cli.flags import ProblemFlags
from qkm_runtime.clustering.settings import MEANS_ONE_TO_ONE, Settings
from qkm_runtime.data import Dataset, ReadOptions, load_dataset, standardize
from qkm_runtime.devices.backends import backend_name
from qkm_runtime.engine import EngineOptions
from qkm_runtime.errors import InputError
from qkm_runtime.reports.source import Source
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.estimator import QKMeans, problem_of
from qkm_runtime.runs.problem import Problem


def config_from(flags: ProblemFlags) -> RunConfig:
    try:
        sampler_options = json.loads(flags.sampler_options or "{}")
    except ValueError as error:
        raise InputError(f"--sampler-options must be a JSON object: {error}.") from None
    options = EngineOptions(
        mode=flags.mode,  # type: ignore[arg-type]
        instance=flags.instance,
        tiling="auto" if flags.tiling else False,
        noise=flags.noise,  # type: ignore[arg-type]
        noise_scale=flags.noise_scale,
        sampler_options=sampler_options,
    )
    return RunConfig(backend_name(flags.backend), options=options)


def dataset_from(flags: ProblemFlags) -> Dataset:
    given = {field.name: getattr(flags, field.name) for field in fields(ReadOptions)}
    if flags.columns is not None:
        names = next(csv.reader([flags.columns], skipinitialspace=True), [])
        given["columns"] = tuple(name.strip() for name in names if name.strip())
    dataset = load_dataset(flags.data, ReadOptions(**given))
    tell(*dataset.notices)
    return dataset


def problem_from(flags: ProblemFlags, dataset: Dataset) -> tuple[Problem, Source]:
    """The problem, and what turns its records back into the input's own units."""
    given = {field.name: getattr(flags, field.name) for field in fields(Settings)}
    if flags.n_clusters is None:
        if dataset.n_clusters is None:
            raise InputError("Say how many clusters to find, with -k.")
        given["n_clusters"] = dataset.n_clusters
    if flags.shots is not None and flags.shots.isdecimal():
        given["shots"] = int(flags.shots)
    if flags.variant in (None, "auto") and any(
        given[name] is not None for name in MEANS_ONE_TO_ONE
    ):
        given["variant"] = "1:1"
    make = QKMeans.paper if flags.paper else QKMeans
    model = make(**{name: value for name, value in given.items() if value is not None})

    records, width = dataset.features, len(dataset.feature_names)
    mean, scale = np.zeros(width), np.ones(width)
    if flags.standardize:
        records, mean, scale = standardize(records)
    source = Source(dataset.name, list(dataset.feature_names), mean, scale)
    return problem_of(model, records, dataset.truth), source
