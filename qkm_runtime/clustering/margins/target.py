"""How a 1:2 fit shares `target_qpu_seconds` between moving the centroids and the last labels."""

import math

from qkm_runtime.clustering.margins.products import InnerProducts

# All of these are tuned. J is the fixed charge for a job.
# A job is worth sending only if at least this many J are left for it.
MIN_JOB_CHARGES = 1.2
# This share of the seconds is held back for the last iteration, in which the labels are settled.
_LAST_ITERATION_SHARE = 0.1
# Before that, a job takes at most this share of the seconds, or else this many J. Once so much has
# been spent since the centroids last moved, they move again, however doubtful the labels are.
_JOB_SHARE = 0.2
_SMALL_JOB_CHARGES = 1.4
# A move that saves less than it costs is tried only if this many J are left for moves.
_JOB_CHARGES_TO_SPECULATE = 4


class TimeTarget:
    """The QPU seconds within which a fit is to end. Without a target, every amount is infinite.

    All that has been measured is counted at the latest prices, which follow a device's bills.
    """

    def __init__(self, products: InnerProducts, seconds: float | None) -> None:
        self._products = products
        self._seconds = math.inf if seconds is None else seconds
        # A fit that refines an earlier one shares out only what that left.
        self._available = self.seconds_left
        self._spent_at_last_move = self._spent

    @property
    def seconds_left(self) -> float:
        """Return the most that the next job may cost, if it is the last."""
        return self._products.pricing.seconds_left(self._seconds, *self._products.total_cost)

    @property
    def move_is_overdue(self) -> bool:
        """Return whether so much has been spent since the last move that the next cannot wait."""
        # One look alone leaves the labels too rough to move by.
        if self._products.jobs < 2:
            return False
        return self._spent - self._spent_at_last_move >= 0.9 * _JOB_SHARE * self._available

    def note_move(self) -> None:
        """Record that the centroids have just moved."""
        self._spent_at_last_move = self._spent

    def allows_more_moves(self, look_seconds: float) -> bool:
        """Return whether there is time for a job before the last iteration.

        Args:
            look_seconds: What it will cost to look at the points that are outside the sample.
        """
        return self._seconds_for_moves(look_seconds) >= MIN_JOB_CHARGES * self._job_charge

    def allows_speculation(self, look_seconds: float) -> bool:
        """Return whether there is time to try a split-and-merge move that may well be undone."""
        return self._seconds_for_moves(look_seconds) > _JOB_CHARGES_TO_SPECULATE * self._job_charge

    def max_job_seconds(self, look_seconds: float) -> float:
        """Return the most that a job before the last iteration may cost."""
        seconds = self._seconds_for_moves(look_seconds)
        if seconds <= (_SMALL_JOB_CHARGES + MIN_JOB_CHARGES) * self._job_charge:
            return seconds
        usual = max(_SMALL_JOB_CHARGES * self._job_charge, _JOB_SHARE * self._available)
        return min(seconds, usual)

    @property
    def _spent(self) -> float:
        return self._products.pricing.seconds(*self._products.total_cost)

    @property
    def _job_charge(self) -> float:
        return self._products.pricing.seconds_per_job

    def _seconds_for_moves(self, look_seconds: float) -> float:
        if math.isinf(self._seconds):
            return math.inf
        held_back = max(_LAST_ITERATION_SHARE * self._available, MIN_JOB_CHARGES * self._job_charge)
        held_back += self._products.pricing.idle_seconds
        return self.seconds_left - look_seconds - held_back
