"""How many shots each round of an assignment gets, and on which pairs.

A sample is a shot that lands on one given pair of record and centroid. With J the fixed charge
of a job, and T the seconds that the assignment has taken so far:

- The first round gives every pair the samples that cost `_JOB_SHARE` × J in all.
- There is another round if the decision's harm is at least `_WORTH_A_JOB` × (J / T)².
- It takes each rival whose chance is above min(`_DOUBT_PER_SAMPLE` × its samples, `_MOST_DOUBT`),
  with the record's own centroid, and gives them `_GROWTH` times the samples that they have.

"Tuned" below means by trial on the six built-in sets with seeds 0 to 9, with no noise and on
`fake_kingston`, for the fewest seconds at 98.5% agreement. Stored runs replay these rules to find
their counts, so a value that changes needs a field in `legacy.Conventions`.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.distances.evidence import Decision
from qkm_runtime.clustering.distances.rounds import Round, arrange
from qkm_runtime.clustering.meter import Pricing
from qkm_runtime.clustering.seeding import seeding_size
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.strategy import Cost, Outlook
from qkm_runtime.utils.arrays import Bools, Floats, Ints

PAPER_SHOTS = 1024  # The paper's own figure, for each pair.
TOP_UPS = 2  # Derived: a sound device starves a pair of 16 samples with a chance of e⁻¹⁶.

_FEWEST_SAMPLES = 16  # Tuned: a first round's least, for a pair.
_MOST_FIRST_SAMPLES = 512  # Tuned: and its most.
_MOST_SAMPLES = 16_384  # Derived: p is then known to 0.4%, about what the probes leave unknown.
_MEAN_SAMPLES_CAP = 256  # Tuned: an assignment may always average this many samples a pair.
_GROWTH = 3  # Derived: four times the samples in all halve the standard error.
_JOB_SHARE = 0.7  # Tuned.
_DOUBT_PER_SAMPLE = 6e-4  # Tuned: the more the next round costs, the more doubt it takes.
_MOST_DOUBT = 0.15  # Tuned.
_WORTH_A_JOB = 0.07  # Tuned.
_USUAL_ROUNDS = 4  # Tuned.
_MAX_ROUNDS = 6  # Tuned: rounds past the usual ones are for crowded clusters,
_SERIOUS_HARM = 0.03  # Tuned: and need this much harm.
_SHOT_STEP = 16  # Derived: fits can share a job when their shots have a common factor.
_FEW_DISCARDS = 0.3  # Tuned: rounds by doubt make up for a comparator that keeps this share.
_MIN_KEPT_SHARE = 1 / 128  # A limit on cost: shots are never multiplied by more than its inverse.


def min_kept_share(noiseless_shares: Floats | None) -> float:
    """Return the lowest share of kept shots that a post-selecting comparator's rounds allow for.

    A plan's bound rests on it, so it is fixed before any job. It is a power of two, at most half
    of what the pairs that keep least would keep with no noise. It is 1 if they discard little.

    Args:
        noiseless_shares: The share that each of a sample of pairs keeps, if it can be simulated.
    """
    if noiseless_shares is None:
        return _MIN_KEPT_SHARE
    possible = noiseless_shares[noiseless_shares > 1e-9]
    low_share = round(float(np.quantile(possible, 0.1)), 9) if len(possible) else 0.0
    if low_share >= _FEW_DISCARDS:
        return 1.0
    return 2.0 ** math.floor(math.log2(max(low_share / 2, _MIN_KEPT_SHARE)))


def fixed_shots(settings: Settings, shape: Shape) -> int | None:
    """The shots of each circuit, or None where the policy chooses them."""
    if settings.shots == "paper":
        return PAPER_SHOTS * shape.n_records * shape.n_centroids
    return None if settings.shots == "auto" else settings.shots


@dataclass(frozen=True, eq=False)
class ShotPolicy:
    """Plans rounds on the `tiles` that still work. With `fixed` shots there is only one."""

    pricing: Pricing
    fixed: int | None
    tiles: Ints
    probed: bool
    settled: bool = False
    # The share of shots that rounds expect a custom comparator to keep, and its lower limit.
    kept_share: float = 1.0
    min_kept_share: float = 1.0

    @classmethod
    def for_settings(cls, settings: Settings, pricing: Pricing) -> Self:
        # Probes need a known answer. Without them, only rows of one tile can be compared.
        own = settings.built_in is None
        helpful = pricing.noisy and settings.rule == "euclidean" and not own
        probed = helpful if settings.probes == "auto" else settings.probes
        return cls(
            pricing, fixed_shots(settings, pricing.shape), np.arange(pricing.tiles), probed, own
        )

    def allowing_for(self, kept_share: float) -> Self:
        """Return the policy for a comparator that has been measured to keep this share of shots."""
        if kept_share >= _FEW_DISCARDS:
            return replace(self, kept_share=1.0)
        return replace(self, kept_share=max(kept_share, self.min_kept_share))

    @property
    def _rules(self) -> tuple[float, float]:
        return self.pricing.round_rules or (_JOB_SHARE, _WORTH_A_JOB)

    def outlook(self, size: tuple[int, int], max_iter: int) -> Outlook:
        """`size` is the numbers of records and of centroids."""
        first, rounds = self.first(np.ones(size, dtype=bool)), 1 if self.fixed else _MAX_ROUNDS
        wide_rows = first.executions // first.shots
        most = Cost(*(max_iter * n for n in (rounds, rounds * wide_rows, self.allowance(size))))
        records, candidates = seeding_size(*size)
        some = np.zeros(size, dtype=bool)
        some[:records, :candidates] = True
        # Twice, since a sample's records may crowd on some tiles.
        step = self.first(some)
        seeding = Cost(1, wide_rows, min(2 * step.executions, self.allowance(size)))
        if self.min_kept_share < 1:
            worst = self.allowing_for(0)
            top_ups = TOP_UPS * worst.first(np.ones(size, dtype=bool)).executions
            rounds += TOP_UPS
            executions = worst.allowance(size) + top_ups
            most = Cost(*(max_iter * n for n in (rounds, rounds * wide_rows, executions)))
            jobs = 1 + TOP_UPS
            seeding = Cost(jobs, jobs * wide_rows, 2 * jobs * worst.first(some).executions)
        return Outlook(len(first.records), first.all_tiles, first.shots, rounds, most, seeding)

    def first(self, wanted: Bools) -> Round:
        """The round that measures each `wanted` pair, in a table of (records, centroids)."""
        if self.fixed is not None:
            return self._arrange(wanted, self.fixed)
        samples = np.clip(self._worth_a_job(wanted), _FEWEST_SAMPLES, _MOST_FIRST_SAMPLES)
        return self._arrange(wanted, self._shots_for(samples))

    def allowance(self, size: tuple[int, ...]) -> int:
        """The most executions that the rounds of one assignment may take."""
        everything = np.ones(size, dtype=bool)
        first = self.first(everything).executions
        if self.fixed is not None:
            return first
        capped = self._arrange(everything, self._shots_for(_MEAN_SAMPLES_CAP))
        return max(capped.executions, _GROWTH * first)

    def next(self, decision: Decision, offered: Floats, done: list[Round]) -> Round | None:
        """Another round on the labels in doubt, if it is worth its seconds."""
        if self.fixed is not None or len(done) >= _MAX_ROUNDS:
            return None
        if len(done) >= _USUAL_ROUNDS and decision.harm < _SERIOUS_HARM:
            return None
        spent = sum(map(self._seconds, done))
        _, worth = self._rules
        if decision.harm < worth * (self.pricing.seconds_per_job / spent) ** 2:
            return None
        offered = offered * self.kept_share
        doubt = np.minimum(_DOUBT_PER_SAMPLE * offered, _MOST_DOUBT)
        wanted = (decision.rivals > doubt) & (offered < _MOST_SAMPLES)
        wanted[np.arange(len(wanted)), decision.labels] = wanted.any(axis=1)
        if not wanted.any():
            return None
        samples = max(_GROWTH * float(np.median(offered[wanted])), self._worth_a_job(wanted))
        round_ = self._arrange(wanted, self._shots_for(min(samples, _MOST_SAMPLES)))
        left = self.allowance(offered.shape) - sum(earlier.executions for earlier in done)
        while round_.executions > left:
            if round_.shots == _SHOT_STEP:
                return None
            round_ = self._arrange(wanted, _stepped(round_.shots / 2 - _SHOT_STEP / 2))
        return round_

    def top_up(self, starved: Bools, n_clusters: int, last: Round) -> Round:
        """A round for the records that lack any usable shot."""
        shots = self._shots_for(_FEWEST_SAMPLES)
        wanted = np.repeat(starved[:, None], n_clusters, axis=1)
        return self._arrange(wanted, max(shots, last.shots))

    def _arrange(self, wanted: Bools, shots: int) -> Round:
        return arrange(
            self.pricing.shape, wanted, self.tiles, shots, probed=self.probed, settled=self.settled
        )

    def _shots_for(self, samples: float) -> int:
        return _stepped(samples / (self.pricing.shape.pair_rate * self.kept_share))

    def _worth_a_job(self, wanted: Bools) -> float:
        """The samples a pair at which the shots cost about what a job does by itself."""
        trial = self._arrange(wanted, self._shots_for(_MOST_FIRST_SAMPLES))
        seconds = trial.executions * self.pricing.seconds_per_execution
        share, _ = self._rules
        return _MOST_FIRST_SAMPLES * (share * self.pricing.seconds_per_job / seconds)

    def _seconds(self, round_: Round) -> float:
        return self.pricing.seconds_per_job + round_.executions * self.pricing.seconds_per_execution


def _stepped(shots: float) -> int:
    return _SHOT_STEP * max(1, math.floor(shots / _SHOT_STEP + 0.5))
