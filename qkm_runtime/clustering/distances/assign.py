"""Labels from measured distances: one round for all records, then more for those in doubt."""

from dataclasses import replace

import numpy as np

from qkm_runtime.circuits.tallies import expected_ledger
from qkm_runtime.clustering.centroids import means, relative_shift, within_shot_noise
from qkm_runtime.clustering.distances.circuit_choice import prepare_circuit
from qkm_runtime.clustering.distances.evidence import Decision, Evidence
from qkm_runtime.clustering.distances.probes import read_probes
from qkm_runtime.clustering.distances.reading import Reading
from qkm_runtime.clustering.distances.rounds import Round
from qkm_runtime.clustering.distances.shots import TOP_UPS, ShotPolicy
from qkm_runtime.clustering.meter import Meter, Pricing
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import loaded, score_terms
from qkm_runtime.clustering.strategy import (
    NO_DISTANCES,
    Assignment,
    Outlook,
    Spending,
    Step,
    Strategy,
)
from qkm_runtime.errors import QkmError
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import digest

# These three only decide whether to warn, and what to advise.
_LOW_MEAN_CONFIDENCE = 0.8
_OUTLIER_FACTOR = 20
_FAR_NORM = 5


async def open_distance_strategy(
    meter: Meter, settings: Settings, points: Floats, weights: Floats | None, seed: object
) -> Strategy:
    pricing = await prepare_circuit(meter, settings, points.shape)
    return DistanceStrategy(meter, pricing, settings, points, weights, seed)


class DistanceStrategy:
    """The `Strategy` of the paper's three variants. `seed` breaks ties between labels."""

    def __init__(
        self,
        meter: Meter,
        pricing: Pricing,
        settings: Settings,
        points: Floats,
        weights: Floats | None,
        seed: object,
    ) -> None:
        self._meter, self._pricing, self._settings, self._points = meter, pricing, settings, points
        self._weights = weights
        self._policy = ShotPolicy.for_settings(settings, pricing)
        self._vectors = loaded(points, settings)
        self._reading, self._seeding = Reading.of(settings.built_in), Spending()
        self._signal_lost = False
        self._last_sound: Decision | None = None
        self._rng = np.random.default_rng(int(digest(seed), 16))
        self._size = (len(points), settings.n_clusters)
        self._evidence = self._no_evidence()
        self._centroids = np.full((settings.n_clusters, points.shape[1]), np.nan)

    def outlook(self, centroids: Floats) -> Outlook:
        return self._policy.outlook(self._size, self._settings.max_iter)

    async def squared_distances(self, records: Ints, centroids: Floats) -> Floats:
        wanted, evidence = np.zeros(self._size, dtype=bool), self._no_evidence()
        wanted[records, : len(centroids)] = True
        # A circuit may hold all k centroids.
        padded = np.resize(centroids, self._centroids.shape)
        self._seeding += await self._measure(self._policy.first(wanted), padded, evidence)
        if self._signal_lost:
            raise QkmError(NO_DISTANCES)
        scores, _, _ = evidence.scores(*score_terms(self._points, padded, self._settings))
        return scores[records, : len(centroids)]

    def _no_evidence(self) -> Evidence:
        return Evidence(*self._size, self._reading, both_branches=self._settings.both_branches)

    async def step(self, centroids: Floats, number: int) -> Step:
        settings, (decision, spending) = self._settings, await self._decide(centroids)
        after = means(self._points, decision.labels, centroids, self._weights)
        flips = (decision.labels, decision.flip_chance)
        quiet = within_shot_noise(self._points, *flips, centroids, after, self._weights)
        origin = 0 if settings.built_in else self._points.mean(axis=0)
        reasons = {
            "signal lost": self._signal_lost,
            "tol": relative_shift(centroids - origin, after - origin) <= settings.tol,
            "shot noise": quiet and settings.shots == "auto" and 1 < number < settings.max_iter,
        }
        stopped = next((reason for reason, holds in reasons.items() if holds), None)
        return Step(self._concluded(decision, spending), centroids, after, stopped)

    async def assign(self, centroids: Floats) -> Assignment:
        return self._concluded(*await self._decide(centroids))

    async def _decide(self, centroids: Floats) -> tuple[Decision, Spending]:
        moved = (centroids != self._centroids).any(axis=1) | (self._policy.fixed is not None)
        self._evidence.forget(moved)
        self._centroids = centroids
        terms = score_terms(self._points, centroids, self._settings)
        spending, self._seeding, top_ups, done = self._seeding, Spending(), 0, []
        round_: Round | None = self._policy.first(np.tile(moved, (len(self._points), 1)))
        while round_ is not None:
            spending += await self._measure(round_, centroids, self._evidence)
            done.append(round_)
            decision = self._evidence.decide(*terms, self._rng)
            if self._signal_lost:
                # Labels that were paid for while there was a signal beat guesses.
                return self._last_sound or decision, spending
            if not decision.starved.any():
                round_ = self._policy.next(decision, self._evidence.offered, done)
            elif (top_ups := top_ups + 1) <= TOP_UPS:
                round_ = self._policy.top_up(decision.starved, len(centroids), round_)
            else:
                break
        self._last_sound = decision
        return decision, spending

    def _concluded(self, decision: Decision, spending: Spending) -> Assignment:
        caution = self._caution(decision)
        caution = caution and caution + self._way_out()
        return Assignment(decision.labels, decision.confidence, spending, caution)

    def _caution(self, decision: Decision) -> str | None:
        """Why these labels should not be trusted, if there is a reason."""
        if self._signal_lost:
            labels = "are those of the iteration before" if self._last_sound else "are guesses"
            return (
                "The signal is gone: noise leaves the probes no contrast on any tile, so measuring "
                f"stopped and the labels {labels}. "
            )
        if decision.starved.any():
            return (
                f"{decision.starved.sum()} record(s) had no surviving shot, even after {TOP_UPS} "
                "top-ups, so their labels are guesses. "
            )
        if decision.confidence.mean() < _LOW_MEAN_CONFIDENCE:
            return (
                f"The labels' mean confidence is only {decision.confidence.mean():.0%}: shot noise "
                "or device noise hides much of the signal. "
            )
        return None

    def _way_out(self) -> str:
        settings, norms = self._settings, np.linalg.norm(self._points, axis=1)
        spread = np.linalg.norm(self._points - np.median(self._points, axis=0), axis=1)
        remedies = {
            "dropping the outliers, which squeeze the other records together": (
                spread.max() > _OUTLIER_FACTOR * np.median(spread) > 0
            ),
            "standardising the data": settings.rule == "paper" and np.median(norms) > _FAR_NORM,
            "checking that the comparator's angles follow the data": not settings.built_in,
            "variant='1:2'": bool(settings.built_in and settings.built_in.is_linear),
            "encoding='direct'": settings.encoding != "direct",
            "a less noisy backend": self._pricing.noisy,
            "more shots": not self._signal_lost,
            "fewer features or clusters": True,
        }
        return f"Try {', or '.join(remedy for remedy, apt in remedies.items() if apt)}."

    async def _measure(self, round_: Round, centroids: Floats, evidence: Evidence) -> Spending:
        shape, both = self._pricing.shape, self._settings.both_branches
        rows = round_.rows(self._vectors, loaded(centroids, self._settings))
        tallies = await self._meter.measure(rows)

        n = len(round_.records)
        ledger = tallies.ledger(n, both_branches=both)
        samples = ledger.total - ledger.probes
        response = read_probes(round_, tallies.pairs[n:], self._reading)
        evidence.add(round_, tallies.pairs[:n], response, shape.pair_rate * samples / n)
        alive = np.setdiff1d(self._policy.tiles, round_.tiles[response.contrast == 0])
        self._signal_lost = not len(alive)
        self._policy = replace(self._policy, tiles=alive, pricing=self._meter.pricing())

        vectors = rows.records[:n], rows.centroids[:n]
        expected = expected_ledger(shape, *vectors, samples, both_branches=both)
        expected = expected.discarding(tallies.discard_rate)
        contrast = float(np.median(response.contrast)) if self._policy.probed else None
        return Spending(((n, round_.shots),), ledger, expected, contrast)
