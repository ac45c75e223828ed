"""What the Lloyd loop asks of an assignment strategy, and what it gets back."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from qkm_runtime.circuits.tallies import Ledger
from qkm_runtime.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Spending:
    """What an assignment measured: the circuits and shots of each round, and where they went.

    `expected` is the ledger of a noiseless device, and `contrast` what the first probes found.
    """

    rounds: tuple[tuple[int, int], ...] = ()
    ledger: Ledger = field(default_factory=Ledger)
    expected: Ledger = field(default_factory=Ledger)
    contrast: float | None = None

    def __add__(self, later: "Spending") -> "Spending":
        contrast = later.contrast if self.contrast is None else self.contrast
        ledgers = self.ledger + later.ledger, self.expected + later.expected
        return Spending(self.rounds + later.rounds, *ledgers, contrast)


@dataclass(frozen=True, eq=False)
class Assignment:
    """A label for each record, from measured counts.

    Attributes:
        labels: -1 for a record that an early iteration left out of its sample.
        confidence: The chance that exact measurements would give the same label.
        caution: Why the labels should not be trusted, if there is a reason.
    """

    labels: Ints
    confidence: Floats
    spending: Spending
    caution: str | None


@dataclass(frozen=True, eq=False)
class Step:
    """One iteration's work.

    Attributes:
        labelled_for: The centroids that the labels were measured against.
        centroids: Those that the iteration ends with.
        stopped: Why there should be no more iterations, or None.
    """

    assignment: Assignment
    labelled_for: Floats
    centroids: Floats
    stopped: str | None


class Cost(NamedTuple):
    """Requests, the wide rows in them, and their executions."""

    jobs: int
    wide_rows: int
    executions: int


@dataclass(frozen=True, eq=False)
class Outlook:
    """What one assignment would ask for, for a plan.

    Attributes:
        circuits: The data rows of its first round.
        tiles: The tile of each row of that round, probes included.
        rounds: The most rounds that it may have, on average over a fit's iterations.
        most: A bound on all the iterations of a fit, and `seeding` on a step of a measured start.
    """

    circuits: int
    tiles: Ints
    shots: int
    rounds: int
    most: Cost
    seeding: Cost


NO_DISTANCES = (
    "The signal is gone: noise leaves the probes no contrast on any tile, so no distance can be "
    "measured. Try a less noisy backend."
)


class Strategy(Protocol):
    """Labels one set of points again and again, as the centroids move."""

    async def step(self, centroids: Floats, number: int) -> Step:
        """Iteration `number`, from 1, which starts from the centroids that the last one gave."""

    async def assign(self, centroids: Floats) -> Assignment:
        """Label the points for centroids that stay where they are."""

    async def squared_distances(self, records: Ints, centroids: Floats) -> Floats:
        """Rough ones, as (records, centroids), for a measured start. At most k centroids.

        Raises:
            QkmError: Noise leaves no signal.
        """

    def outlook(self, centroids: Floats) -> Outlook:
        """What a fit from these centroids would ask for. It measures nothing."""
