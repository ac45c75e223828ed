"""All that the algorithms ask of the outside world: prepare a circuit, and measure rows of it.

A *row* is one set of angles for the circuit. A *tile* is a patch of a device's qubits that runs one
row at a time, beside the other tiles. A *pass* runs one row on every tile at once, and an
*execution* is one shot of a pass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.utils.arrays import Arrays, Floats, Ints

# Prices that are learnt from a few bills are not exact, so a target keeps this share in hand.
_BILL_MARGIN = 0.03


@dataclass(frozen=True)
class Workload:
    """A circuit, and roughly what one assignment of the records would ask of it.

    Attributes:
        shape: Which circuit it is.
        rows: The expected number of rows.
        shots: The expected shots of a row.
        dense: Whether the rows are short and spread over all the tiles, which may then touch.
        probed: Whether probes correct for a lower contrast, so that a short delay is safe.
    """

    shape: Shape
    rows: int
    shots: int
    dense: bool = False
    probed: Literal["auto"] | bool = False


@dataclass(frozen=True)
class Pricing:
    """What a device charges to run the prepared circuit, in QPU seconds.

    Attributes:
        shape: Which circuit was prepared.
        tiles: How many copies of it run side by side.
        seconds_per_job: The fixed charge for a job.
        seconds_per_execution: The charge for one shot on every tile.
        noisy: Whether the device has noise.
        seconds_per_row: The charge for loading the angles of one pass.
        round_rules: An earlier release's values for the constants that size the paper's rounds.
        discards: Whether the circuit is a custom comparator that discards some outcomes.
        distance: `Comparator.distances`, if the circuit is a custom comparator that has a distance.
        billed_seconds: For a fit with a target, what a real device has billed for it so far.
        idle_seconds: For such a fit, what a Session is expected to bill beside each job.
    """

    shape: Shape
    tiles: int
    seconds_per_job: float
    seconds_per_execution: float
    noisy: bool
    seconds_per_row: float = 0.0
    round_rules: tuple[float, float] | None = None
    discards: bool = False
    distance: Callable[[Floats, Floats, Floats], Floats] | None = None
    billed_seconds: float = 0.0
    idle_seconds: float = 0.0

    def seconds(self, jobs: float, passes: float, executions: float) -> float:
        """Return the price of so many jobs, passes and executions."""
        for_shots = passes * self.seconds_per_row + executions * self.seconds_per_execution
        return jobs * self.seconds_per_job + for_shots

    def seconds_left(self, target: float, jobs: float, passes: float, executions: float) -> float:
        """Return the highest price that the next job may have, if the bill is to meet a target.

        The other arguments are the work so far. Its bills count if they are above its price.
        """
        price = self.seconds(jobs, passes, executions)
        if not self.billed_seconds:
            return target - price - (jobs + 1) * self.idle_seconds
        return (target - max(price, self.billed_seconds) - self.idle_seconds) * (1 - _BILL_MARGIN)


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of one request. Row i loads `records[i]` and `centroids[i]`, on `tiles[i]`.

    Attributes:
        records: Unit vectors, with the shape (n_rows, records in a circuit, n_dimensions).
        centroids: Unit vectors, with the shape (n_rows, centroids in a circuit, n_dimensions).
            For 1:2 each is the direction of the difference of two centroids.
        tiles: Shape (n_rows,).
        shots: The shots of every row.
        design: Named arrays that say what the rows measure. They are stored for
            `Meter.stored_design`.
        legend: Named arrays that say it only for an export, which `exporting.legends` reads.
    """

    records: Floats
    centroids: Floats
    tiles: Ints
    shots: int
    design: Arrays | None = None
    legend: Arrays | None = None


class Meter(Protocol):
    """Measures vectors against each other on a device, for one fit or one prediction."""

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        """Prepare the first of the circuits that the device can run well, and return its prices.

        Raises:
            InputError: The device can run none of them.
        """

    async def measure(self, rows: Rows) -> Tallies:
        """Run rows of the prepared circuit, and return the tallies of their counts."""

    def pricing(self) -> Pricing:
        """Return the present prices, which may have changed with the device's bills."""

    def stored_design(self) -> Arrays | None:
        """Return the design of the rows that an earlier attempt at this run measured next."""

    def review_delay(self, contrast: float) -> bool:
        """Review the repetition delay, given the contrast that the last probes found.

        Returns:
            Whether later requests run at another delay.
        """

    def ideal_probabilities(self, records: Floats, centroids: Floats) -> Floats | None:
        """Return a custom comparator's noiseless probabilities of a match, mismatch and discard.

        The arguments are as in `Rows`, and the result has the shape (n_rows, 3). It is None if the
        circuit cannot be simulated. It serves warnings and limits on shots, and steers no label.
        """
