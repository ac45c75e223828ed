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
from qkm_runtime.reports.reliability import is_reliable
from qkm_runtime.reports.study_rows import COLUMNS, Row
from qkm_runtime.runs.delta import DeltaKMeans
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.studies.own import Own
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, same_values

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

    For a factor in `own`, that is a label. `angles` are those that a custom comparator gave for
    fixed pairs of records when the cell was made. `name_is_taken` says that another cell of the
    study has the same rounded hash and other input.
    """

    factors: Row
    data: Data
    own: dict[str, Own] = field(default_factory=dict)
    angles: Floats | None = None
    name_is_taken: bool = False

    @cached_property
    def key(self) -> str:
        # A newer factor is left out at its default, so that stored cells keep their keys.
        given = {k: v for k, v in self.factors.items() if v not in (None, _LATER_DEFAULTS.get(k))}
        given |= {name: own.content(self.data.records) for name, own in self.own.items()}
        if self.name_is_taken:
            return digest(given, self.data.key, *self.inputs.values())
        return digest(given, self.data.key)

    @property
    def inputs(self) -> dict[str, Floats]:
        """Return the arrays that the key rounds, and that must be compared before any reuse."""
        if self.angles is None:
            return {"records": self.data.records}
        return {"records": self.data.records, "angles": self.angles}

    def has_same_inputs(self, other: "Cell") -> bool:
        """Return whether both cells have the same records and comparator angles."""
        same_records = same_values(self.data.records, other.data.records)
        return same_records and same_values(self.angles, other.angles)

    def check_comparator(self) -> None:
        """Raise unless a custom comparator behaves here as it did when the cell was made.

        A function of a module is pickled by name, so a worker imports that module afresh.
        """
        if self.angles is None:
            return
        if not same_values(self.angles, self.own["comparator"].angles(self.data.records)):
            raise QkmError(
                f"The function of the comparator {self.factors['comparator']!r} gives other angles "
                "in the process that runs it than it gave when the study started. It may read a "
                "global that your script changed, or come from another version of its module. "
                "Bind such values with functools.partial, or run with workers=1."
            )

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
            cell.check_comparator()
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
        "reliable": is_reliable(summary) if summary else None,
    }
    if ledger := summary.get("ledger"):
        known |= {"samples": ledger["total"], "kept_share": ledger["kept"] / ledger["total"]}
    return {column: known.get(column) for column in COLUMNS}
