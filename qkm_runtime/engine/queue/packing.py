"""Pieces into as few jobs as IBM's limits allow. Pure functions."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qkm_runtime.devices.prices import SECONDS_PER_JOB, SECONDS_PER_ROW
from qkm_runtime.engine.queue.requests import Piece
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Ints

# Upper bounds on what QPY and base64 make of an angle and of an instruction.
_BYTES_PER_ANGLE = 11
_BYTES_PER_GATE = 160
# A job has one shot count, so a PUB that wants more repeats its rows, up to this many times.
MAX_REPEATS = 128


@dataclass(frozen=True)
class Limits:
    """The most that one job may hold. `shots_run` gives the shots that are really billed."""

    executions: int
    shots_run: Callable[[int], int]
    seconds: float = 2.5 * 3600
    payload_bytes: int = 45_000_000
    # The client holds a result as a byte for each measured bit.
    result_bits: int = 200_000_000

    def executions_of(self, job: Sequence[Piece]) -> list[int]:
        """Each piece's executions. Those of a stack are divided among its pieces, by their rows."""
        found: dict[Piece, int] = {}
        for stack in _stacks(job).values():
            total = int(np.sum([p.load for p in stack], axis=0).max()) * self.shots_run(
                stack[0].shots
            )
            rows = np.cumsum([0, *(piece.stop - piece.start for piece in stack)])
            found |= dict(zip(stack, np.diff(rows * total // rows[-1]).tolist(), strict=True))
        return [found[piece] for piece in job]

    def seconds_of(self, job: Sequence[Piece]) -> float:
        """The forecast for one job."""
        shares = zip(job, self.executions_of(job), strict=True)
        # A job has one shot count, and repeats the rows that want more.
        for_rows = SECONDS_PER_ROW / self.shots_run(math.gcd(*(piece.shots for piece in job)))
        return SECONDS_PER_JOB + sum(n * (_seconds_each(piece) + for_rows) for piece, n in shares)


def stack_numbers(job: Sequence[Piece]) -> list[int]:
    """For each piece, the position in the job of the PUB that it travels in."""
    number = {kind: i for i, kind in enumerate(_stacks(job))}
    return [number[piece.kind] for piece in job]


def _stacks(job: Sequence[Piece]) -> dict[object, list[Piece]]:
    stacks = defaultdict(list)
    for piece in job:
        stacks[piece.kind].append(piece)
    return stacks


@dataclass(frozen=True)
class Forecast:
    """What some work would cost. An execution is one shot of the whole device."""

    jobs: int
    executions: int
    qpu_seconds: float


def forecast_of(queue: list[Piece], limits: Limits) -> Forecast:
    jobs = list(all_jobs(queue, limits))
    executions = sum(sum(limits.executions_of(job)) for job in jobs)
    return Forecast(len(jobs), executions, sum(map(limits.seconds_of, jobs)))


def next_job(queue: Iterable[Piece], limits: Limits) -> tuple[list[Piece], list[Piece]]:
    """The pieces of one job, oldest first and split where that fills it, and what is left."""
    job = _Job(limits)
    waiting, left = deque(queue), []
    while waiting:
        piece = waiting.popleft()
        room = job.room_for(piece)
        if room >= job.passes_added_by(piece):
            job.add(piece)
        elif room > 0:
            head, tail = piece.split_rows(room)
            job.add(head)
            left.append(tail)
        elif job.pieces:
            left.append(piece)
        else:
            waiting.extendleft(reversed(piece.split_shots(_most_shots(piece, job))))
    return job.pieces, left


def all_jobs(queue: list[Piece], limits: Limits) -> Iterator[list[Piece]]:
    while queue:
        job, queue = next_job(queue, limits)
        yield job


def _most_shots(piece: Piece, job: "_Job") -> int:
    shots = min(piece.shots - 1, job.executions_left(piece))
    while shots > 0 and job.limits.shots_run(shots) > job.executions_left(piece):
        shots //= 2
    if shots < 1 or _circuit_bytes(piece) + _row_bytes(piece) > job.limits.payload_bytes:
        raise InputError(
            f"One row of a circuit of {piece.request.layout.circuit.size():,} gates on "
            f"{piece.n_tiles} tile(s) is more than a job may hold. Use a smaller circuit, or "
            "turn tiling off."
        )
    return shots


class _Job:
    """A job that is being filled, with running totals to hold against the limits."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.pieces: list[Piece] = []
        self._common_shots = self._most_shots = 0
        self._executions = self._bits = self._circuit_bytes = self._row_bytes_by_shots = 0
        self._seconds = 0.0
        self._loads: dict[object, Ints] = {}

    def passes_added_by(self, piece: Piece) -> int:
        """Fewer than its own, where it fills tiles that its stack leaves idle."""
        load = self._loads.get(piece.kind)
        return piece.depth if load is None else int((load + piece.load).max() - load.max())

    def executions_left(self, piece: Piece) -> int:
        return int(
            min(
                self.limits.executions - self._executions,
                (self.limits.seconds - self._seconds) / _seconds_each(piece),
                (self.limits.result_bits - self._bits) / _bits_each(piece),
            )
        )

    def room_for(self, piece: Piece) -> int:
        """How many of the piece's wide rows fit."""
        if self.pieces and self.pieces[0].settings != piece.settings:
            return 0
        common = math.gcd(self._common_shots, piece.shots)
        repeats = max(self._most_shots, piece.shots) // common
        if repeats > MAX_REPEATS or (repeats > 1 and self.limits.shots_run(common) != common):
            return 0
        used = self._circuit_bytes + _circuit_bytes(piece) + self._row_bytes_by_shots // common
        by_payload = (self.limits.payload_bytes - used) // (
            _row_bytes(piece) * piece.shots // common
        )
        return min(by_payload, self.executions_left(piece) // self.limits.shots_run(piece.shots))

    def add(self, piece: Piece) -> None:
        passes = self.passes_added_by(piece)
        executions = passes * self.limits.shots_run(piece.shots)
        self.pieces.append(piece)
        self._common_shots = math.gcd(self._common_shots, piece.shots)
        self._most_shots = max(self._most_shots, piece.shots)
        self._executions += executions
        self._seconds += executions * _seconds_each(piece)
        self._bits += executions * _bits_each(piece)
        self._circuit_bytes += _circuit_bytes(piece) * (piece.kind not in self._loads)
        self._loads[piece.kind] = self._loads.get(piece.kind, 0) + piece.load
        self._row_bytes_by_shots += _row_bytes(piece) * passes * piece.shots


def _seconds_each(piece: Piece) -> float:
    return piece.request.prepared.price


def _bits_each(piece: Piece) -> int:
    return int(piece.n_tiles * piece.request.layout.circuit.num_clbits)


def _circuit_bytes(piece: Piece) -> int:
    return piece.n_tiles * len(piece.request.layout.circuit) * _BYTES_PER_GATE


def _row_bytes(piece: Piece) -> int:
    return max(1, piece.n_tiles * len(piece.request.layout.columns) * _BYTES_PER_ANGLE)
