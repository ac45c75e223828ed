"""Measuring new records against a finished fit's centres."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import median
from typing import Any, TypeVar

import numpy as np

from qkm_runtime.circuits.catalogue import DEFAULT
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.clustering.distances.shots import PAPER_SHOTS
from qkm_runtime.clustering.distances.strategy import open_distance_strategy
from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.margins.strategy import open_margin_strategy
from qkm_runtime.clustering.settings import PAPER_ONLY, Settings
from qkm_runtime.clustering.space import Frame, fingerprint
from qkm_runtime.clustering.strategy import Assignment
from qkm_runtime.clustering.updates import as_clustered
from qkm_runtime.devices.address import LEAST_BUSY
from qkm_runtime.engine import Runtime, runs_folder
from qkm_runtime.runs import validation
from qkm_runtime.runs.config import Folder, RunConfig
from qkm_runtime.runs.meter import EngineMeter, OtherInputError
from qkm_runtime.runs.problem import Fitted, Problem, require_comparator
from qkm_runtime.runs.summary import Summary
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded, same_values

# A shift by this share of a column's range is negligible unless the column has far values.
_NEGLIGIBLE_SHARE_OF_RANGE = 3e-11

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Predictor:
    """What is needed of a finished fit to measure new records.

    Attributes:
        summary: The fit's summary.
        centres: Its centres, with the shape (n_clusters, n_features). They, and the records given
            to the methods, are in the units that were clustered: standardised, if the fit's were.
        frame: The shift and scale that the fit applied before it measured.
        custom_comparator: The fit's comparator, if it was not a built-in one.
    """

    summary: Summary
    centres: Floats
    frame: Frame
    custom_comparator: Comparator | None = None

    async def assign(self, records: Floats, config: RunConfig) -> Assignment:
        """Measure each record's label, in the way that the fit did."""
        settings = self._settings_for("predict")
        validation.check_embeddable(records, settings.embedding)
        points = self.frame.to_points(self.as_clustered(records))

        async def work(meter: EngineMeter, seed: str) -> Assignment:
            strategy = await open_strategy(meter, settings, points, None, seed)
            strategy.set_goal(settings.goal, is_last=True)
            return await strategy.assign(self.frame.to_points(self.centres))

        async with config.open(prediction_folder(self.summary, self.centres, config)) as runtime:
            await runtime.device()
            return await self._run(work, runtime, "predict", points, settings)

    async def distances(self, records: Floats, config: RunConfig) -> Floats:
        """Measure the distance from each record to each centre, as (n_records, n_clusters)."""
        settings = self._settings_for("transform")
        points = self.frame.to_points(self.as_clustered(records))
        centres = self.frame.to_points(self.centres)

        async def work(meter: EngineMeter, seed: str) -> Floats:
            strategy = await open_margin_strategy(meter, settings, points, None, seed)
            squares, _ = await strategy.distances(centres).squares()
            return squares

        async with config.open(prediction_folder(self.summary, self.centres, config)) as runtime:
            squares = await self._run(work, runtime, "transform", points, settings)
        # A very far record is measured as a nearer one, but its norm bounds its distances.
        lower_bounds = np.linalg.norm(points, axis=1)[:, None] - np.linalg.norm(centres, axis=1)
        return np.asarray(float(self.frame.scale) * np.maximum(np.sqrt(squares), lower_bounds))

    async def scores(self, records: Floats, config: RunConfig) -> tuple[Floats, Floats]:
        """Measure the comparator's scores and their standard errors, as (n_records, n_clusters)."""
        settings = self._settings_for("measure")
        validation.check_embeddable(records, settings.embedding)
        points = self.frame.to_points(self.as_clustered(records))

        async def work(meter: EngineMeter, seed: str) -> tuple[Floats, Floats]:
            strategy = await open_distance_strategy(meter, settings, points, None, seed)
            return await strategy.match_rates(self.frame.to_points(self.centres))

        async with config.open(prediction_folder(self.summary, self.centres, config)) as runtime:
            await runtime.device()
            rates, errors = await self._run(work, runtime, "measure", points, settings)
        low, high = self.custom_comparator.score_range() if self.custom_comparator else (0, 1)
        return low + (high - low) * rates, (high - low) * errors

    def as_clustered(self, records: Floats) -> Floats:
        """Return the records as the fit would have clustered them: on the sphere, if it was."""
        return as_clustered(records, self.summary["settings"].get("update"))

    def as_problem(self, records: Floats, method: str = "predict") -> Problem:
        """Return a fit of one iteration from the centres, whose plan stands for the `method`'s."""
        settings = replace(
            self._settings_for(method), init=self.centres.tolist(), max_iter=1, n_init=1
        )
        records = self.as_clustered(records)
        if method != "measure":
            # With the centres, so that a few records are not taken for the middle of the data.
            records = np.vstack([records, self.centres])
        fitted = self._fitted() if method == "predict" else None
        return Problem(
            settings, records, seed=0, custom_comparator=self.custom_comparator, fitted=fitted
        )

    def _fitted(self) -> Fitted:
        iterations = self.summary.get("iterations", [])
        contrasts = [each["contrast"] for each in iterations if each.get("contrast") is not None]
        device = None if self.summary["simulated"] else self.summary["backend"]
        return Fitted(self.frame, device, median(contrasts) if contrasts else None)

    def _settings_for(self, method: str) -> Settings:
        # The centres stay where they are, and the target was the fit's.
        settings = replace(
            Settings(**self.summary["settings"]),
            split_merge=False,
            target_qpu_seconds=None,
            update="mean",
        )
        if method == "predict":
            return settings
        if method == "measure":
            # Only 1:1 reads one record against one centre.
            shots = settings.shots if isinstance(settings.shots, int) else PAPER_SHOTS
            return replace(settings, variant="1:1", shots=shots, probes=False, label_error=None)
        # Distances are measured by 1:2, which needs a reading that is linear in the cosine.
        is_linear = settings.built_in and settings.built_in.is_linear
        comparator = settings.comparator if is_linear else DEFAULT
        return replace(settings, variant="1:2", probes="auto", comparator=comparator, **PAPER_ONLY)

    async def _run(
        self,
        work: Callable[[EngineMeter, str], Awaitable[_Result]],
        runtime: Runtime,
        method: str,
        points: Floats,
        settings: Settings,
    ) -> _Result:
        # Only 1:2 recalls its requests by their order, whatever circuit it has now.
        circuit = digest(settings.comparator, settings.probes) if settings.uses_margins else ""
        return await run_prediction(
            work,
            runtime,
            require_comparator(settings, self.custom_comparator),
            method=method,
            seed=self.summary["seed"],
            points=points,
            centres=self.frame.to_points(self.centres),
            frame=self.frame,
            circuit=circuit,
        )


async def run_prediction(
    work: Callable[[EngineMeter, str], Awaitable[_Result]],
    runtime: Runtime,
    comparator: BuiltIn | Comparator,
    *,
    method: str,
    seed: int,
    points: Floats,
    centres: Floats,
    frame: Frame,
    circuit: str,
) -> _Result:
    """Run `work(meter, seed)` under its input's name, so that a repeat finds its paid counts.

    The hash of the input is the work's seed too, so that calls on other records draw apart.

    Args:
        method: The estimator's method that was called.
        seed: The fit's seed.
        points: The new records, as they are measured.
        centres: What they are compared with.
        frame: The shift and scale that made those two from records.
        circuit: Tells apart the circuits of work that recalls its requests by their order.
    """
    salt = [method, seed]
    input_hash = digest(salt, fingerprint(points), rounded(centres))
    # An export turns the stored points back into records with these.
    origin = {**vars(frame), "seed": np.array(str(seed))}

    def new_meter(name: str, **options: Any) -> EngineMeter:
        runtime.decisions.arrays_once(f"frame:{name}", lambda: origin)
        return EngineMeter(
            runtime, comparator, name=name, salt=salt, n_records=len(points), **options
        )

    name = f"{method}/{input_hash}"
    if _has_unproven_requests(runtime, name, points, centres):
        # A request's key is a hash of its angles, which far values do not make coarse.
        with suppress(OtherInputError):
            if _was_for_centres(runtime, name, centres):
                return await work(new_meter(name=name, is_unproven=True), input_hash)
    elif _claim_name(runtime, name, points, centres, circuit):
        return await work(new_meter(name=name), input_hash)

    collision = 1
    while not _claim_name(runtime, f"{name}-{collision}", points, centres, circuit):
        collision += 1
    return await work(new_meter(name=f"{name}-{collision}", collision=collision), input_hash)


def prediction_folder(summary: Summary, centres: Floats, config: RunConfig) -> Folder:
    """Choose one folder for all of a model's paid predictions, so that they share a budget.

    It is the user's, or else the fit's if they run on the fit's device and calibration.
    """
    runtime = config.runtime()
    if not runtime.is_paid:
        return None
    if config.run_dir is not None:
        return config.run_dir
    name = runtime.backend_name
    calibration = runtime.calibration_id
    is_same_device = not summary["simulated"] and name in (summary["backend"], LEAST_BUSY)
    # A model that an earlier release pickled does not know its calibration.
    is_same_calibration = config.fitted_at is None or config.fitted_at.calibration_id == calibration
    if is_same_device and is_same_calibration:
        return str(summary["run_dir"])
    model_hash = digest(centres) if calibration is None else digest(centres, calibration)
    return runs_folder() / f"{name}-predict-{model_hash[:10]}"


def _has_unproven_requests(runtime: Runtime, name: str, points: Floats, centres: Floats) -> bool:
    """Return whether an earlier release measured under `name`, perhaps for other input.

    It stored no input, and the hash is good evidence unless far values have made it coarse.
    """
    decisions = runtime.decisions
    has_input = decisions.get_arrays(f"input:{name}") is not None
    if has_input or decisions.get_arrays(f"{name}/0") is None:
        return False
    vectors = np.vstack([points, centres])
    return not same_values(vectors, vectors + _NEGLIGIBLE_SHARE_OF_RANGE * np.ptp(vectors, axis=0))


def _was_for_centres(runtime: Runtime, name: str, centres: Floats) -> bool:
    """Return whether the first design under `name` has these centres."""
    design = runtime.decisions.get_arrays(f"{name}/0")
    # A design for `transform` has the origin after them.
    return design is not None and same_values(design["centroids"][: len(centres)], centres)


def _claim_name(runtime: Runtime, name: str, points: Floats, centres: Floats, circuit: str) -> bool:
    """Store a prediction's input under `name`, or return False if other input has that name."""
    given = {"points": points, "centres": centres, "circuit": np.array(circuit)}
    stored = runtime.decisions.arrays_once(f"input:{name}", lambda: given)
    return (
        str(stored["circuit"]) == circuit
        and same_values(stored["points"], points)
        and same_values(stored["centres"], centres)
    )
