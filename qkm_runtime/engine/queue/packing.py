"""Packing pieces into as few jobs as IBM's limits allow. Nothing here has a side effect.

A job is a list of pieces here. Pieces that may share passes form a *stack*, which travels as one
PUB, and any other piece is a stack by itself. A job has a single shot count, the greatest common
divisor of its pieces' shots, so a piece that needs a multiple of that repeats its rows.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qkm_runtime.devices.prices import SECONDS_PER_JOB, SECONDS_PER_ROW
from qkm_runtime.engine.accounting.forecasts import Forecast
from qkm_runtime.engine.queue.requests import Piece
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Ints

# Upper bounds on what QPY and base64 make of an angle and of an instruction.
_BYTES_PER_ANGLE = 11
_BYTES_PER_GATE = 160
# The maximum number of times that a piece repeats its rows in order to share a job.
MAX_REPEATS = 128


@dataclass(frozen=True)
class Limits:
    """The maximum that one job may hold.

    Attributes:
        executions: The executions of all its PUBs.
        shots_run: Gives the shots that are run and billed when so many are asked for. Twirling
            can make them more.
        seconds: The QPU seconds of its executions.
        payload_bytes: The size of its upload.
        result_bits: Its measured bits, for each of which the client holds a byte in memory.
        control_instructions: Those of one qubit, over all rows. IBM allows 26.8 million, and the
            rest is room for the gates that decoupling and twirling add.
        randomizations: Gives the circuits that twirling makes of each row, for a job's shots.
    """

    executions: int
    shots_run: Callable[[int], int]
    seconds: float = 2.5 * 3600
    payload_bytes: int = 45_000_000
    result_bits: int = 200_000_000
    control_instructions: int = 24_000_000
    randomizations: Callable[[int], int] = lambda shots: 1


def next_job(queue: Iterable[Piece], limits: Limits) -> tuple[list[Piece], list[Piece]]:
    """Fill one job from the queue, oldest piece first, and return its pieces and those left.

    Raises:
        InputError: Not even one shot of the first piece's first pass fits in a job.
    """
    job = _JobBuilder(limits)
    waiting = deque(queue)
    left_over = []
    while waiting:
        piece = waiting.popleft()
        room = job.passes_that_fit(piece)
        if room >= job.passes_added_by(piece):
            job.add(piece)
        elif room > 0:
            head, tail = piece.split_rows(room)
            job.add(head)
            left_over.append(tail)
        elif job.pieces:
            left_over.append(piece)
        else:
            # One pass is too much even for an empty job, so it is tried with fewer shots.
            head, tail = piece.split_shots(job.shots_that_fit(piece))
            waiting.extendleft([tail, head])
    return job.pieces, left_over


def all_jobs(queue: list[Piece], limits: Limits) -> Iterator[list[Piece]]:
    """Yield the pieces of each job that it takes to empty the queue."""
    while queue:
        job, queue = next_job(queue, limits)
        yield job


def job_capacity(piece: Piece, limits: Limits) -> int:
    """Return how many passes like this piece's one job can hold."""
    return _JobBuilder(limits).passes_that_fit(piece)


def pub_indices(job: Sequence[Piece]) -> list[int]:
    """Return, for each piece, the position in the job of the PUB that it travels in."""
    index_of_stack = {key: index for index, key in enumerate(_stacks(job))}
    return [index_of_stack[piece.stack_key] for piece in job]


def executions_per_piece(job: Sequence[Piece], limits: Limits) -> list[int]:
    """Return each piece's executions. Those of a stack are divided among its pieces by rows."""
    executions: dict[Piece, int] = {}
    for stack in _stacks(job).values():
        n_passes = int(np.sum([piece.rows_per_tile for piece in stack], axis=0).max())
        total = n_passes * limits.shots_run(stack[0].shots)
        # Rounding the running sum makes the whole shares add up to the total.
        running_rows = np.cumsum([0, *(piece.stop - piece.start for piece in stack)])
        shares = np.diff(running_rows * total // running_rows[-1])
        executions.update(zip(stack, shares.tolist(), strict=True))
    return [executions[piece] for piece in job]


def job_seconds(job: Sequence[Piece], limits: Limits) -> float:
    """Return the QPU seconds of one job, by the price model."""
    common_shots = math.gcd(*(piece.shots for piece in job))
    # IBM charges for each row of a PUB, which is one pass here, repeats included. This spreads
    # that charge over the pass's shots.
    row_charge = SECONDS_PER_ROW / limits.shots_run(common_shots)
    return SECONDS_PER_JOB + sum(
        executions * (_seconds_per_execution(piece) + row_charge)
        for piece, executions in zip(job, executions_per_piece(job, limits), strict=True)
    )


def forecast_jobs(queue: list[Piece], limits: Limits) -> Forecast:
    """Return the cost of sending the whole queue, by the price model."""
    jobs = list(all_jobs(queue, limits))
    executions = sum(sum(executions_per_piece(job, limits)) for job in jobs)
    return Forecast(len(jobs), executions, sum(job_seconds(job, limits) for job in jobs))


class _JobBuilder:
    """A job that is being filled, with running totals to compare with the limits."""

    def __init__(self, limits: Limits) -> None:
        self.pieces: list[Piece] = []
        self._limits = limits
        self._common_shots = 0
        self._max_shots = 0
        self._executions = 0
        self._seconds = 0.0
        self._result_bits = 0
        self._circuit_bytes = 0
        # Divided by the common shots, which a later piece may lower, this gives the rows' bytes.
        self._pass_bytes_times_shots = 0
        # Likewise for the rows' control instructions.
        self._instructions_times_shots = 0
        # The rows on each tile, for each stack.
        self._stack_rows: dict[object, Ints] = {}

    def passes_added_by(self, piece: Piece) -> int:
        """Return the passes that a piece adds: fewer where it fills its stack's idle tiles."""
        rows_per_tile = self._stack_rows.get(piece.stack_key)
        if rows_per_tile is None:
            return piece.n_passes
        return int((rows_per_tile + piece.rows_per_tile).max() - rows_per_tile.max())

    def passes_that_fit(self, piece: Piece) -> int:
        """Return how many passes like this piece's the job has room for."""
        limits = self._limits
        if self.pieces and self.pieces[0].job_settings != piece.job_settings:
            return 0
        common_shots = math.gcd(self._common_shots, piece.shots)
        repeats = max(self._max_shots, piece.shots) // common_shots
        if repeats > MAX_REPEATS:
            return 0
        if repeats > 1 and limits.shots_run(common_shots) != common_shots:
            # The device would round the shots up, and every repeat would pay for that.
            return 0
        used_bytes = self._circuit_bytes + _circuit_bytes(piece)
        used_bytes += self._pass_bytes_times_shots // common_shots
        bytes_per_pass = _pass_bytes(piece) * piece.shots // common_shots
        return min(
            (limits.payload_bytes - used_bytes) // bytes_per_pass,
            self._executions_that_fit(piece) // limits.shots_run(piece.shots),
            self._passes_by_instructions(piece, common_shots),
        )

    def shots_that_fit(self, piece: Piece) -> int:
        """Return a number of shots, lower than the piece's, at which one pass of it fits."""
        room = self._executions_that_fit(piece)
        shots = min(piece.shots - 1, room)
        while shots > 0 and self._limits.shots_run(shots) > room:
            shots //= 2
        if shots < 1 or _circuit_bytes(piece) + _pass_bytes(piece) > self._limits.payload_bytes:
            raise InputError(
                f"One row of a circuit of {piece.request.layout.circuit.size():,} gates on "
                f"{piece.n_tiles} tile(s) is more than a job may hold. Use a smaller circuit, or "
                "turn tiling off."
            )
        return shots

    def add(self, piece: Piece) -> None:
        n_passes = self.passes_added_by(piece)
        executions = n_passes * self._limits.shots_run(piece.shots)
        self.pieces.append(piece)
        self._common_shots = math.gcd(self._common_shots, piece.shots)
        self._max_shots = max(self._max_shots, piece.shots)
        self._executions += executions
        self._seconds += executions * _seconds_per_execution(piece)
        self._result_bits += executions * _bits_per_execution(piece)
        self._pass_bytes_times_shots += _pass_bytes(piece) * n_passes * piece.shots
        instructions = piece.request.layout.control_instructions
        self._instructions_times_shots += instructions * n_passes * piece.shots
        key = piece.stack_key
        if key not in self._stack_rows:
            self._circuit_bytes += _circuit_bytes(piece)
        self._stack_rows[key] = self._stack_rows.get(key, 0) + piece.rows_per_tile

    def _passes_by_instructions(self, piece: Piece, common_shots: int) -> int:
        limits = self._limits
        room = limits.control_instructions * common_shots // limits.randomizations(common_shots)
        per_pass = piece.request.layout.control_instructions * piece.shots
        n_passes = (room - self._instructions_times_shots) // per_pass
        # A pass cannot be made smaller, so IBM is left to judge one that is too large by itself.
        return n_passes if self.pieces else max(n_passes, 1)

    def _executions_that_fit(self, piece: Piece) -> int:
        limits = self._limits
        by_count = limits.executions - self._executions
        by_time = (limits.seconds - self._seconds) / _seconds_per_execution(piece)
        by_result_size = (limits.result_bits - self._result_bits) / _bits_per_execution(piece)
        return int(min(by_count, by_time, by_result_size))


def _stacks(job: Sequence[Piece]) -> dict[object, list[Piece]]:
    stacks = defaultdict(list)
    for piece in job:
        stacks[piece.stack_key].append(piece)
    return stacks


def _seconds_per_execution(piece: Piece) -> float:
    return piece.request.prepared.price


def _bits_per_execution(piece: Piece) -> int:
    return int(piece.n_tiles * piece.request.layout.circuit.num_clbits)


def _circuit_bytes(piece: Piece) -> int:
    return piece.n_tiles * len(piece.request.layout.circuit) * _BYTES_PER_GATE


def _pass_bytes(piece: Piece) -> int:
    return max(1, piece.n_tiles * len(piece.request.layout.columns) * _BYTES_PER_ANGLE)
