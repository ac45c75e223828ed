"""Trying split-and-merge moves during a 1:2 fit, and undoing those that do not pay.

A *trial* makes one or more moves, and keeps a copy of the estimates from before. The fit then goes
on measuring and moving as usual. The trial is kept as soon as its SSE is lower than the copy's, and
is undone once it cannot catch up. Undoing needs no job, because the copy still holds its margins.

Every SSE here comes from the clusters' sums, under the measured labels.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qkm_runtime.clustering.margins.doubt import total_harm
from qkm_runtime.clustering.margins.estimates import MarginEstimates
from qkm_runtime.clustering.margins.moves import cluster_prior
from qkm_runtime.clustering.margins.points import Points
from qkm_runtime.clustering.split_merge import MIN_TRIAL_SAVING, ClusterShapes, Move, cluster_shapes
from qkm_runtime.clustering.strategy import MoveRecord

# All of these are tuned. Gains and harms are shares of the SSE.
# Before k-means has settled, a move must save this many times its cost, and its net saving must be
# this share of the next step's gain. Weaker moves are left for later, because where groups are not
# distinct an early one can lead to a worse optimum.
_EARLY_RATIO = 1.3
_EARLY_SHARE_OF_GAIN = 0.3
# k-means has settled when the next step gains less than this, and wrong labels do less harm.
_SETTLED_GAIN = 5e-4
_SETTLED_HARM = 0.01
# Wrong labels truly add about this share of their expected harm, give or take the second share.
_TRUE_HARM = 0.6
_HARM_ERROR = 0.3
# With less harm than this, two SSEs are compared as they stand.
_SMALL_HARM = 0.004
# The steps still to come gain at most about this many times the next one.
_CATCH_UP = 5
# A trial that is still behind has failed if its next step gains less than this.
_STALLED_GAIN = 1e-4
_MAX_TRIAL_ITERATIONS = 12


class _Standing(NamedTuple):
    """How good the present labels are, in units of SSE.

    Attributes:
        sse: What the SSE would be at the means, without the wrong labels.
        harm: What wrong labels are expected to add.
        gain: What the step to the means would save.
    """

    sse: float
    harm: float
    gain: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """Moves that could be tried together, and whether k-means had yet to settle before them."""

    shapes: ClusterShapes
    moves: list[Move]
    is_early: bool


@dataclass(frozen=True, eq=False)
class _Trial:
    proposal: Proposal
    iteration: int
    estimates_before: MarginEstimates
    sse_before: float


class SplitMergeSearch:
    """Proposes moves, and judges one trial at a time.

    A failed early trial ends the early moves. A failed later one ends the search.

    Attributes:
        history: Every move that has been tried. One that is still on trial counts as kept.
    """

    def __init__(self, points: Points) -> None:
        self.history: tuple[MoveRecord, ...] = ()
        self._points = points
        self._trial: _Trial | None = None
        self._allows_early_moves = True
        self._is_over = False

    def propose(
        self, estimates: MarginEstimates, *, converged: bool, speculate: bool
    ) -> Proposal | None:
        """Return the moves to try next, if there are any.

        Args:
            converged: Whether the fit would otherwise end.
            speculate: Whether there is time to try a move that saves less than it costs.
        """
        if self._trial is not None or self._is_over:
            return None
        n_points = len(estimates)
        shapes = cluster_shapes(
            self._points.values[:n_points],
            self._points.sample_weights(n_points),
            estimates.labels,
            estimates.centroids,
        )
        sse, harm, gain = self._standing(estimates)
        moves = shapes.moves_to_try(sse)
        has_settled = converged or (gain < _SETTLED_GAIN * sse and harm < _SETTLED_HARM * sse)
        if not has_settled:
            moves = [move for move in moves if self._is_sure_early(move, gain)]
        elif not speculate:
            moves = [move for move in moves if move.saving > move.cost]
        return Proposal(shapes, moves, is_early=not has_settled) if moves else None

    def begin_trial(self, proposal: Proposal, estimates: MarginEstimates, iteration: int) -> None:
        """Make the proposed moves in `estimates`, and keep what is needed to undo them."""
        sse = self._standing(estimates).sse
        self._trial = _Trial(proposal, iteration, deepcopy(estimates), sse)
        for move in proposal.moves:
            self.history += (MoveRecord(iteration, (move.merged, move.freed), move.split, True),)
            # These points must not follow their centroid, which jumps to the cluster that is split.
            members = np.flatnonzero(estimates.labels == move.freed)
            estimates.relabel(members, np.full(len(members), move.merged))
        centroids = proposal.shapes.centroids_after(proposal.moves)
        estimates.move(centroids, cluster_prior(estimates, self._points))
        # A jump says nothing of where the next steps will go.
        estimates.last_move = np.zeros(centroids.shape)
        estimates.last_step = np.zeros(centroids.shape)

    def review_trial(self, estimates: MarginEstimates, iteration: int, *, final: bool) -> bool:
        """Close the open trial if it has paid, and return whether it has failed instead.

        Args:
            final: Whether it must be decided now.
        """
        trial = self._trial
        if trial is None:
            return False
        sse, harm, gain = self._standing(estimates)
        lead = trial.sse_before * (1 - MIN_TRIAL_SAVING) - sse
        harm_is_small = harm < _SMALL_HARM * sse
        error = 0 if final or harm_is_small else _HARM_ERROR * harm
        if lead > error:
            self._trial = None
            return False
        has_stalled = harm_is_small and gain < _STALLED_GAIN * sse
        if final or has_stalled or iteration - trial.iteration > _MAX_TRIAL_ITERATIONS:
            return True
        return -lead > _CATCH_UP * gain + _HARM_ERROR * harm

    def undo_trial(self) -> MarginEstimates:
        """Close the open trial as a failure, and return the estimates from before it."""
        trial = self._trial
        assert trial is not None
        self._trial = None
        n_moves = len(trial.proposal.moves)
        undone = tuple(record._replace(kept=False) for record in self.history[-n_moves:])
        self.history = self.history[:-n_moves] + undone
        self._allows_early_moves = False
        self._is_over = not trial.proposal.is_early
        return trial.estimates_before

    def _is_sure_early(self, move: Move, gain: float) -> bool:
        if not self._allows_early_moves or move.saving <= _EARLY_RATIO * move.cost:
            return False
        return move.saving - move.cost > _EARLY_SHARE_OF_GAIN * gain

    def _standing(self, estimates: MarginEstimates) -> _Standing:
        centroids = estimates.centroids
        sums = self._points.cluster_sums(estimates.labels, len(centroids))
        harm = total_harm(estimates, self._points)
        sse = float(sums.sse(sums.means(centroids)).sum()) - _TRUE_HARM * harm
        return _Standing(sse, harm, sums.gain(centroids))
