"""How many shots each round of an assignment gets, and on which pairs."""

import math
from dataclasses import dataclass

import numpy as np

from qkm_runtime._arrays import Bools, Floats, Ints
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.evidence import Decision
from qkm_runtime.clustering.rounds import Round, arrange
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.devices.calibration import SECONDS_PER_JOB

PAPER_SHOTS = 1024
MAX_ROUNDS = 6
TOP_UPS = 2

# In useful samples for one (record, centroid) pair.
_FEWEST_SAMPLES = 16
_MOST_FIRST_SAMPLES = 512
_MOST_SAMPLES = 16_384
_MEAN_SAMPLES_CAP = 256
_GROWTH = 3
# A round's shots may cost this many times a job's fixed charge, if that saves a later round.
_JOB_SHARE = 1.2
# A rival is measured again while its chance is above this for each sample already spent on it:
# the more the next round costs, the more doubt it takes.
_DOUBT_PER_SAMPLE = 6e-4
_MOST_DOUBT = 0.15
# Another round needs this much expected harm, times the square of a job's fixed charge over
# the seconds spent so far.
_WORTH_A_JOB = 0.14
# Crowded clusters may have more than the usual rounds, while the harm stays above this.
_USUAL_ROUNDS = 4
_SERIOUS_HARM = 0.03
# Fits that share an engine can share a job when their shots have a common factor.
_SHOT_STEP = 16


def fixed_shots(settings: Settings, shape: Shape) -> int | None:
    if settings.shots == "paper":
        return PAPER_SHOTS * shape.n_records * shape.n_centroids
    return None if settings.shots == "auto" else settings.shots


@dataclass(frozen=True, eq=False)
class ShotPolicy:
    """With `fixed` shots there is one round. Otherwise it minimises billed seconds, not shots."""

    shape: Shape
    fixed: int | None
    tiles: Ints
    seconds_per_execution: float
    probed: bool

    def first(self, wanted: Bools) -> Round:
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
        if self.fixed is not None or len(done) >= MAX_ROUNDS:
            return None
        if len(done) >= _USUAL_ROUNDS and decision.harm < _SERIOUS_HARM:
            return None
        if decision.harm < _WORTH_A_JOB * (SECONDS_PER_JOB / sum(map(self._seconds, done))) ** 2:
            return None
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
        shots = self._shots_for(_FEWEST_SAMPLES)
        wanted = np.repeat(starved[:, None], n_clusters, axis=1)
        return self._arrange(wanted, max(shots, last.shots))

    def _arrange(self, wanted: Bools, shots: int) -> Round:
        return arrange(self.shape, wanted, self.tiles, shots, probed=self.probed)

    def _shots_for(self, samples: float) -> int:
        return _stepped(samples / self.shape.pair_rate)

    def _worth_a_job(self, wanted: Bools) -> float:
        """The samples a pair at which the shots cost about what a job does by itself."""
        trial = self._arrange(wanted, self._shots_for(_MOST_FIRST_SAMPLES))
        share = _JOB_SHARE * SECONDS_PER_JOB / (trial.executions * self.seconds_per_execution)
        return _MOST_FIRST_SAMPLES * share

    def _seconds(self, round_: Round) -> float:
        return SECONDS_PER_JOB + round_.executions * self.seconds_per_execution


def _stepped(shots: float) -> int:
    return _SHOT_STEP * max(1, math.floor(shots / _SHOT_STEP + 0.5))
