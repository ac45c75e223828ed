"""Describe and run one *cell*: a single fit in a study's grid.

A *factor* is a setting that a study can vary, such as `k` or `backend`. A cell has one value of
each factor and a seed. It carries its data too, so that any machine can run it.
"""

import warnings
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from qkm_runtime.circuits.catalogue import DEFAULT
from qkm_runtime.clustering.metrics import count_correct_labels
from qkm_runtime.clustering.settings import checked_init, update_name
from qkm_runtime.clustering.space import Frame, fingerprint
from qkm_runtime.devices.backends import backend_name, is_real, simulated_device
from qkm_runtime.engine import EngineOptions, library_versions, noise_name
from qkm_runtime.errors import InputError, QkmError, QkmWarning
from qkm_runtime.reports.reliability import is_reliable
from qkm_runtime.reports.study_rows import BASELINES, COLUMNS, Row
from qkm_runtime.runs.comparing import (
    as_custom_comparator,
    comparator_behaviour,
    hash_comparator,
    update_behaviour,
)
from qkm_runtime.runs.delta import DeltaKMeans
from qkm_runtime.runs.estimator import QKMeans
from qkm_runtime.runs.kernel.estimator import QKernelKMeans
from qkm_runtime.runs.validation import true_classes
from qkm_runtime.runs.wording import adjusted_rand_index
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import digest, same_angles, same_values

# The status "done" with a fit's `summary` and library `versions`, or "failed" with a `reason`.
CellResult = dict[str, Any]

# The factors that are passed to any estimator, to `EngineOptions`, and to the quantum ones.
_LOOP_FACTORS = ("max_iter", "tol", "init", "n_init", "update", "split_merge")
_ENGINE_FACTORS = ("noise", "noise_scale", "tiling", "rep_delay", "tile_gap")
_ESTIMATOR_FACTORS = (
    "variant",
    "encoding",
    "embedding",
    "rule",
    "shots",
    "probes",
    "block_size",
    "backend",
    "comparator",
    "label_error",
    "target_qpu_seconds",
    "feature_map",
    "n_landmarks",
)
# The first release lacked these factors. A key leaves them out at these default values, so that
# the cells of that release are still found.
_DEFAULTS_LEFT_OUT_OF_KEYS = {
    "noise": "calibrated",
    "rep_delay": "auto",
    "tile_gap": "auto",
    "comparator": DEFAULT,
    "init": "k-means++",
    "n_init": 1,
    "update": "mean",
    "split_merge": False,
}


@dataclass(frozen=True, eq=False)
class StudyData:
    """One data set of a study.

    Attributes:
        name: Its label in the study's rows.
        records: The table as it is clustered, with the shape (n_records, n_features).
        truth: Each record's true class, if those are known.
        scaling: Takes the table's own units to those of `records`, if it was standardised.
    """

    name: str
    records: Floats
    truth: tuple[str, ...] | None
    scaling: Frame | None = None

    @cached_property
    def classes(self) -> Ints | None:
        """Return the true classes as integers, if they are known."""
        return true_classes(self.truth, len(self.records))

    @cached_property
    def key(self) -> str:
        """Return a hash of the rounded records and their classes."""
        return digest(fingerprint(self.records), self.truth)


@dataclass(frozen=True, eq=False)
class CustomFactor:
    """A user's comparator, feature map, simulator, update or start, as the value of a factor.

    Attributes:
        label: Its name in tables and plots. Stored cells are found by its content instead.
        value: The user's object.
    """

    label: str
    value: Any

    def content_key(self, records: Floats) -> str:
        """Return a hash of the object's content. A comparator's depends on the records."""
        comparator = as_custom_comparator(self.value, records)
        return hash_comparator(comparator, records) if comparator else self._simulator_key

    def sample_angles(self, records: Floats) -> Floats | None:
        """Return a comparator's angles for fixed pairs of records, as (n_pairs, n_parameters).

        Return None for a simulator, and for a random function, whose angles prove nothing.
        """
        comparator = as_custom_comparator(self.value, records)
        if comparator is None:
            return None
        angles = comparator_behaviour(comparator, records)
        return angles if same_angles(angles, comparator_behaviour(comparator, records)) else None

    def sample_centres(self, records: Floats) -> Floats:
        """Return an update's centres for fixed groups of records, as (n_groups, n_features)."""
        update_name(self.value)
        return update_behaviour(self.value, records, None)

    @cached_property
    def _simulator_key(self) -> str:
        name = backend_name(self.value)
        if is_real(self.value):
            raise InputError(f"A study runs on simulators, and {name} is a real device.")
        device = simulated_device(self.value, 1.0)
        noise = noise_name(device.noise.describe()) if device.noise else None
        return digest(name, device.calibration().exact_key, noise)


@dataclass(frozen=True, eq=False)
class Cell:
    """One fit of a study.

    Attributes:
        factors: The seed, and each factor's value, which is None where the factor does not apply.
        data: The records to cluster.
        custom: The user's objects, by factor. `factors` holds only their labels.
        angles: A custom comparator's `sample_angles`, from when the study started.
        centres: A custom update's `sample_centres`, from the same moment.
        key_is_taken: Whether another cell of the study has the same rounded hash but other inputs.
    """

    factors: Row
    data: StudyData
    custom: dict[str, CustomFactor] = field(default_factory=dict)
    angles: Floats | None = None
    centres: Floats | None = None
    key_is_taken: bool = False

    @cached_property
    def key(self) -> str:
        """Return the hash that names the cell's file.

        It rounds the `inputs`, so it finds a stored result but does not prove it to be this cell's.
        """
        factors = {
            name: value
            for name, value in self.factors.items()
            if value is not None and value != _DEFAULTS_LEFT_OUT_OF_KEYS.get(name)
        }
        for name, custom in self.custom.items():
            if name in ("init", "update"):
                factors[name] = digest(fingerprint(self.inputs[name]))
            else:
                factors[name] = _content_key(custom, self.data)
        if self.key_is_taken:
            return digest(factors, self.data.key, *self.inputs.values())
        return digest(factors, self.data.key)

    @property
    def inputs(self) -> dict[str, Floats]:
        """Return the arrays that the key rounds, and that must be compared before any reuse."""
        inputs = {"records": self.data.records}
        if self.angles is not None:
            inputs["angles"] = self.angles
        if "init" in self.custom:
            inputs["init"] = self.given_centroids
        if self.centres is not None:
            inputs["update"] = self.centres
        return inputs

    @cached_property
    def given_centroids(self) -> Floats:
        """Return the first centroids that the user gave, in the units that are clustered."""
        given = self.custom["init"].value
        if callable(given):
            raise InputError("A study's init takes names and tables of centroids, not a function.")
        centroids = np.array(checked_init(given))
        shape = (self.factors["k"], self.data.records.shape[1])
        if centroids.shape != shape:
            raise InputError(
                f"The study's init has the shape {centroids.shape}, and k={shape[0]} on "
                f"{self.data.name} needs {shape}."
            )
        return self.data.scaling.to_points(centroids) if self.data.scaling else centroids

    @property
    def effort(self) -> tuple[bool, bool, int]:
        """Return a sort key that puts the cells which are likely to take longest last."""
        is_quantum = self.factors["method"] not in BASELINES
        has_wide_circuits = self.factors["variant"] in ("1:k", "M:k")
        return is_quantum, has_wide_circuits, self.data.records.size * self.factors["k"]

    def has_same_inputs(self, other: "Cell") -> bool:
        """Return whether both cells have the same `inputs`, but for a machine's last digits."""
        kinds = self.inputs.keys() | other.inputs.keys()
        return all(
            same_input(kind, self.inputs.get(kind), other.inputs.get(kind)) for kind in kinds
        )

    def check_functions(self) -> None:
        """Raise unless the user's functions behave here as they did when the study started.

        A function of a module is pickled by name, so a worker imports that module afresh.
        """
        records = self.data.records
        if self.angles is not None:
            comparator = self.custom["comparator"]
            if not same_angles(self.angles, comparator.sample_angles(records)):
                raise _changed_function_error(f"the comparator {comparator.label!r}", "angles")
        if self.centres is not None:
            update = self.custom["update"]
            if not same_values(self.centres, update.sample_centres(records)):
                raise _changed_function_error(f"the update {update.label!r}", "centres")

    def model(self) -> QKMeans | QKernelKMeans | DeltaKMeans:
        """Return the cell's estimator, unfitted."""
        parameters = {"n_clusters": self.factors["k"], "random_state": self.factors["seed"]}
        parameters |= self._applicable(_LOOP_FACTORS)
        if self.factors["method"] in BASELINES:
            return DeltaKMeans(delta=self.factors["delta"] or 0.0, **parameters)
        parameters |= self._applicable(_ESTIMATOR_FACTORS)
        options = EngineOptions(**self._applicable(_ENGINE_FACTORS))
        estimator = QKernelKMeans if self.factors["method"] == "kernel" else QKMeans
        return estimator(**parameters, engine_options=options)

    def _applicable(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Return the values of those of the named factors that apply to this cell."""
        values = self.factors | {name: custom.value for name, custom in self.custom.items()}
        if "init" in self.custom:
            values["init"] = self.given_centroids
        return {name: values[name] for name in names if values[name] is not None}


def _changed_function_error(owner: str, results: str) -> QkmError:
    return QkmError(
        f"The function of {owner} gives other {results} in the process that runs it than it gave "
        "when the study started. It may read a global that your script changed, or come from "
        "another version of its module. Bind such values with functools.partial, or run with "
        "workers=1."
    )


@lru_cache(maxsize=64)
def _content_key(custom: CustomFactor, data: StudyData) -> str:
    """Hash a user's object once for all the cells of a data set, since that can be slow."""
    return custom.content_key(data.records)


def same_input(kind: str, stored: Floats | None, given: Floats | None) -> bool:
    """Return whether two of the `Cell.inputs` of one kind are equal, but for their last digits."""
    return same_angles(stored, given) if kind == "angles" else same_values(stored, given)


def run_cell(cell: Cell) -> CellResult:
    """Fit the cell's estimator. An exception is returned as a failed result, and never raised."""
    try:
        # One thread gives the same sums on any machine.
        with threadpool_limits(1, "blas"), warnings.catch_warnings():
            # The summary holds these warnings, and the study's rows show them.
            warnings.simplefilter("ignore", QkmWarning)
            cell.check_functions()
            summary = cell.model().fit(cell.data.records, cell.data.truth).summary()
    except Exception as error:
        return failed_result(error)
    return {"status": "done", "summary": summary, "versions": library_versions()}


def failed_result(error: BaseException) -> CellResult:
    """Return the result of a cell that failed with this error."""
    reason = str(error) if isinstance(error, QkmError) else f"{type(error).__name__}: {error}"
    return {"status": "failed", "reason": reason}


def tidy_row(key: str, factors: Row, result: CellResult | None, classes: Ints | None = None) -> Row:
    """Flatten a cell's factors and result into one row, with a value for each of `COLUMNS`.

    `result` is None for a cell that has not been run. The `accuracy` needs the true `classes`.
    """
    result = result or {"status": "missing"}
    summary = result.get("summary", {})
    values = {
        **summary,
        **summary.get("usage", {}),
        **summary.get("circuit", {}),
        **summary.get("comparator", {}),
        **factors,
        "status": result["status"],
        "note": result.get("reason") or " ".join(summary.get("warnings", {}).values()) or None,
        "cell": key,
        "reliable": is_reliable(summary) if summary else None,
    }
    if ledger := summary.get("ledger"):
        values["samples"] = ledger["total"]
        values["kept_share"] = ledger["kept"] / ledger["total"]
    if factors["method"] == "kernel":
        # This SSE is not that of the records, and must not stand beside a baseline's.
        values["kernel_sse"] = values.pop("sse", None)
        values["landmarks_used"] = summary.get("n_landmarks")
    if pairs := summary.get("pair_confusion"):
        values["ari"] = adjusted_rand_index(pairs)
    if summary and classes is not None:
        values["accuracy"] = count_correct_labels(classes, summary["labels"]) / len(classes)
    return {column: values.get(column) for column in COLUMNS}
