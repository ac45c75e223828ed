"""The k-means loop: assign each record by measuring, move the centroids, and repeat."""

from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

import numpy as np

from qkm_runtime._arrays import Floats
from qkm_runtime.clustering import centroids, metrics
from qkm_runtime.clustering.distances.assign import open_distance_strategy
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import Frame, embed
from qkm_runtime.clustering.strategy import Assignment, Strategy


@dataclass(frozen=True, eq=False)
class Iteration:
    """One assignment and the move that follows it.

    Attributes:
        centroids: Where they moved to, in the records' own units.
        changed: How many labels differ from the iteration before.
        agreement: The share of labels that name the nearest centroid. Reported, and never used.
        similarity: The same on the sphere, which is the paper's measure.
        shift: How far the centroids moved, as a share of their size.
        stopped: Why this is the last iteration, or None.
    """

    number: int
    assignment: Assignment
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

    `warnings` has a message under "clusters" if some are empty or the same, and under "labels"
    if those are unreliable.
    """

    iterations: list[Iteration]
    silhouette: float | None
    warnings: dict[str, str]


async def open_strategy(meter: Meter, settings: Settings, points: Floats, seed: object) -> Strategy:
    """The strategy that `settings` name, with its circuit prepared. `seed` is any JSON value."""
    return await open_distance_strategy(meter, settings, points, seed)


async def iterate(
    records: Floats, settings: Settings, meter: Meter, seed: int
) -> AsyncIterator[Iteration]:
    """Cluster `records`, with the shape (records, features), and yield each iteration."""
    frame = Frame.for_rule(records, settings.rule)
    points = frame.into(records)
    strategy = await open_strategy(meter, settings, points, seed)
    before = frame.into(centroids.start(records, settings.n_clusters, settings.init, seed))
    on_sphere, earlier = embed(points, settings.embedding), np.full(len(records), -1)

    for number in range(1, settings.max_iter + 1):
        assignment = await strategy.assign(before)
        labels = assignment.labels
        after = centroids.means(points, labels, before)
        shift = centroids.relative_shift(before, after)
        quiet = centroids.within_shot_noise(points, labels, assignment.flip_chance, before, after)
        reasons = {
            "signal lost": assignment.signal_lost,
            "tol": shift <= settings.tol,
            "max_iter": number == settings.max_iter,
            "shot noise": quiet and settings.shots == "auto" and number > 1,
        }
        yield Iteration(
            number,
            assignment,
            frame.out_of(after),
            changed=int(np.sum(labels != earlier)),
            sse=metrics.sse(records, frame.out_of(after), labels),
            agreement=metrics.nearest_share(points, before, labels),
            similarity=metrics.nearest_share(on_sphere, embed(before, settings.embedding), labels),
            shift=shift,
            stopped=next((reason for reason, holds in reasons.items() if holds), None),
        )
        if any(reasons.values()):
            return
        earlier, before = labels, after


async def cluster(
    records: Floats, settings: Settings, meter: Meter, seed: int, watch: Callable[[Iteration], None]
) -> Result:
    """Run `iterate` to its end, showing each iteration to `watch`."""
    iterations = []
    async for iteration in iterate(records, settings, meter, seed):
        iterations.append(iteration)
        watch(iteration)
    last = iterations[-1].assignment
    degeneracy = centroids.degeneracy(records, last.labels, settings.n_clusters)
    warnings = {"clusters": degeneracy, "labels": last.caution}
    silhouette = metrics.silhouette(records, last.labels)
    return Result(iterations, silhouette, {kind: text for kind, text in warnings.items() if text})
