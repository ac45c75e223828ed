"""List a study's *methods*: each combination of the estimator's settings, and the baselines."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

from qkm_runtime.clustering.settings import (
    PAPER,
    PAPER_ONLY,
    PAPER_VARIANTS,
    SELECTS_ONE_TO_ONE,
    auto_variant,
    default_max_iter,
    default_split_merge,
)
from qkm_runtime.devices.backends import IDEAL, NOISE_KINDS, backend_name, is_real
from qkm_runtime.errors import InputError
from qkm_runtime.reports.study_rows import FACTORS, Row
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.runs.kernel.estimator import QKernelKMeans
from qkm_runtime.studies.cells import CustomFactor
from qkm_runtime.studies.values import Spec, listed_values
from qkm_runtime.utils.checks import check_choice, check_integer, check_number

_ESTIMATOR_DEFAULTS = QKMeans().get_params()
# The keys whose product gives the quantum methods, each with its default.
METHOD_DEFAULTS: dict[str, Any] = {
    **{name: _ESTIMATOR_DEFAULTS[name] for name in FACTORS if name in _ESTIMATOR_DEFAULTS},
    "noise": "calibrated",
    "noise_scale": 1.0,
    "tiling": True,
    "rep_delay": "auto",
    "tile_gap": "auto",
}
# The default of these keys is None. TOML has no null, so "auto" stands for it in a list.
OPTIONAL_KEYS = ("block_size", "label_error", "target_qpu_seconds")
# The keys that say where circuits run, for either quantum estimator.
_DEVICE_KEYS = ("backend", "noise", "noise_scale", "tiling", "rep_delay", "tile_gap")
# The keys of the classical part of a fit, which a baseline shares with the fits beside it.
_LOOP_KEYS = ("max_iter", "tol", "init", "n_init", "update", "split_merge")


@dataclass(frozen=True)
class AutoValues:
    """What "auto" stands for in a study. That stays as in the release that began the study.

    Attributes:
        variant: The variant, where no other setting selects one.
        max_iter: The number of iterations, if it is the same for every variant.
        split_merge: Whether the fits that can make split-and-merge moves do so.
    """

    variant: str = "1:2"
    max_iter: int | None = None
    split_merge: bool = True


def list_methods(spec: Spec, auto: AutoValues) -> Iterator[Row]:
    """Yield the factors of each quantum method, and then those of each baseline."""
    defaults = METHOD_DEFAULTS | PAPER if spec.get("paper") else METHOD_DEFAULTS
    axes = {name: listed_values(spec, name, default) for name, default in defaults.items()}
    if not any(map(_is_fake_backend, axes["backend"])):
        for name in ("noise", "noise_scale"):
            if axes[name] != [METHOD_DEFAULTS[name]]:
                raise InputError(
                    f'{name} needs a fake backend. Add, say, backend = "fake_kingston".'
                )

    # One of the paper's settings makes "auto" 1:1 for the whole grid, so that its runs compare.
    has_paper_setting = spec.get("paper") or any(name in spec for name in SELECTS_ONE_TO_ONE)
    auto_is_one_to_one = has_paper_setting or auto.variant == "1:1"
    # A study of feature maps has no fits of QKMeans, unless it names some to compare with.
    has_qkmeans = "feature_map" not in spec or "variant" in spec or "comparator" in spec
    # The quantum methods, by the values that the user gave for their classical part.
    by_loop: dict[str, list[Row]] = {}
    for values in itertools.product(*axes.values()):
        given = dict(zip(axes, values, strict=True))
        if given["variant"] == "auto":
            given["variant"] = "1:1" if auto_is_one_to_one else auto_variant(given["comparator"])
        method = _quantum_method(given, auto)
        by_loop.setdefault(repr([given[name] for name in _LOOP_KEYS]), []).append(method)
        if has_qkmeans:
            yield method
    if "feature_map" in spec:
        yield from _kernel_methods(spec, {name: axes[name] for name in _DEVICE_KEYS})

    loops = [_baseline_loop(methods) for methods in by_loop.values()]
    if not has_qkmeans:
        # No kernel fit makes the moves.
        loops = [loop | {"split_merge": False} for loop in loops]
    yield from _baselines(spec, loops)


def _kernel_methods(spec: Spec, device_axes: dict[str, list[Any]]) -> Iterator[Row]:
    """Yield the factors of each fit of `QKernelKMeans`."""
    defaults = QKernelKMeans().get_params()
    kernel_axes = {
        name: listed_values(spec, name, defaults[name])
        for name in ("feature_map", "n_landmarks", "n_init")
    }
    for feature_map in kernel_axes["feature_map"]:
        if not isinstance(getattr(feature_map, "value", None), QuantumCircuit):
            raise InputError(
                "The study's feature_map takes a QuantumCircuit, a list of them or a dict of them "
                "by label, and so can be given only from Python."
            )
    axes = kernel_axes | device_axes
    for values in itertools.product(*axes.values()):
        given = dict(zip(axes, values, strict=True))
        if given["n_init"] == "auto":
            given["n_init"] = defaults["n_init"]
        yield _with_device_checked(given) | {"method": "kernel"}


def _with_device_checked(given: Row) -> Row:
    """Check the factors of the device, and return all with None for those that it lacks."""
    backend = given["backend"]
    if not isinstance(backend, CustomFactor) and is_real(backend_name(backend)):
        raise InputError(
            f"A study runs on simulators, and {backend} is not one. Use 'aer' or a fake backend; "
            "`qkm fit` runs on real devices."
        )
    check_choice("noise", given["noise"], NOISE_KINDS)
    check_number("noise_scale", given["noise_scale"], 0)
    check_choice("tiling", given["tiling"], ("auto", True, False))
    factors = given | {
        "noise_scale": float(given["noise_scale"]),
        "tiling": bool(given["tiling"]),
    }
    if backend == IDEAL:
        factors |= {"tiling": None, "tile_gap": None}
    if not _is_fake_backend(backend):
        factors |= {"noise": None, "noise_scale": None}
    return factors


def _quantum_method(given: Row, auto: AutoValues) -> Row:
    """Check the factors of a `QKMeans` fit, and return them with None where they do not apply."""
    check_choice("split_merge", given["split_merge"], ("auto", True, False))
    factors = _with_device_checked(given) | {"method": "quantum"}
    if factors["variant"] in PAPER_VARIANTS:
        factors |= {"split_merge": None, "label_error": None}
    else:
        factors |= dict.fromkeys(PAPER_ONLY)
    if factors["update"] != "mean":
        factors["split_merge"] = None
    if factors["variant"] != "M:k":
        factors["block_size"] = None
    return _with_auto_resolved(factors, auto)


def _with_auto_resolved(given: Row, auto: AutoValues) -> Row:
    """Return a method's factors with "auto" replaced, wherever the data cannot change it."""
    factors: Row = given | {name: None for name in OPTIONAL_KEYS if given[name] == "auto"}
    if factors["max_iter"] == "auto":
        factors["max_iter"] = auto.max_iter or default_max_iter(factors["variant"])
    check_integer("max_iter", factors["max_iter"], 1)
    # Given centroids are one start, however many are asked for.
    if factors["n_init"] == "auto" or isinstance(factors["init"], CustomFactor):
        factors["n_init"] = 1
    if factors["split_merge"] == "auto":
        factors["split_merge"] = auto.split_merge and default_split_merge(factors)
    if factors["target_qpu_seconds"] is not None:
        check_number("target_qpu_seconds", factors["target_qpu_seconds"], 0)
        factors["target_qpu_seconds"] = float(factors["target_qpu_seconds"])
    return factors


def _is_fake_backend(backend: object) -> bool:
    """Return whether the keys `noise` and `noise_scale` can change this backend's noise."""
    if isinstance(backend, CustomFactor):
        return not isinstance(backend.value, AerSimulator)
    return backend != IDEAL


def _baseline_loop(methods: list[Row]) -> Row:
    """Return the classical settings of the baseline that stands beside these quantum methods.

    Where "auto" means different things to them, the baseline gets the most that any of them has.
    """
    loop = {name: methods[0][name] for name in _LOOP_KEYS}
    loop["max_iter"] = max(method["max_iter"] for method in methods)
    loop["split_merge"] = any(method["split_merge"] for method in methods)
    if loop["init"] == "measured":
        # This is the same rule, on exact distances.
        loop["init"] = "k-means++"
    return loop


def _baselines(spec: Spec, loops: list[Row]) -> Iterator[Row]:
    for baseline in listed_values(spec, "baselines", ["kmeans", "delta"]):
        check_choice("Each of baselines", baseline, ("kmeans", "delta"))
        deltas = listed_values(spec, "delta", 0.1) if baseline == "delta" else [None]
        for delta, loop in itertools.product(deltas, loops):
            method = {"method": baseline, "delta": None, **loop}
            if baseline == "delta":
                check_number("delta", delta, 0)
                method["delta"] = float(delta)
            yield method
