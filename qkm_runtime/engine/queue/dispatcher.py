"""The queue: concurrent requests go into shared jobs, and each caller gets its own counts."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from weakref import WeakValueDictionary

import anyio
from anyio.abc import TaskGroup
from tenacity import AsyncRetrying, RetryCallState, retry_if_exception_type

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import (
    CutShortError,
    DeviceError,
    InvalidJobError,
    QuotaError,
    RedoError,
    TooLargeError,
)
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.retries import error_of
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.engine.queue.job_size import JobSize, smaller_than
from qkm_runtime.engine.queue.packing import Limits, next_job, stack_numbers
from qkm_runtime.engine.queue.requests import Piece, Request
from qkm_runtime.errors import BudgetError, InputError, QkmError

_LINGER_SECONDS, _LINGER_TURNS = 0.002, 12
# Callers that never pause must not keep a job from leaving.
_LONGEST_LINGER_SECONDS = 10
# Failures that one request's circuit may have caused. A plain `RedoError` has no known reason.
_OF_CONTENT = (InvalidJobError, InputError, RedoError)


@dataclass
class _Waiter:
    """A caller that waits for its request's jobs, and the error that it is to be told."""

    changed: anyio.Event = field(default_factory=anyio.Event)
    error: Exception | None = None


class Dispatcher:
    """Takes requests from many callers, sends them in shared jobs, and hands back the counts."""

    def __init__(
        self, device: Device, runner: JobRunner, run: RunContext, tasks: TaskGroup
    ) -> None:
        self._device, self._runner, self._tasks = device, runner, tasks
        self._journal, self._caller, self._options = run.journal, run.caller, run.options
        self._size = JobSize(run.journal, run.options.max_job_executions)
        self._queue: list[Piece] = []
        self._arrived = anyio.Event()
        self._job_ended = anyio.Event()
        self._holds = 0
        self._free_slots = anyio.Semaphore(run.options.max_jobs_in_flight)
        # For each request, the jobs under way that carry a part of it.
        self._flying: Counter[str] = Counter()
        self._queued: set[str] = set()
        # Requests that shared a job which failed for what it held. Each now gets jobs of its own,
        # of up to so many executions.
        self._suspects: dict[str, int] = {}
        self._followed: set[str] = set()
        self._waiters: dict[str, _Waiter] = {}
        self._collecting: dict[str, Request] = {}
        self._turns: WeakValueDictionary[str, anyio.Lock] = WeakValueDictionary()
        tasks.start_soon(self._dispatch)

    def limits(self, pieces: list[Piece]) -> Limits:
        """For a job that starts with the first of the `pieces`."""
        options = pieces[0].request.prepared.sampler_options if pieces else None
        shots_run = cache(lambda shots: self._device.shots_run(shots, options))
        return Limits(self._size.executions, shots_run)

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """Keep the next job back, since the caller is about to add to it."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1

    def unmeasured(self, request: Request) -> list[Piece]:
        return request.missing(span for _, _, span in self._journal.coverage(request.key))

    def has_unsent(self, key: str) -> bool:
        """Whether somebody waits for a part of this request that the device has not yet taken."""
        if (request := self._collecting.get(key)) is None:
            return False
        jobs = (self._journal.totals.open.get(tag) for tag, _, _ in self._journal.coverage(key))
        return any(job and job.id is None for job in jobs) or bool(self.unmeasured(request))

    async def collect(self, request: Request) -> Counts:
        """A request's counts. Only what the journal lacks is sent, so a resume is just a retry."""
        failures: Counter[type] = Counter()
        pieces_in = 0

        def out_of_tries(state: RetryCallState) -> bool:
            nonlocal pieces_in
            # A long request that is getting on is not the same work failing again.
            if (now := sum(done for _, done, _ in self._journal.coverage(request.key))) > pieces_in:
                pieces_in = now
                failures.clear()
            error = error_of(state)
            failures[type(error)] += 1
            return isinstance(error, RedoError) and failures[type(error)] >= error.tries

        def give_up(state: RetryCallState) -> None:
            raise DeviceError(
                f"The same work failed in {failures.total()} jobs, so the run has stopped. "
                f"Resume it to try again. The last reason: {error_of(state)}"
            )

        retrying = AsyncRetrying(
            sleep=self._sleep_holding,
            retry=retry_if_exception_type(RedoError),
            wait=self._caller.backoff(growth=2, longest=16),
            stop=out_of_tries,
            retry_error_callback=give_up,
        )
        turn = self._turns.setdefault(request.key, anyio.Lock(fast_acquire=True))
        async with turn:
            self._runner.withdrawn.discard(request.key)
            self._collecting[request.key] = request
            try:
                await retrying(self._fill, request)
            finally:
                del self._collecting[request.key]
            self._suspects.pop(request.key, None)
            return Counts.gather(len(request.rows), self._journal.counts(request.key))

    async def _sleep_holding(self, seconds: float) -> None:
        # Requests that shared the failed job wake at different times, and should share the next.
        with self.holding():
            await anyio.sleep(seconds)

    async def _fill(self, request: Request) -> None:
        key = request.key
        waiter = self._waiters[key] = _Waiter()
        try:
            while self._under_way(request) or self._start(request):
                await waiter.changed.wait()
                waiter.changed = anyio.Event()
                if waiter.error is None:
                    continue
                self._unqueue(key)
                # Work is redone once all its jobs have ended, so that one outage is one try.
                if not isinstance(waiter.error, RedoError) or not self._flying[key]:
                    raise waiter.error
        finally:
            del self._waiters[key]
            self._unqueue(key)

    def _under_way(self, request: Request) -> bool:
        return request.key in self._flying or request.key in self._queued

    def _unqueue(self, key: str) -> None:
        if key in self._queued:
            self._queued.remove(key)
            self._queue = [piece for piece in self._queue if piece.request.key != key]

    def _start(self, request: Request) -> bool:
        """Follow the request's open jobs and queue the rest. False if all its counts are in."""
        awaited = {tag for tag, done, _ in self._journal.coverage(request.key) if not done}
        for tag in awaited - self._followed:
            keys = {key for key, _, _ in self._journal.contents(tag)}
            self._followed.add(tag)
            self._flying.update(keys)
            self._tasks.start_soon(self._reattach, self._journal.jobs(only=tag)[0], keys)
        missing = self.unmeasured(request)
        if missing:
            self._queue += missing
            self._queued.add(request.key)
            self._arrived.set()
        return bool(awaited or missing)

    async def _dispatch(self) -> None:
        while True:
            await self._wait_for_work()
            await self._free_slots.acquire()
            await self._linger()
            keys = {piece.request.key for piece in self._queue[:1]}
            try:
                limits = self.limits(self._queue)
                pieces = self._take_job(limits)
            except Exception as error:
                for key in keys:
                    self._unqueue(key)
                self._notify(keys, error)
                pieces = []
            if pieces:
                keys = {piece.request.key for piece in pieces}
                self._flying.update(keys)
                self._tasks.start_soon(self._launch, pieces, limits, keys)
            else:
                self._free_slots.release()

    def _take_job(self, limits: Limits) -> list[Piece]:
        """From the head of the queue. A suspect goes with nothing but its own pieces."""
        if not self._queue:
            return []
        first = self._queue[0].request.key
        parts: tuple[list[Piece], list[Piece]] = [], []
        for piece in self._queue:
            key = piece.request.key
            parts[key != first and (first in self._suspects or key in self._suspects)].append(piece)
        most = min(limits.executions, self._suspects.get(first, limits.executions))
        job, left = next_job(parts[0], replace(limits, executions=most))
        self._queue = left + parts[1]
        self._queued = {piece.request.key for piece in self._queue}
        return job

    async def _wait_for_work(self) -> None:
        while not self._queue:
            self._arrived = anyio.Event()
            with anyio.move_on_after(max(self._options.session_idle_seconds, 0.01)):
                await self._arrived.wait()
            if not (self._arrived.is_set() or self._flying or self._holds):
                # A journal that cannot be written will stop the next job, with its reason.
                with contextlib.suppress(QkmError):
                    await self._runner.rest()

    async def _linger(self) -> None:
        """Wait until the queue stops growing, so that concurrent callers share the next job."""
        seen = -1
        with anyio.move_on_after(_LONGEST_LINGER_SECONDS):
            while self._holds or seen != len(self._queue):
                seen = -1 if self._holds else len(self._queue)
                await anyio.sleep(_LINGER_SECONDS)
                # On a busy machine the pause may pass in one turn, before callers' tasks start.
                for _ in range(_LINGER_TURNS):
                    await anyio.lowlevel.checkpoint()

    async def _launch(self, pieces: list[Piece], limits: Limits, keys: set[str]) -> None:
        try:
            with self._reporting(keys):
                job = await self._admit(pieces, limits, keys)
                if job is None:
                    return
                with self._following(job):
                    await self._runner.run(job, list(map(Piece.pub, pieces, stack_numbers(pieces))))
        finally:
            self._free_slots.release()

    async def _admit(self, pieces: list[Piece], limits: Limits, keys: set[str]) -> Job | None:
        """Wait until the job may be sent, and journal it. Return None if nobody wants it by then.

        A caller may leave during any wait. Its work is then removed from `pieces` and `keys`.
        """
        while self._drop_abandoned(pieces, keys):
            try:
                session = await self._runner.admit(limits.seconds_of(pieces))
                if not self._drop_abandoned(pieces, keys):
                    break
                executions, stacks = limits.executions_of(pieces), stack_numbers(pieces)
                records = list(map(Piece.record, pieces, executions, stacks))
                return self._runner.intend(records, limits.seconds_of(pieces), session)
            except (BudgetError, QuotaError):
                if not keys <= self._waiters.keys():
                    # What is left of the job may fit.
                    continue
                if not self._followed:
                    raise
            # Jobs under way are paid for either way, and their bills may leave room.
            await self._job_ended.wait()
        return None

    def _drop_abandoned(self, pieces: list[Piece], keys: set[str]) -> bool:
        """Remove the work that no caller waits for, and return whether any is left."""
        abandoned = keys - self._waiters.keys()
        keys -= abandoned
        self._flying -= Counter(abandoned)
        pieces[:] = [piece for piece in pieces if piece.request.key in keys]
        return bool(pieces)

    async def _reattach(self, job: Job, keys: set[str]) -> None:
        with self._reporting(keys), self._following(job):
            await self._runner.reattach(job)

    @contextlib.contextmanager
    def _following(self, job: Job) -> Iterator[None]:
        """Mark a job as watched. If it proves too large, later jobs are made smaller."""
        self._followed.add(job.tag)
        try:
            yield
        except TooLargeError:
            self._size.was_too_large(job.executions)
            raise
        except CutShortError:
            keys = (key for key, _, _ in self._journal.contents(job.tag))
            self._suspects |= dict.fromkeys(keys, smaller_than(job.executions))
            raise
        else:
            if job.state == "done":
                self._size.succeeded()
        finally:
            self._followed.discard(job.tag)
            self._job_ended.set()
            self._job_ended = anyio.Event()

    @contextlib.contextmanager
    def _reporting(self, keys: set[str]) -> Iterator[None]:
        """A job's error goes to the callers that it served, and stops nobody else."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
            if len(keys) > 1 and type(error) in _OF_CONTENT:
                self._suspects |= dict.fromkeys(keys - self._suspects.keys(), self._size.executions)
                failure = RedoError(str(error))
        self._flying -= Counter(keys)
        # Starts the idle time afresh.
        self._arrived.set()
        self._notify(keys, failure)

    def _notify(self, keys: set[str], error: Exception | None) -> None:
        for waiter in filter(None, map(self._waiters.get, keys)):
            if error is not None and (waiter.error is None or isinstance(waiter.error, RedoError)):
                waiter.error = error
            waiter.changed.set()
