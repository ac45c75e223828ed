"""The quantum half of k-means: a label for each record, from measured counts alone."""

from dataclasses import dataclass, field, replace

import numpy as np

from qkm_runtime._arrays import Floats
from qkm_runtime.circuits.tallies import Ledger, expected_ledger, tally
from qkm_runtime.clustering.circuit_choice import Setup
from qkm_runtime.clustering.evidence import Decision, Evidence
from qkm_runtime.clustering.probes import read_probes
from qkm_runtime.clustering.rounds import Round
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.shots import TOP_UPS
from qkm_runtime.clustering.space import embed, score_terms
from qkm_runtime.engine import billing
from qkm_runtime.engine.structure import digest
from qkm_runtime.engine.work import Request

_LOW_MEAN_CONFIDENCE = 0.8
_OUTLIER_FACTOR = 20
_FAR_NORM = 5


@dataclass
class Spending:
    """What one assignment asked for, and where its samples went."""

    rounds: list[dict[str, int]] = field(default_factory=list)
    requests: list[str] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    expected: Ledger = field(default_factory=Ledger)
    contrast: float | None = None


class Assigner:
    """Labels one set of points again and again, as the centroids move.

    `name` is its place in the run. `budget` limits its own share of an engine that others use.
    """

    def __init__(
        self,
        setup: Setup,
        settings: Settings,
        points: Floats,
        name: object,
        budget: float | None = None,
    ) -> None:
        self.signal_lost = False
        self.requests: list[str] = []
        self._setup = setup
        self._policy = setup.policy
        self._settings = settings
        self._points = points
        self._vectors = embed(points, settings.embedding)
        self._name = name
        self._last_sound: Decision | None = None
        self._budget = budget
        self._rng = np.random.default_rng(int(digest(name), 16))
        self._evidence = Evidence(
            len(points), settings.n_clusters, both_branches=settings.both_branches
        )
        self._centroids = np.full((settings.n_clusters, points.shape[1]), np.nan)

    async def assign(self, centroids: Floats) -> tuple[Decision, Spending]:
        moved = (centroids != self._centroids).any(axis=1) | (self._policy.fixed is not None)
        self._evidence.forget(moved)
        self._centroids = centroids
        terms = score_terms(self._points, centroids, self._settings)
        spending, top_ups, done = Spending(), 0, []
        round_: Round | None = self._policy.first(np.tile(moved, (len(self._points), 1)))
        while round_ is not None:
            await self._measure(round_, spending)
            done.append(round_)
            decision = self._evidence.decide(*terms, self._rng)
            if self.signal_lost:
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

    def caution(self, decision: Decision) -> str | None:
        """Why these labels should not be trusted, if there is a reason."""
        way_out = self._way_out()
        if self.signal_lost:
            labels = "are those of the iteration before" if self._last_sound else "are guesses"
            return (
                "The signal is gone: noise leaves the probes no contrast on any tile, so measuring "
                f"stopped and the labels {labels}. {way_out}"
            )
        if decision.starved.any():
            return (
                f"{decision.starved.sum()} record(s) had no surviving shot, even after {TOP_UPS} "
                f"top-ups, so their labels are guesses. {way_out}"
            )
        if decision.confidence.mean() < _LOW_MEAN_CONFIDENCE:
            return (
                f"The labels' mean confidence is only {decision.confidence.mean():.0%}: shot noise "
                f"or device noise hides much of the signal. {way_out}"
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
            "variant='1:1'": settings.variant != "1:1",
            "encoding='direct'": settings.encoding != "direct",
            "a less noisy backend": self._setup.noisy,
            "more shots": not self.signal_lost,
            "fewer features or clusters": True,
        }
        return f"Try {', or '.join(remedy for remedy, apt in remedies.items() if apt)}."

    async def _measure(self, round_: Round, spending: Spending) -> None:
        setup, both = self._setup, self._settings.both_branches
        vectors = round_.vectors(self._vectors, embed(self._centroids, self._settings.embedding))
        request, order = setup.request(round_, *vectors, [self._name, len(self.requests)])
        await self._check_budget(request)
        counts = await setup.runtime.measure(request, order)
        tallies = tally(setup.shape, counts.n_rows, counts.rows, counts.values(), counts.counts)

        n = len(round_.records)
        ledger = tallies.ledger(n, both_branches=both)
        samples = ledger.total - ledger.probes
        response = read_probes(round_, tallies.pairs[n:])
        self._evidence.add(round_, tallies.pairs[:n], response, setup.shape.pair_rate * samples / n)
        self._drop_tiles(round_.lanes[response.contrast == 0])

        self.requests.append(request.key)
        spending.requests.append(request.key)
        spending.rounds.append({"circuits": n, "shots": round_.shots})
        spending.ledger += ledger
        spending.expected += expected_ledger(
            setup.shape, vectors[0][:n], vectors[1][:n], samples, both_branches=both
        )
        if self._policy.probed and spending.contrast is None:
            spending.contrast = float(np.median(response.contrast))

    def _drop_tiles(self, dead: np.ndarray) -> None:
        alive = np.setdiff1d(self._policy.tiles, dead)
        if len(alive):
            self._policy = replace(self._policy, tiles=alive)
        else:
            self.signal_lost = True

    async def _check_budget(self, request: Request) -> None:
        runtime = self._setup.runtime
        if self._budget is not None and (cost := (await runtime.forecast(request)).qpu_seconds):
            used = billing.usage(runtime.journal, [*self.requests, request.key]).qpu_seconds
            billing.check_budget(used, cost, self._budget)
