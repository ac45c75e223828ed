"""Labels from measured distances: one round for all records, then more for those in doubt."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from qkm_runtime.circuits.reversal import reversal_warning
from qkm_runtime.circuits.tallies import expected_ledger
from qkm_runtime.clustering.centroids import means, relative_shift, within_shot_noise
from qkm_runtime.clustering.distances.circuit_choice import prepare_circuit
from qkm_runtime.clustering.distances.evidence import Decision, Evidence
from qkm_runtime.clustering.distances.probes import read_probes
from qkm_runtime.clustering.distances.reading import Reading
from qkm_runtime.clustering.distances.rounds import Round
from qkm_runtime.clustering.distances.shots import TOP_UPS, ShotPolicy, min_kept_share
from qkm_runtime.clustering.distances.silent_tiles import silent_tiles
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
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.hashing import digest

# These three only decide whether to warn, and what to advise.
_LOW_MEAN_CONFIDENCE = 0.8
_OUTLIER_FACTOR = 20
_FAR_NORM = 5
# Discards are reported if some pairs keep under this part of the shots that their rounds were
# sized for, and over this share of the labels is then expected to be wrong.
_SHORTFALL = 0.25
_MAX_WRONG_LABELS = 0.01
_SIMULATED_PAIRS = 128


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
        self._vectors = loaded(points, settings)
        self._reading, self._seeding = Reading.of(settings.built_in), Spending()
        self._signal_lost = False
        self._last_sound: Decision | None = None
        self._rng = np.random.default_rng(int(digest(seed), 16))
        self._size = (len(points), settings.n_clusters)
        self._evidence = self._no_evidence()
        self._centroids = np.full((settings.n_clusters, points.shape[1]), np.nan)
        # An earlier release added no rounds for discards or silent tiles. While its requests are
        # replayed none is added, or the ones after them would change and be paid for again.
        self._replaying = False

    # These two simulate the circuit, so they wait until they are needed.
    @cached_property
    def _policy(self) -> ShotPolicy:
        policy = ShotPolicy.for_settings(self._settings, self._pricing)
        if not self._pricing.discards or policy.fixed is not None:
            return policy
        return replace(policy, min_kept_share=min_kept_share(self._noiseless_kept_shares()))

    @cached_property
    def _reversal(self) -> str | None:
        if self._settings.built_in:
            return None
        return reversal_warning(self._meter.ideal_chances, self._points)

    def _noiseless_kept_shares(self) -> Floats | None:
        """Simulate the share of shots that a custom comparator keeps, for a sample of pairs."""
        rng = np.random.default_rng(0)
        records, first, second = rng.choice(self._points, (3, _SIMULATED_PAIRS, 1))
        # A centroid lies among the records, and seldom on one.
        probabilities = self._meter.ideal_chances(records, (first + second) / 2)
        return None if probabilities is None else probabilities[:, :2].sum(axis=1)

    def outlook(self, centroids: Floats) -> Outlook:
        return self._policy.outlook(self._size, self._settings.max_iter)

    async def squared_distances(self, records: Ints, centroids: Floats) -> Floats:
        wanted, evidence = np.zeros(self._size, dtype=bool), self._no_evidence()
        wanted[records, : len(centroids)] = True
        # A circuit may hold all k centroids.
        padded = np.resize(centroids, self._centroids.shape)
        round_ = self._policy.first(wanted)
        for attempt in range(1 + TOP_UPS):
            self._seeding += await self._measure(round_, padded, evidence, is_first=attempt == 0)
            if self._signal_lost:
                raise QkmError(NO_DISTANCES)
            if self._replaying:
                break
            lost = self._pairs_on_dropped_tiles(round_) & wanted
            if lost.any() and self._policy.probed:
                round_ = self._policy.first(lost)
            elif lost.any():
                evidence, round_ = self._no_evidence(), self._policy.first(wanted)
            elif (scarce := self._round_for_scarce_pairs(evidence)) is not None:
                round_ = scarce
            else:
                break
        scores, _, _ = evidence.scores(*score_terms(self._points, padded, self._settings))
        return scores[records, : len(centroids)]

    def _pairs_on_dropped_tiles(self, round_: Round) -> Bools:
        """Return which pairs a round measured on tiles that have since been dropped."""
        dropped = ~np.isin(round_.tiles, self._policy.tiles)
        pairs = np.zeros(self._size, dtype=bool)
        pairs[round_.records[dropped, :, None], round_.centroids[dropped, None, :]] = True
        return pairs

    def _round_for_scarce_pairs(self, evidence: Evidence) -> Round | None:
        """Return a round for the pairs that discards left with too few shots, if it is allowed."""
        if self._replaying or self._policy.min_kept_share == 1:
            return None
        scarce = evidence.scarce_pairs()
        if not scarce.any():
            return None
        return self._policy.allowing_for(evidence.kept_share(scarce)).first(scarce)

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
        if not self._signal_lost and self._lacks_shots(decision):
            hopeless = decision.starved.all() and not self._replaying
            if stopped or hopeless:
                stopped = "shot limit"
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
            spending += await self._measure(round_, centroids, self._evidence, is_first=not done)
            if not (done or self._policy.probed) and self._pairs_on_dropped_tiles(round_).any():
                # Readings of different tiles cannot be compared without probes, so start afresh.
                self._evidence = self._no_evidence()
                round_ = self._policy.first(np.ones(self._size, dtype=bool))
                continue
            done.append(round_)
            decision = self._evidence.decide(*terms, self._rng)
            if self._signal_lost:
                # Labels that were paid for while there was a signal beat guesses.
                return self._last_sound or decision, spending
            scarce = self._round_for_scarce_pairs(self._evidence) if top_ups < TOP_UPS else None
            if scarce is not None:
                top_ups += 1
                round_ = scarce
            elif not decision.starved.any():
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
        if self._reversal:
            caution = f"{self._reversal} {caution or ''}".strip()
        return Assignment(decision.labels, decision.confidence, spending, caution)

    def _lacks_shots(self, decision: Decision) -> bool:
        """Return whether labels are in doubt because too few of their shots could be used."""
        return bool(decision.starved.any()) or self._discards_too_much(decision)

    def _discards_too_much(self, decision: Decision) -> bool:
        """Return whether a custom comparator's discards, beyond those allowed for, leave doubt."""
        if not self._pricing.discards:
            return False
        falls_short = self._kept_share() < _SHORTFALL * self._policy.kept_share
        return falls_short and bool(1 - decision.confidence.mean() > _MAX_WRONG_LABELS)

    def _kept_share(self) -> float:
        return min(self._evidence.kept_share(), self._evidence.low_kept_share())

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
        if self._discards_too_much(decision):
            return (
                f"The comparator discards too much: many pairs keep only {self._kept_share():.2%} "
                f"of their shots, so about {1 - decision.confidence.mean():.0%} of the labels are "
                "in doubt. "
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
            "discarding fewer outcomes": self._pricing.discards,
            "checking that the comparator's angles follow the data": not settings.built_in,
            "variant='1:2'": bool(settings.built_in and settings.built_in.is_linear),
            "encoding='direct'": settings.encoding != "direct",
            "a less noisy backend": self._pricing.noisy,
            "more shots": not self._signal_lost,
            "fewer features or clusters": True,
        }
        return f"Try {', or '.join(remedy for remedy, apt in remedies.items() if apt)}."

    async def _measure(
        self, round_: Round, centroids: Floats, evidence: Evidence, *, is_first: bool = False
    ) -> Spending:
        shape, both = self._pricing.shape, self._settings.both_branches
        rows = round_.rows(self._vectors, loaded(centroids, self._settings))
        tallies = await self._meter.measure(rows)

        n = len(round_.records)
        ledger = tallies.ledger(n, both_branches=both)
        samples = ledger.total - ledger.probes
        response = read_probes(round_, tallies.pairs[n:], self._reading)
        evidence.add(round_, tallies.pairs[:n], response, shape.pair_rate * samples / n)
        alive = np.setdiff1d(self._policy.tiles, round_.tiles[response.contrast == 0])
        self._replaying = tallies.from_earlier_release
        if is_first and self._pricing.noisy and not (self._policy.probed or self._replaying):
            alive = np.setdiff1d(alive, silent_tiles(round_, tallies.pairs[:n]))
        self._signal_lost = not len(alive)
        self._policy = replace(self._policy, tiles=alive, pricing=self._meter.pricing())
        if self._pricing.discards and not self._replaying:
            self._policy = self._policy.allowing_for(evidence.kept_share())

        vectors = rows.records[:n], rows.centroids[:n]
        expected = expected_ledger(shape, *vectors, samples, both_branches=both)
        expected = expected.discarding(tallies.discard_rate)
        contrast = float(np.median(response.contrast)) if self._policy.probed else None
        return Spending(((n, round_.shots),), ledger, expected, contrast)
