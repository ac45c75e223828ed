"""What a fit is asked to do, and what makes two calls the same fit."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from qkm_runtime.circuits.catalogue import DEFAULT
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.clustering import centroids
from qkm_runtime.clustering.kernel.fit import KernelSettings
from qkm_runtime.clustering.lloyd import Start
from qkm_runtime.clustering.settings import (
    PAPER_ONLY,
    Settings,
    Variant,
    check_comparator,
    default_max_iter,
)
from qkm_runtime.clustering.space import Frame, fingerprint
from qkm_runtime.clustering.strategy import Goal
from qkm_runtime.clustering.updates import CentreFunction, as_clustered, centre_function
from qkm_runtime.engine import mismatch_error
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import Conventions
from qkm_runtime.runs.comparing import (
    ComparatorSnapshot,
    comparator_behaviour,
    hash_comparator,
    update_behaviour,
)
from qkm_runtime.runs.wording import KERNEL
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import same_angles, same_values

Identity = dict[str, Any]
"""A fit's settings and the hashes of its arrays. The journal finds the fit by this."""

# These settings are newer than the first stored fits. An identity leaves them out at these values,
# so that those fits keep their names.
_OMITTED_DEFAULTS = {"n_init": 1, "comparator": DEFAULT, "split_merge": False, "update": "mean"}
# The names that older pickles have for a problem's fields.
_RENAMED_FIELDS = {
    "left_open": "auto_settings",
    "own": "custom_comparator",
    "own_name": "comparator_hash",
}


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a finished fit tells the plan of a prediction.

    Attributes:
        frame: The shift and scale that new records get.
        device: The real device that it ran on, or None if it was simulated.
        contrast: The share of the signal that its probes found left, if it had any.
    """

    frame: Frame
    device: str | None
    contrast: float | None


@dataclass(frozen=True, eq=False)
class Problem:
    """The records and the settings of a fit, both checked.

    Attributes:
        records: The data, with the shape (n_records, n_features). They are unit vectors if the
            update is spherical.
        seed: The seed to use, unless the journal already has one for this fit.
        truth: Each record's true class. Only the summary uses it.
        weights: Each record's weight, or None if they are all 1.
        given_starts: What a function given as `init` returned, with the shape
            (n_init, n_clusters, n_features).
        auto_settings: Which of `variant`, `max_iter` and `split_merge` the user left at "auto".
        float_type: The type of the centres that the user gets. All work is in float64.
        custom_comparator: The user's comparator. A journal holds no code, so a problem that was
            read from one has only the next two fields.
        comparator_hash: A hash of that comparator's circuit and angles.
        comparator_angles: A sample of those angles. Earlier releases did not store one.
        comparator_snapshot: What the comparator did when the fit was asked for.
        earlier_goals: The goals that a stored fit reached before the one in `settings`.
        callback: The estimator's parameter. It is never stored.
        custom_update: The function that was given as `update`. A journal has only the next field.
        update_centres: The centres that it gives for fixed groups of the records.
        fitted: For the plan of a prediction, what the model's fit has settled.
    """

    settings: Settings
    records: Floats
    seed: int | None = None
    truth: Ints | None = None
    weights: Floats | None = None
    given_starts: Floats | None = None
    auto_settings: tuple[str, ...] = ()
    float_type: type = float
    custom_comparator: Comparator | None = None
    comparator_hash: str | None = None
    comparator_angles: Floats | None = None
    comparator_snapshot: ComparatorSnapshot | None = None
    earlier_goals: tuple[Goal, ...] = ()
    callback: Callable[[Any], object] | None = None
    custom_update: CentreFunction | None = None
    update_centres: Floats | None = None
    fitted: Fitted | None = None

    @property
    def comparator(self) -> BuiltIn | Comparator:
        """Return the built-in comparator that the settings name, or else the custom one."""
        return require_comparator(self.settings, self.custom_comparator)

    @property
    def centre_function(self) -> CentreFunction | None:
        """Return the function of the fit's update, or None if the centroids move to the means."""
        return centre_function(self.settings.update, self.custom_update)

    @cached_property
    def identity(self) -> Identity:
        """Return the values that a call must repeat in order to resume this fit."""
        identity = {"data": fingerprint(self.records), **self._identifying_settings()}
        if self.comparator_hash is not None:
            identity["comparator content"] = self.comparator_hash
        if self.weights is not None:
            identity["sample_weight"] = fingerprint(self.weights[:, None])
        # With no seed the starts are drawn afresh, and a resume goes on with the stored ones.
        if self.given_starts is not None and self.settings.random_state is not None:
            identity["starts"] = fingerprint(self.given_starts.reshape(-1, 1))
        return identity

    def _identifying_settings(self) -> dict[str, Any]:
        settings = asdict(self.settings)
        # A call with another goal refines the same fit.
        for name in Goal._fields:
            del settings[name]
        for name, default in _OMITTED_DEFAULTS.items():
            if settings[name] == default:
                del settings[name]
        return settings

    @property
    def start_goals(self) -> tuple[Goal, ...]:
        """Return the goals that each start runs through, with its share of any target."""
        goals = (*self.earlier_goals, self.settings.goal)
        return tuple(_share_of(goal, self.settings.n_init) for goal in goals)

    def differing_input(self, stored: "Problem") -> str | None:
        """Name the first input that is not that of `stored`, a problem of the same identity.

        The identity holds hashes, which find a stored fit and do not prove it to be this one: a
        single far value makes all the other values of its column hash alike.
        """
        if not same_values(stored.records, self.records):
            return "data"
        if not same_values(stored.weights, self.weights):
            return "sample_weight"
        if "starts" in self.identity and not same_values(stored.given_starts, self.given_starts):
            return "starts"
        has_angles = stored.comparator_angles is not None
        if has_angles and not same_angles(stored.comparator_angles, self.comparator_angles):
            return "comparator content"
        if not same_values(stored.update_centres, self.update_centres):
            return "update content"
        return None

    def with_arrays_of(self, stored: "Problem") -> Self | None:
        """Return this problem with the very arrays of `stored`, or None if it has other ones.

        Last digits can change a hash, and the pairs by which a comparator is recognised.
        """
        same_records = same_values(stored.records, self.records)
        if not (same_records and same_values(stored.weights, self.weights)):
            return None
        problem = replace(self, records=stored.records, weights=stored.weights)
        if same_values(stored.given_starts, self.given_starts):
            problem = replace(problem, given_starts=stored.given_starts)
        if np.array_equal(stored.records, self.records):
            return problem
        if self.custom_update is not None:
            problem = problem.with_update(self.custom_update)
        if self.custom_comparator is not None:
            problem = problem.with_comparator(self.custom_comparator)
        return problem

    def with_update(self, function: CentreFunction) -> Self:
        """Return this problem with a function as its update, and with what identifies that."""
        centres = update_behaviour(function, self.records, self.weights)
        return replace(self, custom_update=function, update_centres=centres)

    def check_functions_unchanged(self) -> None:
        """Raise `InputError` if the user's comparator or update no longer does what it did."""
        if self.custom_comparator and self.comparator_snapshot:
            self.comparator_snapshot.check(self.custom_comparator)
        if self.custom_update and self.with_update(self.custom_update).differing_input(self):
            raise InputError(
                "The update has changed since the fit began: a variable, an object or a helper "
                "that its function reads. Restore that, or fit again."
            )

    def with_comparator(self, comparator: Comparator) -> Self:
        """Return this problem with a custom comparator, and with what identifies that."""
        records = self.records
        return replace(
            self,
            custom_comparator=comparator,
            comparator_hash=hash_comparator(comparator, records),
            comparator_angles=comparator_behaviour(comparator, records),
            comparator_snapshot=ComparatorSnapshot.take(comparator, records, records[:3]),
        )

    def with_conventions(self, conventions: Conventions, stored: Sequence[Identity] = ()) -> Self:
        """Resolve "auto" as the release that began a run did, so that its paid jobs are found.

        Args:
            conventions: Those of the run.
            stored: The identities of the run's fits. If this problem is among them as it stands,
                it is left unchanged.
        """
        if conventions == Conventions() or (stored and self.identity in stored):
            return self
        changes: dict[str, Any] = {}
        if "split_merge" in self.auto_settings and not conventions.split_merge:
            changes["split_merge"] = False
        if "max_iter" in self.auto_settings and conventions.max_iter is not None:
            changes["max_iter"] = conventions.max_iter
        if "variant" in self.auto_settings and self.settings.uses_margins:
            changes["variant"] = conventions.auto_variant
        return self.with_settings(**changes)

    def with_variant(self, variant: Variant) -> Self:
        """Return the same problem for another variant, so that a plan can compare them.

        Raises:
            InputError: The comparator has no circuit for that variant.
        """
        problem = self.with_settings(variant=variant)
        if problem.settings.uses_margins:
            problem = problem.with_settings(**PAPER_ONLY)
        else:
            problem = problem.with_settings(split_merge=False, label_error=None)
        if "max_iter" in self.auto_settings:
            problem = problem.with_settings(max_iter=default_max_iter(variant))
        check_comparator(problem.settings)
        return problem

    def with_settings(self, **changes: Any) -> Self:
        """Return this problem with some of its settings changed. They are not checked."""
        return replace(self, settings=replace(self.settings, **changes))

    def starts(self) -> list[Start]:
        """Return the `n_init` starts of the k-means loop. The first has the problem's seed."""
        settings = self.settings
        first_seed = self.seed or 0
        starts = []
        for number in range(settings.n_init):
            seed = centroids.start_seed(first_seed, number)
            if self.given_starts is None:
                initial = centroids.initial_centroids(
                    self.records, settings.n_clusters, settings.init, seed, self.weights
                )
            else:
                initial = self.given_starts[number]
            if settings.init == "callable" or not isinstance(settings.init, str):
                initial = as_clustered(initial, settings.update, "init")
            starts.append(
                Start(
                    self.records,
                    self.weights,
                    settings,
                    initial,
                    seed,
                    self.start_goals,
                    self.centre_function,
                )
            )
        return starts

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_RENAMED_FIELDS.get(name, name): value for name, value in state.items()})


@dataclass(frozen=True, eq=False)
class KernelProblem(Problem):
    """The problem of a `QKernelKMeans`. Its custom comparator measures the feature map's kernel.

    It is found in a journal and compared as any other is. It has no variant and no `starts`.
    """

    settings: KernelSettings  # type: ignore[assignment]

    @property
    def comparator(self) -> Comparator:
        """Return the circuit that measures a fidelity. A problem read from a journal has none."""
        assert self.custom_comparator is not None
        return self.custom_comparator

    def with_conventions(self, conventions: Conventions, stored: Sequence[Identity] = ()) -> Self:
        """Return this problem, since none of its settings has changed its meaning."""
        return self

    def _identifying_settings(self) -> dict[str, Any]:
        return {"method": KERNEL, **asdict(self.settings)}


def _share_of(goal: Goal, n_starts: int) -> Goal:
    """Return one start's goal. Starts may not end together, so each counts its jobs in full."""
    if goal.target_qpu_seconds is None:
        return goal
    return goal._replace(target_qpu_seconds=goal.target_qpu_seconds / n_starts)


def require_comparator(settings: Settings, custom: Comparator | None) -> BuiltIn | Comparator:
    """Return the built-in comparator that `settings` name, or else `custom`.

    Raises:
        InputError: The settings call for a custom comparator, and there is none.
    """
    comparator = settings.built_in or custom
    if comparator is None:
        raise InputError(
            "The fit used a comparator of your own, whose code a run's folder does not hold. Run "
            "the script that made it, or give it again with set_params(comparator=...)."
        )
    return comparator


def other_fit_error(folder: Path | None, stored: Identity, given: Identity) -> InputError:
    """Return the error for a folder that holds a fit of another identity."""
    if stored.get("method") != given.get("method"):
        estimator = "QKernelKMeans" if stored.get("method") == KERNEL else "QKMeans"
        return InputError(
            f"{folder} holds another run, which is a fit of {estimator}. Repeat that run's call to "
            "resume it, or use a new run_dir."
        )
    return mismatch_error(folder, _OMITTED_DEFAULTS | stored, _OMITTED_DEFAULTS | given)
