"""Write the command, or the Python call, that repeats a fit."""

from typing import Any

from qkm_runtime.clustering.settings import default_max_iter, default_split_merge
from qkm_runtime.engine import EngineOptions
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.runs.kernel.estimator import QKernelKMeans
from qkm_runtime.runs.problem import KernelProblem, Problem
from qkm_runtime.runs.stored import Notes
from qkm_runtime.utils.flag_names import flag_arguments
from qkm_runtime.utils.shell import join_command

# The engine's options that can change a fit's result or its cost.
_RELEVANT_OPTIONS = (
    "mode",
    "tiling",
    "tile_gap",
    "rep_delay",
    "noise",
    "noise_scale",
    "rehearse",
    "sampler_options",
)
_FOLDER_FOR_STEPS = "repeated-run"


def repeat_command(
    problem: Problem,
    notes: Notes,
    backend: str,
    options: dict[str, Any],
    seed: int,
    payer: dict[str, str | None] | None = None,
) -> str:
    """Return the command that repeats a fit of the command line, or else the Python call.

    Parameters and engine `options` that have their default values are left out. `payer` holds the
    `account` and the `instance` to name. A report gives none, since it may be shared.

    A fit that was refined has a step for each goal that it had, all in one new folder, because a
    direct fit to its last goal would measure other circuits.
    """
    steps = [problem.with_settings(**goal._asdict()) for goal in problem.earlier_goals]
    steps.append(problem)
    folder = {"run_dir": _FOLDER_FOR_STEPS} if len(steps) > 1 else {}
    parameters_by_step = [_changed_parameters(step, backend, seed) | folder for step in steps]
    default_options = EngineOptions()
    options = {
        name: options[name]
        for name in _RELEVANT_OPTIONS
        if name in options and options[name] != getattr(default_options, name)
    }
    options |= {name: value for name, value in (payer or {}).items() if value is not None}
    k = problem.settings.n_clusters
    if notes.get("arguments") is not None:
        return " && ".join(_command(k, each | options, notes) for each in parameters_by_step)
    return "\n".join(_python_call(problem, each, options) for each in parameters_by_step)


def _changed_parameters(problem: Problem, backend: str, seed: int) -> dict[str, Any]:
    """Return the estimator's parameters that differ from their defaults, apart from k."""
    is_kernel = isinstance(problem, KernelProblem)
    defaults = (QKernelKMeans() if is_kernel else QKMeans()).get_params()
    parameters = vars(problem.settings) | {"random_state": seed, "backend": backend}
    del parameters["n_clusters"]
    if not is_kernel:
        if parameters["split_merge"] == default_split_merge(vars(problem.settings)):
            del parameters["split_merge"]
        if parameters["max_iter"] == default_max_iter(problem.settings.variant):
            del parameters["max_iter"]
    return {name: value for name, value in parameters.items() if value != defaults[name]}


def _command(k: int, parameters: dict[str, Any], notes: Notes) -> str:
    swept_ks = notes.get("sweep")
    ks = f"{min(swept_ks)}-{max(swept_ks)}" if swept_ks else str(k)
    flags = [word for name, value in parameters.items() for word in flag_arguments(name, value)]
    return join_command(["qkm", "fit", *notes["arguments"], "-k", ks, *flags])


def _python_call(problem: Problem, parameters: dict[str, Any], options: dict[str, Any]) -> str:
    estimator = "QKMeans"
    arguments = [str(problem.settings.n_clusters)]
    if isinstance(problem, KernelProblem):
        estimator = "QKernelKMeans"
        arguments.append("feature_map")
    arguments += [f"{name}={_as_source(value)}" for name, value in parameters.items()]
    if options:
        keywords = ", ".join(f"{name}={value!r}" for name, value in options.items())
        arguments.append(f"engine_options=EngineOptions({keywords})")
    fit_arguments = "X" if problem.weights is None else "X, sample_weight=weights"
    return f"{estimator}({', '.join(arguments)}).fit({fit_arguments})"


def _as_source(value: Any) -> str:
    """Return a value as Python, or "..." for centroids, a function or a custom comparator."""
    return "..." if isinstance(value, list) or value in ("callable", "own") else repr(value)
