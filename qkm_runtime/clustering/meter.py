"""All that the algorithm asks of the outside world: prepare a circuit, and measure rows of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.utils.arrays import Arrays, Floats, Ints


@dataclass(frozen=True)
class Workload:
    """A circuit, and roughly the rows and shots that one assignment would ask of it.

    The rows of `dense` work are short and spread over all the tiles, so those may touch. If they
    are `probed`, they correct for a lower contrast, and can be run faster.
    """

    shape: Shape
    rows: int
    shots: int
    dense: bool = False
    probed: Literal["auto"] | bool = False


@dataclass(frozen=True)
class Pricing:
    """What a device charges to run a circuit. One execution is a shot on every tile.

    `seconds_per_row` is for one wide row: a set of parameters for all the tiles.
    `round_rules` are an earlier release's values for the constants of `distances.shots`.
    """

    shape: Shape
    tiles: int
    seconds_per_job: float
    seconds_per_execution: float
    noisy: bool
    seconds_per_row: float = 0.0
    round_rules: tuple[float, float] | None = None

    def seconds(self, jobs: float, wide_rows: float, executions: float) -> float:
        for_shots = wide_rows * self.seconds_per_row + executions * self.seconds_per_execution
        return jobs * self.seconds_per_job + for_shots


@dataclass(frozen=True, eq=False)
class Rows:
    """Row i loads the unit vectors `records[i]` and `centroids[i]`, and runs on `tiles[i]`.

    Both arrays of vectors have the shape (rows, vectors that a circuit holds, dimensions). A
    `design` says what the rows measure, in arrays by name, and is kept for `Meter.recall`.
    """

    records: Floats
    centroids: Floats
    tiles: Ints
    shots: int
    design: Arrays | None = None


class Meter(Protocol):
    """Measures unit vectors against each other, for one fit or one prediction."""

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        """Get one of the circuits ready: the first that the device can run well.

        Raises:
            InputError: The device can run none of them.
        """

    async def measure(self, rows: Rows) -> Tallies:
        """Run rows of the prepared circuit."""

    def pricing(self) -> Pricing:
        """The prices as they stand now, since they may follow the bills."""

    def recall(self) -> Arrays | None:
        """The design of the rows that an earlier attempt at this run measured next, if any."""

    def note_contrast(self, contrast: float) -> bool:
        """Tell it what the last probes found. True if the device will run otherwise from now on."""
