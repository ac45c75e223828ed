"""The algorithm's settings, checked once and then frozen."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.circuits.catalogue import BUILT_IN, DEFAULT
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.shape import Encoding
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
MEANS_ONE_TO_ONE: dict[str, Any] = {**PAPER_ONLY, "probes": "auto"}
PAPER: dict[str, Any] = {"encoding": "ffqram", "rule": "paper", "shots": "paper", "max_iter": 5}

OWN = "own"
MAX_CLUSTERS = 256
# Past this, squared distances overflow.
LARGEST_VALUE = 1e150
_MAX_SHOTS = 10**9
_MAX_STARTS = 100
# For max_iter="auto". 1:2 stops by a rule and has its own limit on shots, so it has scikit-learn's.
_MAX_ITER, _MAX_ITER_1_TO_2 = 20, 300

Init = str | list[list[float]]


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters of the same names, as plain JSON values.

    "auto" has been resolved in `variant`, `n_init` and `max_iter`. A function given as `init` is
    "callable", and a comparator that is not built in is "own".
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

    @property
    def built_in(self) -> BuiltIn | None:
        return BUILT_IN.get(self.comparator)

    @property
    def keeps_margins(self) -> bool:
        """Whether it is 1:2, and not one of the paper's variants."""
        return self.variant not in PAPER_VARIANTS

    @property
    def both_branches(self) -> bool:
        """Whether shots with the ancilla at 1 count. The paper's 1:k and M:k drop them."""
        return self.rule == "euclidean" or self.variant in ("1:1", "1:2")


def checked_settings(params: Mapping[str, Any]) -> Settings:
    given = {field.name: params[field.name] for field in fields(Settings)}
    open_ended = isinstance(given["max_iter"], str) and given["max_iter"] == "auto"
    given |= checked_loop_settings({**params, "max_iter": 1} if open_ended else params)
    check_choice("variant", given["variant"], ("auto", *VARIANTS))
    check_choice("encoding", given["encoding"], ("direct", "ffqram", "ffqram-literal"))
    check_choice("embedding", given["embedding"], ("isp", "l2"))
    check_choice("rule", given["rule"], ("euclidean", "paper"))
    check_choice("probes", given["probes"], ("auto", True, False))
    if not isinstance(given["shots"], str):
        check_integer("shots", given["shots"], 1, _MAX_SHOTS)
    elif given["shots"] not in ("auto", "paper"):
        raise InputError(
            f"shots must be 'auto', 'paper' or a whole number; got {given['shots']!r}."
        )
    if given["block_size"] is not None:
        check_integer("block_size", given["block_size"], 1)
    if isinstance(given["comparator"], Comparator | QuantumCircuit):
        given["comparator"] = OWN
    else:
        check_choice(
            "comparator, if not a Comparator or a feature map,", given["comparator"], (*BUILT_IN,)
        )
    given |= {"variant": _resolved_variant(given), "n_init": _checked_n_init(given)}
    if open_ended:
        given["max_iter"] = usual_max_iter(given["variant"])
    settings = Settings(
        **{k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}
    )
    if settings.probes is True and not settings.both_branches:
        raise InputError(
            f"probes=True needs both ancilla branches, which rule='paper' drops in "
            f"{settings.variant}. Use rule='euclidean'."
        )
    check_comparator(settings)
    return settings


def auto_variant(comparator: object) -> Variant:
    """1:2 needs a reading that is linear in the cosine."""
    built_in = BUILT_IN.get(comparator) if isinstance(comparator, str) else None
    return "1:2" if built_in and built_in.is_linear else "1:1"


def usual_max_iter(variant: str) -> int:
    return _MAX_ITER if variant in PAPER_VARIANTS else _MAX_ITER_1_TO_2


def check_comparator(settings: Settings) -> None:
    """Refuse a setting that the comparator has no circuit or no reading for."""
    built_in, unusual = settings.built_in, {}
    if built_in is None:
        unusual = {
            name: getattr(settings, name) != PAPER_ONLY[name] for name in ("embedding", "rule")
        }
        unusual["probes"] = settings.probes is True
    if not (built_in and built_in.indexed):
        variants = ("1:1", auto_variant(settings.comparator))
        unusual |= {
            "variant": settings.variant not in variants,
            "encoding": settings.encoding != "direct",
        }
    for name in filter(unusual.get, unusual):
        which = f"comparator={settings.comparator!r}" if built_in else "a comparator of your own"
        raise InputError(
            f"{name}={getattr(settings, name)!r} does not go with {which}. Leave it out."
        )


def _resolved_variant(given: Mapping[str, Any]) -> str:
    changed = [name for name, default in MEANS_ONE_TO_ONE.items() if given[name] != default]
    if given["variant"] == "auto":
        return "1:1" if changed else auto_variant(given["comparator"])
    for name in changed:
        if given["variant"] == "1:2" and name in PAPER_ONLY:
            raise InputError(
                f"{name}={given[name]!r} is a setting of the paper's variants, and 1:2 has no such "
                "choice. Leave it out, or use variant='1:1'."
            )
    return str(given["variant"])


def _checked_n_init(given: Mapping[str, Any]) -> int:
    if isinstance(given["n_init"], str) and given["n_init"] == "auto":
        return 1
    check_integer("n_init", given["n_init"], 1, _MAX_STARTS)
    # Given centroids are one start, however many are asked for.
    return int(given["n_init"]) if isinstance(given["init"], str) else 1


def checked_loop_settings(params: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that every k-means has. A generator as `random_state` counts as no seed."""
    check_integer("n_clusters", params["n_clusters"], 1, MAX_CLUSTERS)
    check_integer("max_iter", params["max_iter"], 1)
    check_number("tol", params["tol"], 0)
    seed = params["random_state"]
    if not isinstance(seed, np.random.RandomState | np.random.Generator | None):
        check_integer("random_state", seed, 0, 2**32 - 1)
    return {
        "init": "callable" if callable(params["init"]) else checked_init(params["init"]),
        "tol": float(params["tol"]),
        "random_state": int(seed) if isinstance(seed, Integral) else None,
    }


def drawn_seed(random_state: object) -> int | None:
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4))
    return int(random_state) if isinstance(random_state, Integral) else None


def global_seed() -> int:
    """For a fit that was given none, so that `numpy.random.seed` repeats it."""
    return int.from_bytes(np.random.bytes(4))


def checked_init(init: Any) -> Init:
    if isinstance(init, str):
        check_choice("init", init, ("k-means++", "random", "measured"))
        return init
    problem = InputError(
        "init must be 'k-means++', 'random', 'measured', a function or a table of finite centroids."
    )
    try:
        centroids = np.asarray(init, dtype=np.float64)
    except (TypeError, ValueError):
        raise problem from None
    if centroids.ndim != 2 or not (np.abs(centroids) <= LARGEST_VALUE).all():
        raise problem
    return [list(row) for row in centroids.tolist()]
