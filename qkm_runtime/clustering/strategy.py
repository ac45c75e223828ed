"""What the Lloyd loop asks of an assignment strategy, and what it gets back."""

from dataclasses import dataclass, field
from typing import Protocol

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime.circuits.tallies import Ledger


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
        confidence: The chance that exact measurements would give the same label.
        flip_chance: The chance that shot noise alone made the label wrong.
        signal_lost: Whether noise left nothing to measure, so that the fit should stop.
        caution: Why the labels should not be trusted, if there is a reason.
    """

    labels: Ints
    confidence: Floats
    flip_chance: Floats
    spending: Spending
    signal_lost: bool
    caution: str | None


@dataclass(frozen=True, eq=False)
class Outlook:
    """What one assignment would ask for, for a plan.

    Attributes:
        circuits: The data rows of its first round.
        tiles: The tile of each row of that round, probes included.
        rounds: The most rounds that it may have.
        growth: The most executions that it may take, over those of the first round.
    """

    circuits: int
    tiles: Ints
    shots: int
    rounds: int
    growth: float


class Strategy(Protocol):
    """Labels one set of points again and again, as the centroids move."""

    async def assign(self, centroids: Floats) -> Assignment: ...

    def outlook(self) -> Outlook: ...
