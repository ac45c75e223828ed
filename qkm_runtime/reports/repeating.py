"""The command, or the Python call, that repeats a fit."""

import shlex
from typing import Any

from qkm_runtime.clustering.settings import usual_max_iter
from qkm_runtime.engine import EngineOptions
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import Notes
from qkm_runtime.utils.flag_names import flag_words

_OPTIONS = (
    "mode",
    "tiling",
    "tile_gap",
    "rep_delay",
    "noise",
    "noise_scale",
    "rehearse",
    "sampler_options",
)


def to_repeat(
    problem: Problem, notes: Notes, backend: str, options: dict[str, Any], seed: int
) -> str:
    """A command if the command line made the fit, and else Python. Defaults are left out."""
    defaults, usual = QKMeans().get_params(), EngineOptions()
    settings = vars(problem.settings) | {"random_state": seed, "backend": backend}
    settings = {name: value for name, value in settings.items() if value != defaults[name]}
    if settings.get("max_iter") == usual_max_iter(problem.settings.variant):
        del settings["max_iter"]
    k = settings.pop("n_clusters", defaults["n_clusters"])
    options = {
        n: options[n] for n in _OPTIONS if options.get(n, getattr(usual, n)) != getattr(usual, n)
    }
    if (arguments := notes.get("arguments")) is not None:
        flags = [word for item in (settings | options).items() for word in flag_words(*item)]
        ks = f"{min(swept)}-{max(swept)}" if (swept := notes.get("sweep")) else str(k)
        return shlex.join(["qkm", "fit", *arguments, "-k", ks, *flags])
    given = [str(k), *(f"{name}={_short(value)}" for name, value in settings.items())]
    if options:
        listed = ", ".join(f"{name}={value!r}" for name, value in options.items())
        given.append(f"engine_options=EngineOptions({listed})")
    weights = ", sample_weight=weights" * (problem.weights is not None)
    return f"QKMeans({', '.join(given)}).fit(X{weights})"


def _short(value: Any) -> str:
    return "..." if isinstance(value, list) or value in ("callable", "own") else repr(value)
