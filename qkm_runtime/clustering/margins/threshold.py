"""Whether another step of k-means is worthwhile, which is what `tol` means for a 1:2 fit."""

from qkm_runtime.clustering.margins.doubt import FINAL_LIMIT, current_sse
from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.moves import next_gain
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.settings import Settings

# Tuned: a step must gain tol × max(share, minimum share) / usual share of the SSE, where the share
# is that of the fit's price which was spent since the last move. After much measuring a step would
# undo much, so it must gain more. After little it may gain less, to carry a fit over a plateau.
_USUAL_SHARE_SINCE_MOVE = 0.1
_MIN_SHARE_SINCE_MOVE = 0.05
# Tuned: a move that gains this many times `tol` will likely be followed by another.
_LARGE_GAIN = 2
# However small `tol` is, steps within the shot noise end a fit. This default is never raised so.
_DEFAULT_TOL = 1e-4


class StepThreshold:
    """The share of the SSE that a step must save, given the measurements that it would undo.

    Attributes:
        limit: The doubt at which the fit ends. A looser one raises the threshold.
    """

    def __init__(self, points: Points, settings: Settings) -> None:
        self.limit = FINAL_LIMIT
        self._points = points
        self._settings = settings
        self._spent_at_last_move = 0.0

    def note_move(self, spent: float) -> None:
        """Record that the centroids have moved, when the fit had `spent` so much."""
        self._spent_at_last_move = spent

    def is_met(self, estimates: MarginEstimates, spent: float) -> bool:
        """Return whether the next step gains enough, now that the fit has `spent` so much."""
        share_since_move = 1 - self._spent_at_last_move / max(spent, 1e-300)
        share_since_move = max(share_since_move, _MIN_SHARE_SINCE_MOVE)
        threshold = self._tol() * share_since_move / _USUAL_SHARE_SINCE_MOVE
        return self._relative_gain(estimates) > threshold

    def gain_is_large(self, estimates: MarginEstimates) -> bool:
        """Return whether the next step gains so much that another is likely to follow it."""
        return self._relative_gain(estimates) > _LARGE_GAIN * self._tol()

    def reason_to_stop(self) -> str:
        """Return what sets the threshold, and so ends a fit that does not meet it."""
        return "tol" if self._settings.tol >= self._shot_noise_gain() else "shot noise"

    def _relative_gain(self, estimates: MarginEstimates) -> float:
        """Return the share of the SSE that the next step of k-means would save."""
        return next_gain(estimates, self._points) / current_sse(estimates, self._points)

    def _tol(self) -> float:
        """Return `tol`, raised to match a larger `label_error`, and to at least the shot noise."""
        looseness = max(self.limit.label_error / FINAL_LIMIT.label_error, 1)
        return max(self._settings.tol * looseness, self._shot_noise_gain())

    def _shot_noise_gain(self) -> float:
        """Return the relative gain of a step that only follows labels which flip by chance.

        If a share ε of a cluster's n labels flip, its mean moves by about √(ε/n) times its radius.
        Over k clusters, the step after them gains about ε k / n_points of the SSE.
        """
        gain = self.limit.label_error * self._settings.n_clusters / len(self._points)
        return min(gain, _DEFAULT_TOL)
