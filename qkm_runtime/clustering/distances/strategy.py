"""Labels from measured distances: one round for all records, then more for those in doubt."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from qkm_runtime.circuits.reversal import reversal_warning
from qkm_runtime.circuits.tallies import Tallies, expected_ledger
from qkm_runtime.clustering.centroids import cluster_means, relative_shift, within_shot_noise
from qkm_runtime.clustering.distances.circuit_choice import prepare_circuit
from qkm_runtime.clustering.distances.correction import MismatchCurve, read_probes, silent_tiles
from qkm_runtime.clustering.distances.evidence import Decision, Evidence, PairDistance
from qkm_runtime.clustering.distances.rounds import Round
from qkm_runtime.clustering.distances.shots import MAX_TOP_UPS, ShotPolicy, min_kept_share
from qkm_runtime.clustering.meter import Meter, Pricing
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import comparator_input, score_terms
from qkm_runtime.clustering.strategy import (
    NO_DISTANCES,
    Assignment,
    Cost,
    Goal,
    Outlook,
    Spending,
    Step,
)
from qkm_runtime.clustering.updates import Update
from qkm_runtime.errors import QkmError
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.hashing import digest

# The pairs that are simulated, to see how much a custom comparator discards.
_SIMULATED_PAIRS = 128
# The rest only decide what is reported and advised.
_LOW_MEAN_CONFIDENCE = 0.8
_OUTLIER_FACTOR = 20
_FAR_NORM = 5
# Discards are reported if many pairs keep under this part of the shots that their rounds were
# sized for, and over this share of the labels is then expected to be wrong.
_SHORTFALL = 0.25
_MAX_WRONG_LABELS = 0.01


async def open_distance_strategy(
    meter: Meter,
    settings: Settings,
    points: Floats,
    weights: Floats | None,
    seed: object,
    update: Update | None = None,
) -> "DistanceStrategy":
    """Prepare the circuit, and return a `DistanceStrategy` that runs it."""
    pricing = await prepare_circuit(meter, settings, *points.shape)
    return DistanceStrategy(meter, pricing, settings, points, weights, seed, update)


class DistanceStrategy:
    """The `Strategy` of the paper's three variants. The package's docstring outlines its method.

    Args:
        meter: Runs rows of the circuit, which it has prepared.
        pricing: What the meter returned when it did so.
        settings: The fit's settings.
        points: The records in the fit's frame, with the shape (n_records, n_features).
        weights: How much each record counts in the means, or None.
        seed: Any JSON value. It seeds the breaking of ties between labels.
        update: Moves the centroids, if they do not go to the means.
    """

    def __init__(
        self,
        meter: Meter,
        pricing: Pricing,
        settings: Settings,
        points: Floats,
        weights: Floats | None,
        seed: object,
        update: Update | None = None,
    ) -> None:
        self._meter = meter
        self._pricing = pricing
        self._settings = settings
        self._points = points
        self._weights = weights
        self._update = update
        self._vectors = comparator_input(points, settings)
        self._curve = MismatchCurve.for_comparator(settings.built_in)
        self._rng = np.random.default_rng(int(digest(seed), 16))
        self._size = (len(points), settings.n_clusters)

        self._evidence = self._new_evidence()
        # The centroids that the evidence is about. At first NaN, so that all count as moved.
        self._centroids = np.full((settings.n_clusters, points.shape[1]), np.nan)
        # What has been measured since the last assignment was returned.
        self._spending = Spending()
        self._signal_lost = False
        self._last_sound_decision: Decision | None = None
        # An earlier release added no rounds for discards or silent tiles. While its requests are
        # replayed none is added, or the ones after them would change and be paid for again.
        self._replaying_old_release = False
        self._target_seconds = math.inf
        self._total_cost = Cost(0, 0, 0)
        # Whether a round was left out because it would have passed the target.
        self._reached_target = False

    def set_goal(self, goal: Goal, *, is_last: bool) -> None:
        """Set the target. It ends the fit at the first round that would pass it."""
        if goal.target_qpu_seconds is not None:
            self._target_seconds = goal.target_qpu_seconds

    def min_seconds(self, centroids: Floats) -> float:
        """Return the QPU seconds of one round for every record and centroid."""
        return self._policy.pricing.seconds(*self._full_round().cost)

    async def label_remaining(self) -> Step:
        """Refuse the call, since every step of these variants labels all the records."""
        raise NotImplementedError

    async def step(self, centroids: Floats, number: int) -> Step:
        """Run iteration `number`: label the records, and move each centroid by the update."""
        decision = await self._decide(centroids)
        if self._update is None:
            new_centroids = cluster_means(self._points, decision.labels, centroids, self._weights)
        else:
            new_centroids = self._update.centres(decision.labels, centroids)
        stopped = self._reason_to_stop(decision, centroids, new_centroids, number)
        return Step(self._assignment(decision), centroids, new_centroids, stopped)

    async def assign(self, centroids: Floats) -> Assignment:
        """Label the records for centroids that stay where they are."""
        return self._assignment(await self._decide(centroids))

    async def squared_distances(self, records: Ints, centroids: Floats) -> Floats:
        """Estimate the scores of some records against up to k centroids, for a measured start.

        The result has the shape (len(records), len(centroids)). Under the Euclidean rule, the
        scores are squared distances.

        Raises:
            QkmError: Noise leaves no signal.
        """
        wanted = np.zeros(self._size, dtype=bool)
        wanted[records, : len(centroids)] = True
        # A circuit may hold all k centroids, so these are repeated to fill it.
        k_centroids = np.resize(centroids, self._centroids.shape)
        evidence = await self._measure_once(wanted, k_centroids)
        offset, slope = score_terms(self._points, k_centroids, self._settings)
        scores, _, _ = evidence.scores(offset, slope, self._custom_distance(k_centroids))
        return scores[records, : len(centroids)]

    async def match_rates(self, centroids: Floats) -> tuple[Floats, Floats]:
        """Measure each pair's share of matches and its standard error, as (n_records, n_clusters).

        Raises:
            QkmError: Noise leaves no signal.
        """
        evidence = await self._measure_once(np.ones(self._size, dtype=bool), centroids)
        return evidence.match_rates()

    def outlook(self, centroids: Floats) -> Outlook:
        """Return what a fit would ask for. That does not depend on the centroids."""
        return self._policy.outlook(self._size, self._settings.max_iter)

    # Deciding the labels

    async def _decide(self, centroids: Floats) -> Decision:
        """Measure in rounds until the labels are sure enough, or no more rounds are allowed."""
        # Counts against a centroid that has not moved still hold. But fixed shots mean that every
        # iteration measures everything anew, as in the paper.
        stale = (centroids != self._centroids).any(axis=1) | (self._policy.fixed_shots is not None)
        self._evidence.forget(stale)
        self._centroids = centroids
        offset, slope = score_terms(self._points, centroids, self._settings)
        distance = self._custom_distance(centroids)

        wanted = np.tile(stale, (len(self._points), 1))
        every_pair = np.ones(self._size, dtype=bool)
        done = [await self._measure_first_round(wanted, every_pair, centroids, self._evidence)]
        n_top_ups = 0
        while True:
            decision = self._evidence.decide(offset, slope, self._rng, distance)
            if self._signal_lost:
                # Labels that were paid for while there was a signal beat guesses.
                return self._last_sound_decision or decision
            round_ = self._top_up_round(decision, done[-1]) if n_top_ups < MAX_TOP_UPS else None
            if round_ is not None:
                n_top_ups += 1
            elif not decision.unmeasured.any():
                round_ = self._policy.next_round(decision, self._evidence.samples, done)
            if round_ is not None and not self._is_within_target(round_):
                self._reached_target = True
                round_ = None
            if round_ is None:
                self._last_sound_decision = decision
                return decision
            await self._measure(round_, centroids, self._evidence)
            done.append(round_)

    def _custom_distance(self, centroids: Floats) -> PairDistance | None:
        """Return the comparator's own distance for these centroids, if it has one."""
        distance = self._pricing.distance
        if distance is None:
            return None

        def of_every_pair(rates: Floats) -> Floats:
            columns = [
                distance(column, self._points, np.tile(centroid, (len(column), 1)))
                for column, centroid in zip(rates.T, centroids, strict=True)
            ]
            return np.column_stack(columns)

        return of_every_pair

    def _top_up_round(self, decision: Decision, last_round: Round) -> Round | None:
        """Plan a round for whatever has too few usable shots, or return None if nothing has."""
        round_ = self._scarce_round(self._evidence)
        if round_ is None and decision.unmeasured.any():
            n_clusters = self._settings.n_clusters
            return self._policy.top_up_round(decision.unmeasured, n_clusters, last_round)
        return round_

    def _scarce_round(self, evidence: Evidence) -> Round | None:
        """Plan a round for the pairs that discards left with too few shots, if that is allowed."""
        if self._replaying_old_release or self._policy.min_kept_share == 1:
            return None
        scarce = evidence.scarce_pairs()
        if not scarce.any():
            return None
        return self._policy.with_kept_share(evidence.kept_share(scarce)).first_round(scarce)

    def _reason_to_stop(
        self, decision: Decision, before: Floats, after: Floats, number: int
    ) -> str | None:
        """Return why the fit should end, now that its centroids have moved, or None."""
        if self._signal_lost:
            return "signal lost"
        if decision.unmeasured.all() and not self._replaying_old_release:
            return "shot limit"
        convergence = self._convergence(decision, before, after, number)
        if convergence and (decision.unmeasured.any() or self._discards_too_much(decision)):
            # More iterations would not help, but the labels are too unsure to call it converged.
            return "shot limit"
        if self._reached_target:
            return "target"
        if convergence or number >= self._settings.max_iter or math.isinf(self._target_seconds):
            return convergence
        return None if self._is_within_target(self._full_round()) else "target"

    def _full_round(self) -> Round:
        return self._policy.first_round(np.ones(self._size, dtype=bool))

    def _is_within_target(self, round_: Round) -> bool:
        pricing = self._policy.pricing
        seconds_left = pricing.seconds_left(self._target_seconds, *self._total_cost)
        return pricing.seconds(*round_.cost) <= seconds_left

    def _convergence(
        self, decision: Decision, before: Floats, after: Floats, number: int
    ) -> str | None:
        """Return the rule by which the centroids have stopped moving, or None."""
        settings = self._settings
        # A custom comparator's records are not centred, and a far origin would hide any move.
        origin = 0 if settings.built_in else self._points.mean(axis=0)
        if relative_shift(before - origin, after - origin) <= settings.tol:
            return "tol"
        if settings.shots != "auto" or not 1 < number < settings.max_iter:
            return None
        is_noise = within_shot_noise(
            self._points, decision.labels, decision.flip_probability, before, after, self._weights
        )
        return "shot noise" if is_noise else None

    # Measuring

    @cached_property
    def _policy(self) -> ShotPolicy:
        """Return the policy for the next round. It is replaced as tiles die and prices change."""
        policy = ShotPolicy.for_settings(self._settings, self._pricing)
        if not self._pricing.discards or policy.fixed_shots is not None:
            return policy
        rng = np.random.default_rng(0)
        records, first, second = rng.choice(self._points, (3, _SIMULATED_PAIRS, 1))
        # A centroid lies among the records, and seldom on one.
        probabilities = self._meter.ideal_probabilities(records, (first + second) / 2)
        kept_shares = None if probabilities is None else probabilities[:, :2].sum(axis=1)
        return replace(policy, min_kept_share=min_kept_share(kept_shares))

    def _new_evidence(self) -> Evidence:
        return Evidence(
            *self._size,
            self._curve,
            both_branches=self._settings.both_branches,
            custom=self._settings.built_in is None,
        )

    async def _measure_once(self, wanted: Bools, centroids: Floats) -> Evidence:
        """Measure the `wanted` pairs in one round, and again those that dead tiles or discards hit.

        Raises:
            QkmError: Noise leaves no signal.
        """
        evidence = self._new_evidence()
        last_round = await self._measure_first_round(wanted, wanted, centroids, evidence)
        for _ in range(MAX_TOP_UPS):
            if self._signal_lost or self._replaying_old_release:
                break
            lost = wanted & self._pairs_on_dropped_tiles(last_round)
            top_up = self._policy.first_round(lost) if lost.any() else self._scarce_round(evidence)
            if top_up is None:
                break
            await self._measure(top_up, centroids, evidence)
            last_round = top_up
        if self._signal_lost:
            raise QkmError(NO_DISTANCES)
        return evidence

    async def _measure_first_round(
        self, pairs: Bools, pairs_if_restarted: Bools, centroids: Floats, evidence: Evidence
    ) -> Round:
        """Measure the `pairs`, and return the round that did so.

        If there are no probes and a tile proves silent, it is dropped. Without probes, readings of
        different tiles cannot be compared, so the `pairs_if_restarted` are then measured afresh.
        """
        while True:
            round_ = self._policy.first_round(pairs)
            tallies = await self._measure(round_, centroids, evidence)
            if self._policy.probed or self._replaying_old_release or not self._pricing.noisy:
                return round_
            silent = silent_tiles(round_, tallies.pairs, tallies.partial_matches)
            if not len(silent):
                return round_
            self._drop_tiles(silent)
            evidence.forget()
            pairs = pairs_if_restarted

    async def _measure(self, round_: Round, centroids: Floats, evidence: Evidence) -> Tallies:
        """Run one round, add its counts to `evidence`, and update the policy and the spending."""
        shape = self._pricing.shape
        both_branches = self._settings.both_branches
        rows = round_.rows(self._vectors, comparator_input(centroids, self._settings))
        legend = {
            **round_.legend(),
            "centroids": centroids,
            "both_branches": np.array(both_branches),
            # A measured start keeps its evidence apart from that for the labels.
            "distances_only": np.array(evidence is not self._evidence),
        }
        tallies = await self._meter.measure(replace(rows, legend=legend))
        self._replaying_old_release = tallies.from_earlier_release
        self._total_cost = self._total_cost.plus(round_.cost)

        n_rows = len(round_.records)
        ledger = tallies.ledger(n_rows, both_branches=both_branches)
        data_shots = ledger.total - ledger.probes
        correction = read_probes(round_, tallies.pairs[n_rows:], self._curve)
        samples = shape.pair_rate * data_shots / n_rows
        evidence.add(round_, tallies.pairs[:n_rows], correction, samples, tallies.partial_matches)

        self._drop_tiles(round_.tiles[correction.contrast == 0])
        self._policy = replace(self._policy, pricing=self._meter.pricing())
        if self._pricing.discards and not self._replaying_old_release:
            self._policy = self._policy.with_kept_share(evidence.kept_share())

        vectors = (rows.records[:n_rows], rows.centroids[:n_rows])
        expected = expected_ledger(shape, *vectors, data_shots, both_branches=both_branches)
        expected = expected.after_discarding(tallies.discard_rate)
        contrast = float(np.median(correction.contrast)) if self._policy.probed else None
        self._spending += Spending(((n_rows, round_.shots),), ledger, expected, contrast)
        return tallies

    def _drop_tiles(self, tiles: Ints) -> None:
        """Stop using these tiles. The signal is lost when none is left."""
        self._policy = replace(self._policy, tiles=np.setdiff1d(self._policy.tiles, tiles))
        self._signal_lost = not len(self._policy.tiles)

    def _pairs_on_dropped_tiles(self, round_: Round) -> Bools:
        """Return which pairs a round measured on tiles that have since been dropped."""
        dropped = ~np.isin(round_.tiles, self._policy.tiles)
        records, centroids = round_.pair_index
        pairs = np.zeros(self._size, dtype=bool)
        pairs[records[dropped], centroids[dropped]] = True
        return pairs

    # Reporting

    def _assignment(self, decision: Decision) -> Assignment:
        """Return the decision with its warnings, and with all that was spent since the last one."""
        spending = self._spending
        self._spending = Spending()
        cautions = [self._reversal_warning] if self._reversal_warning else []
        if problem := self._reason_to_distrust(decision):
            cautions.append(f"{problem} Try {', or '.join(self._remedies())}.")
        caution = " ".join(cautions) or None
        return Assignment(decision.labels, decision.confidence, spending, caution)

    @cached_property
    def _reversal_warning(self) -> str | None:
        if self._settings.built_in:
            return None
        return reversal_warning(
            self._meter.ideal_probabilities, self._points, self._pricing.distance
        )

    def _reason_to_distrust(self, decision: Decision) -> str | None:
        """Return a sentence on why these labels should not be trusted, or None."""
        mean_confidence = decision.confidence.mean()
        if self._signal_lost:
            labels = "those of the iteration before" if self._last_sound_decision else "guesses"
            return (
                "The signal is gone: noise leaves the probes no contrast on any tile, so measuring "
                f"stopped and the labels are {labels}."
            )
        if decision.unmeasured.any():
            return (
                f"{decision.unmeasured.sum()} record(s) had no surviving shot, even after "
                f"{MAX_TOP_UPS} top-ups, so their labels are guesses."
            )
        if self._discards_too_much(decision):
            return (
                f"The comparator discards too much: many pairs keep only {self._kept_share():.2%} "
                f"of their shots, so about {1 - mean_confidence:.0%} of the labels are in doubt."
            )
        if mean_confidence < _LOW_MEAN_CONFIDENCE:
            return (
                f"The labels' mean confidence is only {mean_confidence:.0%}: shot noise or device "
                "noise hides much of the signal."
            )
        return None

    def _discards_too_much(self, decision: Decision) -> bool:
        """Return whether a custom comparator's discards, beyond those allowed for, leave doubt."""
        if not self._pricing.discards:
            return False
        falls_short = self._kept_share() < _SHORTFALL * self._policy.kept_share
        return falls_short and bool(1 - decision.confidence.mean() > _MAX_WRONG_LABELS)

    def _kept_share(self) -> float:
        # With very few shots the percentile is too high, as it leaves out pairs that kept none.
        return min(self._evidence.kept_share(), self._evidence.low_kept_share())

    def _remedies(self) -> list[str]:
        """Return what might make the labels of this fit more reliable."""
        settings = self._settings
        from_median = np.linalg.norm(self._points - np.median(self._points, axis=0), axis=1)
        has_outliers = from_median.max() > _OUTLIER_FACTOR * np.median(from_median) > 0
        is_far_from_origin = np.median(np.linalg.norm(self._points, axis=1)) > _FAR_NORM
        remedies = {
            "dropping the outliers, which squeeze the other records together": has_outliers,
            "standardising the data": settings.rule == "paper" and is_far_from_origin,
            "discarding fewer outcomes": self._pricing.discards,
            "checking that the comparator's angles follow the data": not settings.built_in,
            "variant='1:2'": bool(settings.built_in and settings.built_in.is_linear),
            "encoding='direct'": settings.encoding != "direct",
            "a less noisy backend": self._pricing.noisy,
            "more shots": not self._signal_lost,
            "fewer features or clusters": True,
        }
        return [remedy for remedy, applies in remedies.items() if applies]
