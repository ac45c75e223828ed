"""The k-means loop: assign each record by measuring, move the centroids, and repeat."""

from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

import numpy as np

from qkm_runtime.clustering import centroids, metrics
from qkm_runtime.clustering.distances.assign import open_distance_strategy
from qkm_runtime.clustering.margins.assign import open_margin_strategy
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.clustering.seeding import measured_start
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import Frame, embed
from qkm_runtime.clustering.strategy import Assignment, Strategy
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats

_MAX_PAIRS = 10_000_000


@dataclass(frozen=True, eq=False)
class Iteration:
    """One assignment and one move of the centroids.

    Attributes:
        centroids: Where they moved to, from where they `began`, in the records' own units.
        sse: Scaled up to all the records, if only a sample has labels.
        changed: How many labels differ from the iteration before.
        agreement: The share of labels that name the nearest centroid. Reported, and never used.
        similarity: The same on the sphere, which is the paper's measure.
        shift: How far the centroids moved, as a share of their size.
        stopped: Why this is the last iteration, or None.
    """

    number: int
    assignment: Assignment
    began: Floats
    centroids: Floats
    changed: int
    sse: float
    agreement: float
    similarity: float
    shift: float
    stopped: str | None


@dataclass(frozen=True, eq=False)
class Result:
    """A finished fit. The last iteration holds its labels and centroids.

    Attributes:
        nearest: The share of those labels that name the nearest of those centroids.
        warnings: Under "clusters" if some are empty or the same, and "labels" if unreliable.
    """

    iterations: list[Iteration]
    nearest: float
    silhouette: float | None
    warnings: dict[str, str]


@dataclass(frozen=True, eq=False)
class Start:
    """What one run of the loop is given. `centroids` are in the units of `records`."""

    records: Floats
    weights: Floats | None
    settings: Settings
    centroids: Floats
    seed: int


async def open_strategy(
    meter: Meter, settings: Settings, points: Floats, weights: Floats | None, seed: object
) -> Strategy:
    """The strategy that `settings` name, with its circuit prepared. `seed` is any JSON value."""
    if (pairs := len(points) * settings.n_clusters) > _MAX_PAIRS:
        raise InputError(
            f"Records times clusters is {pairs:,}, and the limit is {_MAX_PAIRS:,}. Use fewer "
            "records or clusters."
        )
    opener = open_margin_strategy if settings.keeps_margins else open_distance_strategy
    return await opener(meter, settings, points, weights, seed)


async def iterate(start: Start, meter: Meter) -> AsyncIterator[Iteration]:
    """Cluster the records, and yield each iteration."""
    records, weights, settings = start.records, start.weights, start.settings
    frame = Frame.for_settings(records, settings)
    points, before = frame.into(records), frame.into(start.centroids)
    strategy = await open_strategy(meter, settings, points, weights, start.seed)
    if settings.init == "measured":
        before = points[await measured_start(strategy, points, weights, len(before), start.seed)]
    earlier = np.full(len(records), -1)

    for number in range(1, settings.max_iter + 1):
        step = await strategy.step(before, number)
        after, known = frame.out_of(step.centroids), step.assignment.labels >= 0
        labels, seen = step.assignment.labels[known], points[known]
        sse = metrics.sse(
            records[known], after, labels, None if weights is None else weights[known]
        )
        similarity = agreement = metrics.nearest_share(seen, step.labelled_for, labels)
        if settings.built_in and not settings.keeps_margins:
            on_sphere, targets = (embed(a, settings.embedding) for a in (seen, step.labelled_for))
            similarity = metrics.nearest_share(on_sphere, targets, labels)
        yield Iteration(
            number,
            step.assignment,
            frame.out_of(before),
            after,
            changed=int(np.sum(labels != earlier[known])),
            sse=sse / float(known.mean()),
            agreement=agreement,
            similarity=similarity,
            shift=centroids.relative_shift(before, step.centroids),
            stopped=step.stopped or ("max_iter" if number == settings.max_iter else None),
        )
        if step.stopped:
            return
        earlier, before = step.assignment.labels, step.centroids


async def cluster(start: Start, meter: Meter, watch: Callable[[Iteration], None]) -> Result:
    """Run `iterate` to its end, showing each iteration to `watch`."""
    iterations = []
    async for iteration in iterate(start, meter):
        iterations.append(iteration)
        watch(iteration)
    records, last = start.records, iterations[-1]
    labels, frame = last.assignment.labels, Frame.around(records)
    degeneracy = centroids.degeneracy(records, labels, start.settings.n_clusters)
    warnings = {"clusters": degeneracy, "labels": last.assignment.caution}
    return Result(
        iterations,
        metrics.nearest_share(frame.into(records), frame.into(last.centroids), labels),
        metrics.silhouette(records, labels),
        {kind: text for kind, text in warnings.items() if text},
    )
