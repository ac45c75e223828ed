"""The k-means loop (Lloyd's algorithm): label the records by measuring, move the centroids, repeat.

A `Strategy` does each iteration's work. This module chooses it, and records what it returns. The
paper's variants label first and then move. The default, 1:2, moves first and then labels.
"""

import math
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, replace

import numpy as np

from qkm_runtime.clustering import centroids, metrics
from qkm_runtime.clustering.distances.strategy import open_distance_strategy
from qkm_runtime.clustering.margins.strategy import open_margin_strategy
from qkm_runtime.clustering.meter import Meter, Pricing
from qkm_runtime.clustering.seeding import measured_start
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import Frame, embed
from qkm_runtime.clustering.strategy import Assignment, Goal, MoveRecord, Step, Strategy
from qkm_runtime.clustering.updates import CentreFunction, Update
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats, Ints

_MAX_PAIRS = 10_000_000


class TargetTooSmallError(InputError):
    """`target_qpu_seconds` would not pay for one look at every record."""


@dataclass(frozen=True, eq=False)
class Start:
    """The input of one run of the loop.

    Attributes:
        records: Shape (n_records, n_features).
        weights: The weight of each record, or None for equal weights.
        settings: The algorithm's settings.
        centroids: The first centroids, in the units of the records.
        seed: Seeds every random choice of the run.
        goals: How far it goes. It runs to each goal in turn, so a later one refines the result.
        centre_function: Gives a cluster's centre, if that is not its mean.
    """

    records: Floats
    weights: Floats | None
    settings: Settings
    centroids: Floats
    seed: int
    goals: tuple[Goal, ...] = (Goal(),)
    centre_function: CentreFunction | None = None


@dataclass(frozen=True, eq=False)
class Iteration:
    """One assignment of the records and one move of the centroids.

    Attributes:
        number: Counted from 1.
        assignment: The labels.
        previous_centroids: The centroids before the move, in the units of the records.
        centroids: The centroids after it.
        changed: How many labels differ from the iteration before.
        sse: The sum of squared errors, scaled up to all the records if only a sample has labels.
        agreement: The share of labels that name the nearest centroid. It is only reported.
        similarity: The same share by distances on the sphere, which is the paper's measure.
        shift: How far the centroids moved, as a share of their size.
        stopped: Why this is the last iteration, or None.
        moves: The split-and-merge moves of this iteration and all before it.
    """

    number: int
    assignment: Assignment
    previous_centroids: Floats
    centroids: Floats
    changed: int
    sse: float
    agreement: float
    similarity: float
    shift: float
    stopped: str | None
    moves: tuple[MoveRecord, ...]


@dataclass(frozen=True, eq=False)
class Result:
    """A finished fit.

    Attributes:
        iterations: All of them. The last holds the fit's labels and centroids.
        nearest: The share of those labels that name the nearest of those centroids.
        silhouette: Their silhouette score, or None if it is not defined.
        warnings: A message under "clusters" if some are empty or equal, and under "labels" if the
            labels are unreliable.
    """

    iterations: list[Iteration]
    nearest: float
    silhouette: float | None
    warnings: dict[str, str]


async def cluster(
    start: Start,
    meter: Meter,
    on_iteration: Callable[[Iteration], None],
    should_stop: Callable[[], bool] = lambda: False,
) -> Result:
    """Cluster the records, and pass each iteration to `on_iteration` as it ends.

    Args:
        should_stop: Asked after each iteration whether the fit should end there.
    """
    iterations = []
    async for iteration in iterate(start, meter, should_stop):
        iterations.append(iteration)
        on_iteration(iteration)
    if iterations[-1].stopped is None:
        iterations[-1] = replace(iterations[-1], stopped="callback")

    records = start.records
    last = iterations[-1]
    labels = last.assignment.labels
    frame = Frame.around(records)
    warnings = {"labels": last.assignment.caution}
    # With no signal, clusters are empty through no fault of the start or of k.
    if last.stopped != "signal lost":
        n_clusters = start.settings.n_clusters
        warnings["clusters"] = centroids.degeneracy_warning(records, labels, n_clusters)
    return Result(
        iterations,
        nearest=metrics.nearest_share(
            frame.to_points(records), frame.to_points(last.centroids), labels
        ),
        silhouette=metrics.silhouette(records, labels),
        warnings={kind: message for kind, message in warnings.items() if message},
    )


async def iterate(
    start: Start, meter: Meter, should_stop: Callable[[], bool] = lambda: False
) -> AsyncIterator[Iteration]:
    """Cluster the records, and yield each iteration.

    Once `should_stop` returns True, no iteration follows. But if only a sample of the records has
    labels by then, one more labels the others, without moving the centroids.

    Raises:
        InputError: The problem is too large, or its target is too small.
    """
    settings = start.settings
    # The strategy works on shifted and scaled records, which are called points here.
    frame = Frame.for_settings(start.records, settings)
    points = frame.to_points(start.records)
    update = None
    if start.centre_function is not None:
        update = Update(start.centre_function, start.records, start.weights, frame)
    strategy = await open_strategy(meter, settings, points, start.weights, start.seed, update)
    before = frame.to_points(start.centroids)
    check_target(strategy, start, before, meter.pricing())
    if settings.init == "measured":
        chosen = await measured_start(strategy, points, start.weights, len(before), start.seed)
        before = points[chosen]

    last: Iteration | None = None
    number = 0
    for n_goals, goal in enumerate(start.goals, 1):
        is_last_goal = n_goals == len(start.goals)
        strategy.set_goal(goal, is_last=is_last_goal)
        stopped = None
        while stopped is None:
            number += 1
            step = await strategy.step(before, number)
            stopped = step.stopped
            if stopped is None and number >= settings.max_iter:
                stopped = "max_iter"
            step = replace(step, stopped=stopped if is_last_goal else None)
            last = _describe(step, before, last, start, frame, points)
            yield last
            before = step.centroids
            if step.stopped is None and should_stop():
                if (step.assignment.labels < 0).any():
                    step = await strategy.label_remaining()
                    yield _describe(step, before, last, start, frame, points)
                return


def check_target(strategy: Strategy, start: Start, centroids: Floats, pricing: Pricing) -> None:
    """Refuse a target that is too small for one look at the data, and name the least that would do.

    Args:
        centroids: The start's, in the strategy's units.
    """
    settings = start.settings
    target = start.goals[0].target_qpu_seconds
    if target is None:
        return
    least = strategy.min_seconds(centroids) + pricing.idle_seconds
    if settings.init == "measured":
        seeding_step = strategy.outlook(centroids).max_seeding_cost
        least += settings.n_clusters * (pricing.seconds(*seeding_step) + pricing.idle_seconds)
    if target < least:
        # The starts share the target equally.
        looks = "one look" if settings.n_init == 1 else f"{settings.n_init} starts' first looks"
        raise TargetTooSmallError(
            f"target_qpu_seconds={target * settings.n_init:g} is too small for {looks} at every "
            f"record. The least that would do is {math.ceil(10 * least * settings.n_init) / 10:g} "
            "seconds."
        )


async def open_strategy(
    meter: Meter,
    settings: Settings,
    points: Floats,
    weights: Floats | None,
    seed: object,
    update: Update | None = None,
) -> Strategy:
    """Return the strategy that `settings` name, with its circuit prepared.

    Args:
        seed: Any JSON value.
        update: Moves the centroids, if they do not go to the means.

    Raises:
        InputError: The problem is too large, or the device cannot run its circuit.
    """
    n_pairs = len(points) * settings.n_clusters
    if n_pairs > _MAX_PAIRS:
        raise InputError(
            f"Records times clusters is {n_pairs:,}, and the limit is {_MAX_PAIRS:,}. Use fewer "
            "records or clusters."
        )
    if settings.uses_margins:
        return await open_margin_strategy(meter, settings, points, weights, seed, update)
    return await open_distance_strategy(meter, settings, points, weights, seed, update)


def _describe(
    step: Step,
    before: Floats,
    previous: Iteration | None,
    start: Start,
    frame: Frame,
    points: Floats,
) -> Iteration:
    """Turn a strategy's step from the centroids `before` into the iteration after `previous`."""
    labels = step.assignment.labels
    labelled = labels >= 0
    previous_labels = np.full(len(labels), -1) if previous is None else previous.assignment.labels
    after = frame.to_records(step.centroids)
    agreement, similarity = _nearest_shares(
        points[labelled], step.labelled_for, labels[labelled], start.settings
    )
    return Iteration(
        number=1 if previous is None else previous.number + 1,
        assignment=step.assignment,
        previous_centroids=frame.to_records(before),
        centroids=after,
        changed=int(np.sum(labels[labelled] != previous_labels[labelled])),
        sse=_sse_of_all(start, after, labels),
        agreement=agreement,
        similarity=similarity,
        shift=centroids.relative_shift(before, step.centroids),
        stopped=step.stopped,
        moves=step.moves,
    )


def _sse_of_all(start: Start, centres: Floats, labels: Ints) -> float:
    """Return the SSE of the labelled records, scaled up to all of them."""
    labelled = labels >= 0
    weights = None if start.weights is None else start.weights[labelled]
    sse = metrics.sse(start.records[labelled], centres, labels[labelled], weights)
    return sse / float(labelled.mean())


def _nearest_shares(
    points: Floats, centres: Floats, labels: Ints, settings: Settings
) -> tuple[float, float]:
    """Return an iteration's `agreement` and `similarity`."""
    agreement = metrics.nearest_share(points, centres, labels)
    if settings.uses_margins or settings.built_in is None:
        return agreement, agreement
    points_on_sphere = embed(points, settings.embedding)
    centres_on_sphere = embed(centres, settings.embedding)
    return agreement, metrics.nearest_share(points_on_sphere, centres_on_sphere, labels)
