"""What the Lloyd loop asks of a strategy for assigning records, and what it gets back."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from qkm_runtime.circuits.tallies import Ledger
from qkm_runtime.utils.arrays import Floats, Ints

NO_DISTANCES = (
    "The signal is gone: noise leaves the probes no contrast on any tile, so no distance can be "
    "measured. Try a less noisy backend."
)


@dataclass(frozen=True)
class Spending:
    """What was measured for an assignment.

    Attributes:
        rounds: For each request, its rows apart from probes, and the shots of each row.
        ledger: What became of the shots.
        expected: What would have become of them on a noiseless device.
        contrast: The median contrast that the first probes found, if there were any.
    """

    rounds: tuple[tuple[int, int], ...] = ()
    ledger: Ledger = field(default_factory=Ledger)
    expected: Ledger = field(default_factory=Ledger)
    contrast: float | None = None

    def __add__(self, later: "Spending") -> "Spending":
        return Spending(
            rounds=self.rounds + later.rounds,
            ledger=self.ledger + later.ledger,
            expected=self.expected + later.expected,
            contrast=later.contrast if self.contrast is None else self.contrast,
        )


@dataclass(frozen=True, eq=False)
class Assignment:
    """A label for each record, from measured counts.

    Attributes:
        labels: Shape (n_records,), with -1 for a record that is outside an iteration's sample.
        confidence: For each record, the probability that exact measurements would agree.
        spending: What was measured for these labels.
        caution: Why the labels should not be trusted, if there is a reason.
    """

    labels: Ints
    confidence: Floats
    spending: Spending
    caution: str | None


class MoveRecord(NamedTuple):
    """A split-and-merge move that a fit tried.

    Attributes:
        iteration: The iteration that began with it.
        merged: The two clusters that were merged. The second one's label went to half of `split`.
        split: The cluster that was split.
        kept: False if the move was undone.
    """

    iteration: int
    merged: tuple[int, int]
    split: int
    kept: bool


@dataclass(frozen=True, eq=False)
class Step:
    """What a strategy returns for one iteration.

    Attributes:
        assignment: The labels.
        labelled_for: The centroids that the labels refer to.
        centroids: The centroids that the iteration ends with.
        stopped: Why there should be no more iterations, or None.
        moves: The split-and-merge moves of this iteration and all before it.
    """

    assignment: Assignment
    labelled_for: Floats
    centroids: Floats
    stopped: str | None
    moves: tuple[MoveRecord, ...] = ()


class Cost(NamedTuple):
    """An amount of work: its jobs, the passes in them, and their executions."""

    jobs: int
    passes: int
    executions: int

    def plus(self, other: "Cost") -> "Cost":
        """Return the two amounts of work together."""
        return Cost(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Goal(NamedTuple):
    """How far a fit goes. The fields are the estimator's parameters of the same names."""

    label_error: float | None = None
    target_qpu_seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a fit would ask for, as far as that is known before anything is measured.

    Attributes:
        circuits: The rows of its first request, apart from probes.
        tiles: The tile of each row of that request, probes included.
        shots: The shots of each of those rows.
        rounds: The maximum number of requests in an iteration, on average over the fit.
        max_cost: A bound on all the iterations together.
        max_seeding_cost: A bound on one step of a measured start.
    """

    circuits: int
    tiles: Ints
    shots: int
    rounds: int
    max_cost: Cost
    max_seeding_cost: Cost


class Strategy(Protocol):
    """Labels one set of records again and again, as the centroids move."""

    def set_goal(self, goal: Goal, *, is_last: bool) -> None:
        """Say how far the next iterations go. After a fit has stopped, this lets it go on.

        Args:
            is_last: False if the run has already gone on from this goal to another.
        """

    def min_seconds(self, centroids: Floats) -> float:
        """Return the QPU seconds of the cheapest fit that gives every record a measured label."""

    async def step(self, centroids: Floats, number: int) -> Step:
        """Run iteration `number`, counted from 1, from the centroids that the last one returned."""

    async def label_remaining(self) -> Step:
        """Label the records that the last step left outside its sample, to end a fit early."""

    async def assign(self, centroids: Floats) -> Assignment:
        """Label the records, for centroids that stay where they are."""

    async def squared_distances(self, records: Ints, centroids: Floats) -> Floats:
        """Estimate squared distances for a measured start, as (n_records, n_centroids).

        Args:
            records: The indices of the records.
            centroids: No more of them than the fit has clusters.

        Raises:
            QkmError: Noise leaves no signal.
        """

    def outlook(self, centroids: Floats) -> Outlook:
        """Describe what a fit from these centroids would ask for, without measuring."""
