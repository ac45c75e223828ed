"""The algorithm's settings, checked once and then frozen."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal

import numpy as np

from qkm_runtime._checks import check_choice, check_integer, check_number
from qkm_runtime.circuits.shape import Encoding
from qkm_runtime.errors import InputError

Variant = Literal["1:1", "1:k", "M:k"]
VARIANTS: tuple[Variant, ...] = ("1:1", "1:k", "M:k")
PAPER: dict[str, Any] = {"encoding": "ffqram", "rule": "paper", "shots": "paper", "max_iter": 5}

MAX_CLUSTERS = 256
# Past this, squared distances overflow.
LARGEST_VALUE = 1e150
_MAX_SHOTS = 10**9

Init = str | list[list[float]]


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters of the same names, as plain JSON values."""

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

    @property
    def both_branches(self) -> bool:
        """Whether shots with the ancilla at 1 count. The paper's 1:k and M:k drop them."""
        return self.rule == "euclidean" or self.variant == "1:1"


def checked_settings(params: Mapping[str, Any]) -> Settings:
    given = {field.name: params[field.name] for field in fields(Settings)}
    given |= checked_loop_settings(params)
    check_choice("variant", given["variant"], VARIANTS)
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
    settings = Settings(
        **{k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}
    )
    if settings.probes is True and not settings.both_branches:
        raise InputError(
            f"probes=True needs both ancilla branches, which rule='paper' drops in "
            f"{settings.variant}. Use rule='euclidean'."
        )
    return settings


def checked_loop_settings(params: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that every k-means has. A generator as `random_state` counts as no seed."""
    check_integer("n_clusters", params["n_clusters"], 1, MAX_CLUSTERS)
    check_integer("max_iter", params["max_iter"], 1)
    check_number("tol", params["tol"], 0)
    seed = params["random_state"]
    if not isinstance(seed, np.random.RandomState | np.random.Generator | None):
        check_integer("random_state", seed, 0, 2**32 - 1)
    return {
        "init": _checked_init(params["init"]),
        "tol": float(params["tol"]),
        "random_state": int(seed) if isinstance(seed, Integral) else None,
    }


def drawn_seed(random_state: object) -> int | None:
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4))
    return int(random_state) if isinstance(random_state, Integral) else None


def _checked_init(init: Any) -> Init:
    if isinstance(init, str):
        check_choice("init", init, ("k-means++", "random"))
        return init
    problem = InputError("init must be 'k-means++', 'random', or a table of finite centroids.")
    try:
        centroids = np.asarray(init, dtype=np.float64)
    except (TypeError, ValueError):
        raise problem from None
    if centroids.ndim != 2 or not (np.abs(centroids) <= LARGEST_VALUE).all():
        raise problem
    return [list(row) for row in centroids.tolist()]
