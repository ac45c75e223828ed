"""How many shots each round of an assignment gets, and on which pairs.

An *assignment* is the labelling of all records for one set of centroids. A *sample* is a shot that
is kept and lands on one given pair of a record and a centroid. With J the fixed charge of a job,
and T the seconds that the assignment has taken so far:

- The first round gives every pair the samples that cost `_JOB_SHARE` × J in all.
- There is another round if the expected loss is at least `_LOSS_WORTH_A_JOB` × (J / T)².
- That round takes each rival centroid whose probability of being better is above
  min(`_DOUBT_PER_SAMPLE` × its samples, `_MAX_DOUBT`), along with the record's own centroid. It
  gives them `_GROWTH` times the samples that they have.
- Pairs that were left with too few usable shots get up to `MAX_TOP_UPS` rounds of their own.

"Tuned" below means by trial on the six built-in sets with seeds 0 to 9, with no noise and on
`fake_kingston`, for the fewest seconds at 98.5% agreement. Stored runs replay these rules to find
their counts, so a change must leave the requests of earlier releases as they were.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.distances.evidence import Decision
from qkm_runtime.clustering.distances.rounds import Round, arrange_round
from qkm_runtime.clustering.meter import Pricing
from qkm_runtime.clustering.seeding import seeding_size
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.strategy import Cost, Outlook
from qkm_runtime.utils.arrays import Bools, Floats, Ints

# The paper's own figure, for each pair.
PAPER_SHOTS = 1024
# Derived: a sound device gives a pair none of its 16 samples with a probability of e⁻¹⁶.
MAX_TOP_UPS = 2

# Tuned: the range of a pair's samples in a first round.
_MIN_SAMPLES = 16
_MAX_FIRST_SAMPLES = 512
# Derived: p is then known to 0.4%, which is about what the probes leave unknown.
_MAX_SAMPLES = 16_384
# Tuned: an assignment may always average this many samples a pair.
_ALLOWED_MEAN_SAMPLES = 256
# Derived: four times the samples in all halve the standard error.
_GROWTH = 3
# Tuned, all four. The more the next round would cost a pair, the more doubt it takes.
_JOB_SHARE = 0.7
_LOSS_WORTH_A_JOB = 0.07
_DOUBT_PER_SAMPLE = 6e-4
_MAX_DOUBT = 0.15
# Tuned: rounds past the usual number are for crowded clusters, and need a serious expected loss.
_USUAL_ROUNDS = 4
_MAX_ROUNDS = 6
_SERIOUS_LOSS = 0.03
# Derived: fits can share a job when their shots have a common factor.
_SHOT_STEP = 16
# Chosen: down to this kept share, the rounds for labels in doubt make up for the discards.
_AMPLE_KEPT_SHARE = 0.3
# Chosen, as a limit on cost: discards never multiply the shots by more than the inverse of this.
_MIN_KEPT_SHARE = 1 / 128


def fixed_shots(settings: Settings, shape: Shape) -> int | None:
    """Return the shots of each circuit, or None if the policy is to choose them."""
    if settings.shots == "paper":
        return PAPER_SHOTS * shape.n_records * shape.n_centroids
    return None if settings.shots == "auto" else settings.shots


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
    if low_share >= _AMPLE_KEPT_SHARE:
        return 1.0
    return 2.0 ** math.floor(math.log2(max(low_share / 2, _MIN_KEPT_SHARE)))


@dataclass(frozen=True, eq=False)
class ShotPolicy:
    """The planner of an assignment's rounds.

    Its methods take pairs as a table of the shape (n_records, n_clusters).

    Attributes:
        pricing: The circuit, and what the device charges for it.
        fixed_shots: The shots of each circuit, if the user has set them. There is then one round.
        tiles: The tiles that still work.
        probed: Whether each round has probes.
        fixed_tiles: Whether each record stays on one tile in every round.
        kept_share: The share of its shots that a custom comparator is expected to keep.
        min_kept_share: The lower limit of that share. At 1, no allowance is made for discards.
    """

    pricing: Pricing
    fixed_shots: int | None
    tiles: Ints
    probed: bool
    fixed_tiles: bool = False
    kept_share: float = 1.0
    min_kept_share: float = 1.0

    @classmethod
    def for_settings(cls, settings: Settings, pricing: Pricing) -> Self:
        """Return the policy that a fit starts with."""
        # Probes need a known answer, which a custom comparator lacks. Without them, only rows of
        # one tile can be compared.
        custom = settings.built_in is None
        probes_help = pricing.noisy and settings.rule == "euclidean" and not custom
        return cls(
            pricing,
            fixed_shots(settings, pricing.shape),
            tiles=np.arange(pricing.tiles),
            probed=probes_help if settings.probes == "auto" else settings.probes,
            fixed_tiles=custom,
        )

    def with_kept_share(self, kept_share: float) -> Self:
        """Return the policy for a comparator that has been measured to keep this share of shots."""
        if kept_share >= _AMPLE_KEPT_SHARE:
            return replace(self, kept_share=1.0)
        return replace(self, kept_share=max(kept_share, self.min_kept_share))

    def first_round(self, wanted: Bools) -> Round:
        """Plan a round that takes a first look at each wanted pair."""
        if self.fixed_shots is not None:
            return self._arrange(wanted, self.fixed_shots)
        samples = np.clip(self._samples_worth_a_job(wanted), _MIN_SAMPLES, _MAX_FIRST_SAMPLES)
        return self._arrange(wanted, self._shots_for(samples))

    def next_round(self, decision: Decision, samples: Floats, done: list[Round]) -> Round | None:
        """Plan another round on the labels in doubt, or return None if none is worth its seconds.

        Args:
            decision: The labels so far.
            samples: The shots that each pair has been due, before a custom comparator's discards.
            done: The rounds that this assignment has had.
        """
        if not self._is_worth_another_round(decision.expected_loss, done):
            return None
        samples = samples * self.kept_share
        tolerated_doubt = np.minimum(_DOUBT_PER_SAMPLE * samples, _MAX_DOUBT)
        wanted = (decision.rival_probability > tolerated_doubt) & (samples < _MAX_SAMPLES)
        # A rival is judged against the record's own centroid, so that is measured again too.
        wanted[np.arange(len(wanted)), decision.labels] = wanted.any(axis=1)
        if not wanted.any():
            return None
        grown = _GROWTH * float(np.median(samples[wanted]))
        new_samples = min(max(grown, self._samples_worth_a_job(wanted)), _MAX_SAMPLES)
        round_ = self._arrange(wanted, self._shots_for(new_samples))

        # Halve the shots, rounding down, until the round fits in what is left of the allowance.
        executions_left = self.allowance(samples.shape) - sum(each.executions for each in done)
        while round_.executions > executions_left:
            if round_.shots == _SHOT_STEP:
                return None
            round_ = self._arrange(wanted, _round_to_step(round_.shots / 2 - _SHOT_STEP / 2))
        return round_

    def top_up_round(self, records: Bools, n_clusters: int, last_round: Round) -> Round:
        """Plan a round that measures the marked records again, against every centroid."""
        wanted = np.repeat(records[:, None], n_clusters, axis=1)
        return self._arrange(wanted, max(self._shots_for(_MIN_SAMPLES), last_round.shots))

    def allowance(self, size: tuple[int, ...]) -> int:
        """Return the executions that an assignment may take, for (n_records, n_clusters)."""
        every_pair = np.ones(size, dtype=bool)
        first = self.first_round(every_pair).executions
        if self.fixed_shots is not None:
            return first
        always_allowed = self._arrange(every_pair, self._shots_for(_ALLOWED_MEAN_SAMPLES))
        return max(always_allowed.executions, _GROWTH * first)

    def outlook(self, size: tuple[int, int], max_iter: int) -> Outlook:
        """Return a fit's first round and bounds on its cost, for (n_records, n_clusters)."""
        every_pair = np.ones(size, dtype=bool)
        first = self.first_round(every_pair)
        passes = first.executions // first.shots
        rounds = 1 if self.fixed_shots else _MAX_ROUNDS
        n_sampled, n_candidates = seeding_size(*size)
        seeding_pairs = np.zeros(size, dtype=bool)
        seeding_pairs[:n_sampled, :n_candidates] = True

        costliest = self.with_kept_share(0)
        executions = costliest.allowance(size)
        # Twice, since the sampled records may crowd on some tiles.
        seeding_executions = 2 * costliest.first_round(seeding_pairs).executions
        if self.min_kept_share == 1:
            seeding = Cost(1, passes, min(seeding_executions, executions))
        else:
            # With heavy discards, top-ups are the rule.
            rounds += MAX_TOP_UPS
            executions += MAX_TOP_UPS * costliest.first_round(every_pair).executions
            jobs = 1 + MAX_TOP_UPS
            seeding = Cost(jobs, jobs * passes, jobs * seeding_executions)
        bound = Cost(max_iter * rounds, max_iter * rounds * passes, max_iter * executions)
        return Outlook(len(first.records), first.all_tiles, first.shots, rounds, bound, seeding)

    @property
    def _round_rules(self) -> tuple[float, float]:
        """Return `_JOB_SHARE` and `_LOSS_WORTH_A_JOB`, or the values that the run began with."""
        return self.pricing.round_rules or (_JOB_SHARE, _LOSS_WORTH_A_JOB)

    def _is_worth_another_round(self, expected_loss: float, done: list[Round]) -> bool:
        if self.fixed_shots is not None or len(done) >= _MAX_ROUNDS:
            return False
        if len(done) >= _USUAL_ROUNDS and expected_loss < _SERIOUS_LOSS:
            return False
        _, loss_worth_a_job = self._round_rules
        seconds_so_far = sum(self._seconds(round_) for round_ in done)
        threshold = loss_worth_a_job * (self.pricing.seconds_per_job / seconds_so_far) ** 2
        return expected_loss >= threshold

    def _samples_worth_a_job(self, wanted: Bools) -> float:
        """Return the samples a pair whose shots cost `_JOB_SHARE` of a job's fixed charge."""
        trial = self._arrange(wanted, self._shots_for(_MAX_FIRST_SAMPLES))
        trial_seconds = trial.executions * self.pricing.seconds_per_execution
        job_share, _ = self._round_rules
        return _MAX_FIRST_SAMPLES * (job_share * self.pricing.seconds_per_job / trial_seconds)

    def _shots_for(self, samples: float) -> int:
        """Return the shots of a row that give each of its pairs about so many samples."""
        return _round_to_step(samples / (self.pricing.shape.pair_rate * self.kept_share))

    def _seconds(self, round_: Round) -> float:
        return self.pricing.seconds_per_job + round_.executions * self.pricing.seconds_per_execution

    def _arrange(self, wanted: Bools, shots: int) -> Round:
        shape = self.pricing.shape
        return arrange_round(
            shape, wanted, self.tiles, shots, probed=self.probed, fixed_tiles=self.fixed_tiles
        )


def _round_to_step(shots: float) -> int:
    """Round to the nearest positive multiple of `_SHOT_STEP`."""
    return _SHOT_STEP * max(1, math.floor(shots / _SHOT_STEP + 0.5))
