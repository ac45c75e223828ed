"""One run of a study. A cell carries its data, so that any machine can run it."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from threadpoolctl import threadpool_limits

from qkm_runtime.circuits.catalogue import DEFAULT
from qkm_runtime.clustering.space import fingerprint
from qkm_runtime.engine import EngineOptions, library_versions
from qkm_runtime.errors import QkmError, QkmWarning
from qkm_runtime.reports.study_rows import COLUMNS, Row
from qkm_runtime.runs.delta import DeltaKMeans
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.studies.own import Own
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest

Outcome = dict[str, Any]

_OPTIONS = ("noise", "noise_scale", "tiling", "rep_delay", "tile_gap")
_LATER_DEFAULTS = {
    "noise": "calibrated",
    "rep_delay": "auto",
    "tile_gap": "auto",
    "comparator": DEFAULT,
}
_PARAMETERS = (
    "variant",
    "encoding",
    "embedding",
    "rule",
    "shots",
    "probes",
    "block_size",
    "backend",
    "comparator",
)


@dataclass(frozen=True, eq=False)
class Data:
    """A study's records, as they are clustered, and their true classes if any."""

    name: str
    records: Floats
    truth: tuple[str, ...] | None

    @cached_property
    def key(self) -> str:
        return digest(fingerprint(self.records), self.truth)


@dataclass(frozen=True, eq=False)
class Cell:
    """`factors` has a value, or None where it does not apply, for each factor and the seed.

    For a factor in `own`, that is a label.
    """

    factors: Row
    data: Data
    own: dict[str, Own] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        # A newer factor is left out at its default, so that stored cells keep their keys.
        given = {k: v for k, v in self.factors.items() if v not in (None, _LATER_DEFAULTS.get(k))}
        given |= {name: own.content(self.data.records) for name, own in self.own.items()}
        return digest(given, self.data.key)

    @property
    def effort(self) -> tuple[bool, bool, int]:
        """A rough sort key for the time that it takes. 1:k and M:k have the widest circuits."""
        factors = self.factors
        return (
            factors["method"] == "quantum",
            factors["variant"] in ("1:k", "M:k"),
            self.data.records.size * factors["k"],
        )

    def model(self) -> QKMeans | DeltaKMeans:
        factors = self.factors
        shared = {
            "n_clusters": factors["k"],
            "max_iter": factors["max_iter"],
            "tol": factors["tol"],
            "random_state": factors["seed"],
        }
        if factors["method"] != "quantum":
            return DeltaKMeans(delta=factors["delta"] or 0.0, **shared)
        given = {name: factors[name] for name in _OPTIONS}
        options = EngineOptions(**{k: v for k, v in given.items() if v is not None})
        own = {name: factors[name] for name in _PARAMETERS if factors[name] is not None}
        own |= {name: each.value for name, each in self.own.items()}
        return QKMeans(**shared, **own, engine_options=options)


def run_cell(cell: Cell) -> Outcome:
    """Never raises: a failure is an outcome."""
    try:
        # One thread gives the same sums on any machine. The summary keeps our warnings.
        with threadpool_limits(1, "blas"), warnings.catch_warnings():
            warnings.simplefilter("ignore", QkmWarning)
            summary = cell.model().fit(cell.data.records, cell.data.truth).summary()
    except Exception as error:
        return failure(error)
    return {"status": "done", "summary": summary, "versions": library_versions()}


def failure(error: BaseException) -> Outcome:
    reason = str(error) if isinstance(error, QkmError) else f"{type(error).__name__}: {error}"
    return {"status": "failed", "reason": reason}


def tidy_row(key: str, factors: Row, outcome: Outcome | None) -> Row:
    outcome = outcome or {"status": "missing"}
    summary = outcome.get("summary", {})
    known = {
        **summary,
        **summary.get("usage", {}),
        **summary.get("circuit", {}),
        **factors,
        "status": outcome["status"],
        "note": outcome.get("reason") or " ".join(summary.get("warnings", {}).values()) or None,
        "cell": key,
    }
    if ledger := summary.get("ledger"):
        known |= {"samples": ledger["total"], "kept_share": ledger["kept"] / ledger["total"]}
    return {column: known.get(column) for column in COLUMNS}
