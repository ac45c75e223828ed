"""The algorithm's settings, checked once and then frozen."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.circuits.catalogue import BUILT_IN, DEFAULT
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.shape import Encoding
from qkm_runtime.clustering.strategy import Goal
from qkm_runtime.errors import InputError
from qkm_runtime.utils.checks import check_choice, check_integer, check_number

Variant = Literal["1:1", "1:k", "M:k", "1:2"]
PAPER_VARIANTS: tuple[Variant, ...] = ("1:1", "1:k", "M:k")
VARIANTS: tuple[Variant, ...] = (*PAPER_VARIANTS, "1:2")
# The defaults of the settings that only the paper's variants have.
PAPER_ONLY: dict[str, Any] = {
    "encoding": "direct",
    "embedding": "isp",
    "rule": "euclidean",
    "shots": "auto",
}
# Setting any of these makes variant="auto" mean 1:1.
SELECTS_ONE_TO_ONE: dict[str, Any] = {**PAPER_ONLY, "probes": "auto"}
# What `QKMeans.paper` sets.
PAPER: dict[str, Any] = {"encoding": "ffqram", "rule": "paper", "shots": "paper", "max_iter": 5}

UPDATES = ("mean", "median", "spherical")
# What the settings call a custom comparator, or a function given as `update`.
CUSTOM = "own"
MISSING_UPDATE = (
    "The fit used an update of your own, whose code a run's folder does not hold. Run the script "
    "that made it, or give it again with set_params(update=...)."
)
MAX_CLUSTERS = 256
# Past this, squared distances overflow.
LARGEST_VALUE = 1e150
_MAX_SHOTS = 10**9
_MAX_STARTS = 100
# Below this, the errors that probes leave uncorrected decide the labels, and shots would not help.
_MIN_LABEL_ERROR = 1e-4
_MAX_LABEL_ERROR = 0.5
# For max_iter="auto". 1:2 stops by a rule and has its own limit on shots, so it has scikit-learn's.
_PAPER_VARIANT_MAX_ITER = 20
_MARGINS_MAX_ITER = 300

Init = str | list[list[float]]


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters of the same names, as plain JSON values.

    "auto" has been resolved in `variant`, `n_init`, `max_iter` and `split_merge`. A function given
    as `init` is "callable", and a custom comparator or update is "own". Runs store these fields by
    name.
    """

    n_clusters: int
    variant: Variant
    encoding: Encoding
    embedding: Literal["isp", "l2"]
    rule: Literal["euclidean", "paper"]
    shots: Literal["auto", "paper"] | int
    probes: Literal["auto"] | bool
    block_size: int | None
    init: Init
    max_iter: int
    tol: float
    random_state: int | None
    n_init: int = 1
    comparator: str = DEFAULT
    split_merge: bool = False
    label_error: float | None = None
    target_qpu_seconds: float | None = None
    update: str = "mean"

    @property
    def goal(self) -> Goal:
        """Return the settings that say how far the fit goes."""
        return Goal(self.label_error, self.target_qpu_seconds)

    @property
    def built_in(self) -> BuiltIn | None:
        """Return the built-in comparator that is named, or None for a custom one."""
        return BUILT_IN.get(self.comparator)

    @property
    def uses_margins(self) -> bool:
        """Return whether the variant is 1:2, and not one of the paper's."""
        return self.variant not in PAPER_VARIANTS

    @property
    def both_branches(self) -> bool:
        """Return whether shots with the ancilla at 1 count. The paper's 1:k and M:k drop them."""
        return self.rule == "euclidean" or self.variant in ("1:1", "1:2")


def checked_settings(params: Mapping[str, Any]) -> Settings:
    """Check an estimator's parameters, resolve those left at "auto", and return them as settings.

    Raises:
        InputError: A value is not allowed, or does not go with another.
    """
    values = {field.name: params[field.name] for field in fields(Settings)}
    max_iter_is_auto = _is_auto(values["max_iter"])
    if max_iter_is_auto:
        # A stand-in for the checks, until the variant is known.
        values["max_iter"] = 1
    values |= checked_loop_settings(values)
    _check_measurement_settings(values)
    values["comparator"] = _comparator_name(values["comparator"])
    values["update"] = update_name(values["update"])
    values["variant"] = _resolve_variant(values)
    values["n_init"] = _resolve_n_init(values)
    values["split_merge"] = _resolve_split_merge(values)
    _check_goal(values)
    if max_iter_is_auto:
        values["max_iter"] = default_max_iter(values["variant"])

    settings = Settings(**{name: _to_python(value) for name, value in values.items()})
    if settings.probes is True and not settings.both_branches:
        raise InputError(
            f"probes=True needs both ancilla branches, which rule='paper' drops in "
            f"{settings.variant}. Use rule='euclidean'."
        )
    check_comparator(settings)
    return settings


def checked_loop_settings(params: Mapping[str, Any]) -> dict[str, Any]:
    """Check the parameters that every k-means has, and return `init`, `tol` and `random_state`.

    They are returned as JSON values, so a generator given as `random_state` becomes None.
    """
    check_integer("n_clusters", params["n_clusters"], 1, MAX_CLUSTERS)
    check_integer("max_iter", params["max_iter"], 1)
    check_number("tol", params["tol"], 0)
    seed = checked_seed(params["random_state"])
    return {
        "init": "callable" if callable(params["init"]) else checked_init(params["init"]),
        "tol": float(params["tol"]),
        "random_state": seed,
    }


def checked_seed(random_state: Any) -> int | None:
    """Check a `random_state`, and return it if it is a number, and otherwise None."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator | None):
        return None
    check_integer("random_state", random_state, 0, 2**32 - 1)
    return int(random_state)


def checked_init(init: Any) -> Init:
    """Check the name of a start, or a table of centroids, and return it as a JSON value."""
    if isinstance(init, str):
        check_choice("init", init, ("k-means++", "random", "measured"))
        return init
    message = (
        "init must be 'k-means++', 'random', 'measured', a function or a table of finite centroids."
    )
    try:
        centroids = np.asarray(init, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(message) from None
    if centroids.ndim != 2 or not (np.abs(centroids) <= LARGEST_VALUE).all():
        raise InputError(message)
    return [list(row) for row in centroids.tolist()]


def update_name(update: object) -> str:
    """Check the parameter `update`, and return what the settings call it."""
    if callable(update):
        return CUSTOM
    if isinstance(update, str) and update == CUSTOM:
        # A model that was loaded from a folder has this value.
        raise InputError(MISSING_UPDATE)
    check_choice("update, if not a function,", update, UPDATES)
    return str(update)


def check_split_merge_is_sound(update: str) -> None:
    """Refuse split-and-merge moves for any update but the mean."""
    if update != "mean":
        name = "a function as update" if update == CUSTOM else f"update={update!r}"
        raise InputError(
            f"split_merge=True does not go with {name}: the moves are judged by the SSE about the "
            "clusters' means. Leave it out, and use n_init for better optima."
        )


def check_comparator(settings: Settings) -> None:
    """Refuse a setting that the comparator has no circuit or no reading for."""
    built_in = settings.built_in
    unsupported = []
    if built_in is None:
        for name in ("embedding", "rule"):
            if getattr(settings, name) != PAPER_ONLY[name]:
                unsupported.append(name)
        if settings.probes is True:
            unsupported.append("probes")
    if built_in is None or not built_in.indexed:
        if settings.variant not in ("1:1", auto_variant(settings.comparator)):
            unsupported.append("variant")
        if settings.encoding != "direct":
            unsupported.append("encoding")
    if unsupported:
        name = unsupported[0]
        comparator = f"comparator={settings.comparator!r}" if built_in else "a custom comparator"
        raise InputError(
            f"{name}={getattr(settings, name)!r} does not go with {comparator}. Leave it out."
        )


def auto_variant(comparator: object) -> Variant:
    """Return 1:2 if the comparator's reading is linear in the cosine, and otherwise 1:1."""
    built_in = BUILT_IN.get(comparator) if isinstance(comparator, str) else None
    return "1:2" if built_in and built_in.is_linear else "1:1"


def default_max_iter(variant: str) -> int:
    """Return what max_iter="auto" stands for in a variant."""
    return _PAPER_VARIANT_MAX_ITER if variant in PAPER_VARIANTS else _MARGINS_MAX_ITER


def default_split_merge(values: Mapping[str, Any]) -> bool:
    """Return what split_merge="auto" stands for: on for 1:2 with means, unless a start is given.

    Args:
        values: The fields of `Settings`, with "auto" resolved in `variant`.
    """
    start_is_given = not isinstance(values["init"], str) or values["init"] == "callable"
    return (
        values["variant"] == "1:2" and values.get("update", "mean") == "mean" and not start_is_given
    )


def draw_seed(random_state: object) -> int | None:
    """Return the seed that `random_state` gives, drawing one if it is a generator."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4))
    return int(random_state) if isinstance(random_state, Integral) else None


def draw_global_seed() -> int:
    """Draw a seed from NumPy's global state, so that `numpy.random.seed` repeats a fit."""
    return int.from_bytes(np.random.bytes(4))


def _check_measurement_settings(values: Mapping[str, Any]) -> None:
    """Check the settings that say what is measured, each by itself."""
    check_choice("variant", values["variant"], ("auto", *VARIANTS))
    check_choice("encoding", values["encoding"], ("direct", "ffqram", "ffqram-literal"))
    check_choice("embedding", values["embedding"], ("isp", "l2"))
    check_choice("rule", values["rule"], ("euclidean", "paper"))
    check_choice("probes", values["probes"], ("auto", True, False))
    shots = values["shots"]
    if not isinstance(shots, str):
        check_integer("shots", shots, 1, _MAX_SHOTS)
    elif shots not in ("auto", "paper"):
        raise InputError(f"shots must be 'auto', 'paper' or a whole number; got {shots!r}.")
    if values["block_size"] is not None:
        check_integer("block_size", values["block_size"], 1)


def _comparator_name(comparator: object) -> str:
    if isinstance(comparator, Comparator | QuantumCircuit):
        return CUSTOM
    check_choice("comparator, if not a Comparator or a feature map,", comparator, (*BUILT_IN,))
    return str(comparator)


def _resolve_variant(values: Mapping[str, Any]) -> str:
    """Return the variant that runs. "auto" is 1:1 if a setting of the paper's was changed."""
    changed = [name for name, default in SELECTS_ONE_TO_ONE.items() if values[name] != default]
    if values["variant"] == "auto":
        return "1:1" if changed else auto_variant(values["comparator"])
    paper_only = [name for name in changed if name in PAPER_ONLY]
    if values["variant"] == "1:2" and paper_only:
        name = paper_only[0]
        raise InputError(
            f"{name}={values[name]!r} is a setting of the paper's variants, and 1:2 has no such "
            "choice. Leave it out, or use variant='1:1'."
        )
    return str(values["variant"])


def _resolve_n_init(values: Mapping[str, Any]) -> int:
    if _is_auto(values["n_init"]):
        return 1
    check_integer("n_init", values["n_init"], 1, _MAX_STARTS)
    # Given centroids are one start, however many are asked for.
    return int(values["n_init"]) if isinstance(values["init"], str) else 1


def _resolve_split_merge(values: Mapping[str, Any]) -> bool:
    split_merge = _to_python(values["split_merge"])
    check_choice("split_merge", split_merge, ("auto", True, False))
    if split_merge == "auto":
        return default_split_merge(values)
    if split_merge:
        _require_margins("split_merge", values)
        check_split_merge_is_sound(values["update"])
    return bool(split_merge)


def with_goal(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Return the settings with another `label_error` or `target_qpu_seconds`, which is checked."""
    _check_goal(vars(settings) | dict(changes))
    return replace(settings, **changes)


def _check_goal(values: Mapping[str, Any]) -> None:
    label_error = values["label_error"]
    if label_error is not None:
        check_number("label_error", label_error, _MIN_LABEL_ERROR)
        if label_error > _MAX_LABEL_ERROR:
            raise InputError(
                f"label_error is a share of the labels, and must be at most {_MAX_LABEL_ERROR}; "
                f"got {label_error!r}. For 1%, give 0.01."
            )
        _require_margins("label_error", values)
    target = values["target_qpu_seconds"]
    if target is not None:
        check_number("target_qpu_seconds", target, 0)


def _require_margins(name: str, values: Mapping[str, Any]) -> None:
    if values["variant"] != "1:2":
        raise InputError(
            f"{name}={values[name]!r} is a setting of the 1:2 variant, and this fit uses "
            f"{values['variant']}. Leave it out, or leave out what selects {values['variant']}: "
            "the variant, the comparator, or a setting of the paper's such as shots."
        )


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _to_python(value: object) -> Any:
    """Turn a NumPy scalar into Python's own, which JSON can hold."""
    return value.item() if isinstance(value, np.generic) else value
