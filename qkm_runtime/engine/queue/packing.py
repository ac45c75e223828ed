"""Pieces into as few jobs as IBM's limits allow. Pure functions."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from qkm_runtime.devices.calibration import SECONDS_PER_JOB
from qkm_runtime.engine.queue.requests import Piece
from qkm_runtime.errors import InputError

# Upper bounds on what QPY and base64 make of an angle and of an instruction.
_BYTES_PER_ANGLE = 11
_BYTES_PER_GATE = 160
# A job has one shot count, so a PUB that wants more repeats its rows, up to this many times.
_MAX_REPEATS = 128


@dataclass(frozen=True)
class Limits:
    """The most that one job may hold. `shots_run` gives the shots that are really billed."""

    executions: int
    shots_run: Callable[[int], int]
    seconds: float = 2.5 * 3600
    payload_bytes: int = 45_000_000
    # The client holds a result as a byte for each measured bit.
    result_bits: int = 200_000_000

    def executions_of(self, piece: Piece) -> int:
        return piece.depth * self.shots_run(piece.shots)

    def seconds_of(self, pieces: Iterable[Piece]) -> float:
        """The forecast for one job."""
        return SECONDS_PER_JOB + sum(self.executions_of(p) * _seconds_each(p) for p in pieces)


@dataclass(frozen=True)
class Forecast:
    """What some work would cost. An execution is one shot of the whole device."""

    jobs: int
    executions: int
    qpu_seconds: float


def forecast_of(queue: list[Piece], limits: Limits) -> Forecast:
    jobs = list(all_jobs(queue, limits))
    executions = sum(limits.executions_of(piece) for job in jobs for piece in job)
    return Forecast(len(jobs), executions, sum(map(limits.seconds_of, jobs)))


def next_job(queue: Iterable[Piece], limits: Limits) -> tuple[list[Piece], list[Piece]]:
    """The pieces of one job, oldest first and split where that fills it, and what is left."""
    job = _Job(limits)
    waiting, left = deque(queue), []
    while waiting:
        piece = waiting.popleft()
        room = job.room_for(piece)
        if room >= piece.depth:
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
        common = math.gcd(self._common_shots, piece.shots)
        repeats = max(self._most_shots, piece.shots) // common
        if repeats > _MAX_REPEATS or (repeats > 1 and self.limits.shots_run(common) != common):
            return 0
        used = self._circuit_bytes + _circuit_bytes(piece) + self._row_bytes_by_shots // common
        by_payload = (self.limits.payload_bytes - used) // (
            _row_bytes(piece) * piece.shots // common
        )
        return min(by_payload, self.executions_left(piece) // self.limits.shots_run(piece.shots))

    def add(self, piece: Piece) -> None:
        executions = self.limits.executions_of(piece)
        self.pieces.append(piece)
        self._common_shots = math.gcd(self._common_shots, piece.shots)
        self._most_shots = max(self._most_shots, piece.shots)
        self._executions += executions
        self._seconds += executions * _seconds_each(piece)
        self._bits += executions * _bits_each(piece)
        self._circuit_bytes += _circuit_bytes(piece)
        self._row_bytes_by_shots += _row_bytes(piece) * piece.depth * piece.shots


def _seconds_each(piece: Piece) -> float:
    return piece.request.layout.profile.seconds_per_execution


def _bits_each(piece: Piece) -> int:
    return int(piece.n_tiles * piece.request.layout.circuit.num_clbits)


def _circuit_bytes(piece: Piece) -> int:
    return piece.n_tiles * len(piece.request.layout.circuit) * _BYTES_PER_GATE


def _row_bytes(piece: Piece) -> int:
    return max(1, piece.n_tiles * len(piece.request.layout.columns) * _BYTES_PER_ANGLE)
