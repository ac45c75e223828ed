"""The queue: concurrent requests go into shared jobs, and each caller gets its own counts.

Three kinds of task work together, on one event loop:

- Each caller runs `Dispatcher.collect`. It asks the journal which rows of its request are neither
  measured nor in an open job, queues those, and sleeps until its jobs have ended. It repeats that
  until no row is missing, and then reads its counts from the journal.
- One loop, `Dispatcher._dispatch`, takes a job's worth of pieces from the queue whenever fewer than
  `max_jobs_in_flight` are out, and starts a task for the job.
- A job's task has the `JobRunner` admit, journal and run the job, and then wakes its callers.

Only the journal says what has been measured. So a first attempt, a retry after a failed job, and a
resume after a crash are all the same steps, and none of them sends a row that has counts or is in
an open job. The rows of a failed job are sent again, even if that job was billed.
"""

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
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.engine.queue.packing import (
    Limits,
    executions_per_piece,
    job_seconds,
    next_job,
    pub_indices,
)
from qkm_runtime.engine.queue.requests import Piece, Request
from qkm_runtime.engine.retries import last_error
from qkm_runtime.errors import BudgetError, InputError, QkmError

# The queue counts as quiet once it has not grown for this time and these turns of the event loop.
_QUIET_SECONDS = 0.002
_QUIET_TURNS = 12
# Callers that never pause must not keep a job from leaving.
_MAX_GATHERING_SECONDS = 10
# Failures that one request's circuit may have caused. They are matched by their exact type, since
# a subclass names a cause that is no request's fault.
_CONTENT_ERRORS = (InvalidJobError, InputError, RedoError)

_JOB_SIZE_FACT = "max_job_executions"
# This is over a half, so that the work of a job that was too large fits in two.
_SHRINK_FACTOR = 0.6
_SUCCESSES_BEFORE_GROWTH = 3


class Dispatcher:
    """The queue between a run's callers and its job runner. Its loop runs in the group `tasks`."""

    def __init__(
        self, device: Device, runner: JobRunner, run: RunContext, tasks: TaskGroup
    ) -> None:
        self._device = device
        self._runner = runner
        self._tasks = tasks
        self._journal = run.journal
        self._caller = run.caller
        self._options = run.options

        # The callers, by the keys of their requests. A caller that is pausing before a retry is
        # still collecting, but has no waiter.
        self._collecting: dict[str, Request] = {}
        self._waiters: dict[str, _Waiter] = {}
        self._request_locks: WeakValueDictionary[str, anyio.Lock] = WeakValueDictionary()

        # The pieces that are in no job yet, oldest first, and the keys of their requests.
        self._queue: list[Piece] = []
        self._queued_keys: set[str] = set()
        self._activity = anyio.Event()
        self._n_holds = 0

        # The jobs that have a task: how many carry a part of each request, and their tags.
        self._jobs_in_flight: Counter[str] = Counter()
        self._followed_tags: set[str] = set()
        self._free_slots = anyio.Semaphore(run.options.max_jobs_in_flight)
        self._job_ended = anyio.Event()

        self._size_limit = _JobSizeLimit(run.journal, run.options.max_job_executions)
        # A request that may have made a job fail is isolated: it gets jobs of its own, so that it
        # harms no other. This gives the maximum executions of those jobs, by the request's key.
        self._isolated: dict[str, int] = {}

        tasks.start_soon(self._dispatch)

    async def collect(self, request: Request) -> Counts:
        """Return the counts of a request's rows, and send only what the journal lacks.

        Work whose job ends in a `RedoError` is sent again, a few times. If the caller is
        cancelled, its unsent work is dropped, and jobs that were sent go on.
        """
        retries = _RetryLimit(self._journal, request.key)
        retrying = AsyncRetrying(
            sleep=self._pause_before_retry,
            retry=retry_if_exception_type(RedoError),
            wait=self._caller.backoff(growth=2, max_wait=16),
            stop=retries.is_reached,
            retry_error_callback=retries.give_up,
        )
        # Callers with equal requests take turns, so the later one finds the counts in the journal.
        lock = self._request_locks.setdefault(request.key, anyio.Lock(fast_acquire=True))
        async with lock:
            self._runner.withdrawn_requests.discard(request.key)
            self._collecting[request.key] = request
            try:
                await retrying(self._measure_missing, request)
            finally:
                del self._collecting[request.key]
            self._isolated.pop(request.key, None)
            return Counts.gather(len(request.rows), self._journal.counts(request.key))

    @contextlib.contextmanager
    def hold(self) -> Iterator[None]:
        """Keep the next job back during the block, since the caller is about to add to it."""
        self._n_holds += 1
        try:
            yield
        finally:
            self._n_holds -= 1

    def missing_pieces(self, request: Request) -> list[Piece]:
        """Return the parts of a request that are neither measured nor in an open job."""
        covered = self._journal.coverage(request.key)
        return request.missing((part.start, part.stop, part.shots) for part in covered)

    def has_unsent(self, key: str) -> bool:
        """Return whether a caller waits for a part of this request that is not yet sent."""
        request = self._collecting.get(key)
        if request is None:
            return False
        for part in self._journal.coverage(key):
            job = self._journal.open_jobs.get(part.job_tag)
            if job is not None and job.id is None:
                return True
        return bool(self.missing_pieces(request))

    def limits(self, pieces: list[Piece]) -> Limits:
        """Return the limits for a job that starts with the first of the `pieces`."""
        options = pieces[0].request.prepared.sampler_options if pieces else None
        shots_run = cache(lambda shots: self._device.shots_run(shots, options))
        randomizations = cache(lambda shots: self._device.randomizations(shots, options))
        return Limits(self._size_limit.executions, shots_run, randomizations=randomizations)

    async def price(self, request: Request) -> float | None:
        """Send one job's worth of a request as a dry run, and return IBM's seconds for it."""
        queue = self.missing_pieces(request)
        limits = self.limits(queue)
        pieces, _ = next_job(queue, limits)
        job = self._record_intent(pieces, limits, None)
        return await self._runner.price(job, list(map(Piece.to_pub, pieces, pub_indices(pieces))))

    # A caller's task

    async def _measure_missing(self, request: Request) -> None:
        """Have the request's missing rows measured, or raise the error of a job that failed."""
        key = request.key
        waiter = _Waiter()
        self._waiters[key] = waiter
        try:
            while self._is_pending(key) or self._start_missing_work(request):
                await waiter.wait()
                if waiter.error is None:
                    continue
                self._remove_from_queue(key)
                # A retry waits until all the request's jobs have ended, so one outage is one try.
                if isinstance(waiter.error, RedoError) and key in self._jobs_in_flight:
                    continue
                raise waiter.error
        finally:
            del self._waiters[key]
            self._remove_from_queue(key)

    def _is_pending(self, key: str) -> bool:
        return key in self._jobs_in_flight or key in self._queued_keys

    def _start_missing_work(self, request: Request) -> bool:
        """Re-attach to the request's open jobs and queue the rest. Return False if all is done."""
        covered = self._journal.coverage(request.key)
        open_tags = {part.job_tag for part in covered if not part.is_measured}
        # An open job that has no task was left by a crash, or by an error such as an outage.
        for tag in open_tags - self._followed_tags:
            keys = self._journal.requests_in(tag)
            self._followed_tags.add(tag)
            self._jobs_in_flight.update(keys)
            self._tasks.start_soon(self._reattach_job, self._journal.job(tag), keys)

        missing = self.missing_pieces(request)
        if missing:
            self._queue += missing
            self._queued_keys.add(request.key)
            self._activity.set()
        return bool(open_tags or missing)

    def _remove_from_queue(self, key: str) -> None:
        if key in self._queued_keys:
            self._queued_keys.remove(key)
            self._queue = [piece for piece in self._queue if piece.request.key != key]

    async def _pause_before_retry(self, seconds: float) -> None:
        # Requests that shared the failed job wake at different times, and should share the next.
        with self.hold():
            await anyio.sleep(seconds)

    # The loop

    async def _dispatch(self) -> None:
        """Turn the queue into jobs, until the run closes."""
        while True:
            await self._wait_for_work()
            await self._free_slots.acquire()
            await self._wait_until_quiet()
            if not self._start_next_job():
                self._free_slots.release()

    async def _wait_for_work(self) -> None:
        """Wait until the queue has a piece, and tell the runner whenever the run stands idle."""
        while not self._queue:
            self._activity = anyio.Event()
            with anyio.move_on_after(max(self._options.session_idle_seconds, 0.01)):
                await self._activity.wait()
            if not (self._activity.is_set() or self._jobs_in_flight or self._n_holds):
                # A journal that cannot be written will stop the next job, with its reason.
                with contextlib.suppress(QkmError):
                    await self._runner.on_idle()

    async def _wait_until_quiet(self) -> None:
        """Wait until the queue stops growing, so that concurrent callers share the next job."""
        last_length = None
        with anyio.move_on_after(_MAX_GATHERING_SECONDS):
            while self._n_holds or last_length != len(self._queue):
                # After a hold ends, its caller needs one more pause in which to queue its work.
                last_length = None if self._n_holds else len(self._queue)
                await anyio.sleep(_QUIET_SECONDS)
                # On a busy machine the pause may pass in one turn, before callers' tasks start.
                for _ in range(_QUIET_TURNS):
                    await anyio.lowlevel.checkpoint()

    def _start_next_job(self) -> bool:
        """Start a task for a job from the head of the queue, and return whether there was one."""
        if not self._queue:
            # Its callers have left in the meantime.
            return False
        first_key = self._queue[0].request.key
        try:
            limits = self.limits(self._queue)
            pieces = self._take_pieces(first_key, limits)
        except Exception as error:
            # The first request fits in no job. That is its caller's error, and the loop goes on.
            self._remove_from_queue(first_key)
            self._wake_callers({first_key}, error)
            return False
        self._jobs_in_flight.update(_request_keys(pieces))
        self._tasks.start_soon(self._send_job, pieces, limits)
        return True

    def _take_pieces(self, first_key: str, limits: Limits) -> list[Piece]:
        """Remove one job's pieces from the queue. An isolated request shares with no other."""
        candidates = []
        passed_over = []
        for piece in self._queue:
            key = piece.request.key
            may_share = first_key not in self._isolated and key not in self._isolated
            if key == first_key or may_share:
                candidates.append(piece)
            else:
                passed_over.append(piece)
        if first_key in self._isolated:
            limits = replace(limits, executions=min(limits.executions, self._isolated[first_key]))
        pieces, left_over = next_job(candidates, limits)
        self._queue = left_over + passed_over
        self._queued_keys = _request_keys(self._queue)
        return pieces

    # A job's task

    async def _send_job(self, pieces: list[Piece], limits: Limits) -> None:
        """Admit, journal and run a new job, then wake its callers and free its slot."""
        failure = None
        try:
            job = await self._admit(pieces, limits)
            if job is not None:
                with self._following(job):
                    await self._runner.run(
                        job, list(map(Piece.to_pub, pieces, pub_indices(pieces)))
                    )
        except Exception as error:
            failure = error
        finally:
            self._free_slots.release()
        self._report_end(_request_keys(pieces), failure)

    async def _reattach_job(self, job: Job, keys: set[str]) -> None:
        """Follow an open job from the journal to its end, then wake its callers."""
        failure = None
        try:
            with self._following(job):
                await self._runner.reattach(job)
        except Exception as error:
            failure = error
        self._report_end(keys, failure)

    async def _admit(self, pieces: list[Piece], limits: Limits) -> Job | None:
        """Wait until the job may be sent, and journal it. Return None if nobody wants it by then.

        A caller may leave during any wait here. Its work is then removed from `pieces`.
        """
        self._drop_abandoned(pieces)
        while pieces:
            try:
                session = await self._runner.admit(job_seconds(pieces, limits))
                self._drop_abandoned(pieces)
                return self._record_intent(pieces, limits, session) if pieces else None
            except (BudgetError, QuotaError):
                if self._drop_abandoned(pieces):
                    # What is left of the job may fit.
                    continue
                if not self._followed_tags:
                    raise
            # Jobs in flight are paid for either way, and their bills may leave room for this one.
            await self._job_ended.wait()
            self._drop_abandoned(pieces)
        return None

    def _drop_abandoned(self, pieces: list[Piece]) -> bool:
        """Remove the pieces that no caller waits for, and return whether there were any."""
        abandoned = _request_keys(pieces) - self._waiters.keys()
        self._jobs_in_flight -= Counter(abandoned)
        pieces[:] = [piece for piece in pieces if piece.request.key not in abandoned]
        return bool(abandoned)

    def _record_intent(self, pieces: list[Piece], limits: Limits, session: str | None) -> Job:
        executions = executions_per_piece(pieces, limits)
        records = list(map(Piece.to_record, pieces, executions, pub_indices(pieces)))
        return self._runner.record_intent(records, job_seconds(pieces, limits), session)

    @contextlib.contextmanager
    def _following(self, job: Job) -> Iterator[None]:
        """Mark a job as having a task, and adapt the size of later jobs to how it ends."""
        self._followed_tags.add(job.tag)
        try:
            yield
        except TooLargeError:
            self._size_limit.shrink_below(job.executions)
            raise
        except CutShortError:
            # Its size was not at fault, so only its own work is split.
            for key in self._journal.requests_in(job.tag):
                self._isolated[key] = _shrink(job.executions)
            raise
        else:
            if job.state == "done":
                self._size_limit.count_success()
        finally:
            self._followed_tags.discard(job.tag)
            self._job_ended.set()
            self._job_ended = anyio.Event()

    def _report_end(self, keys: set[str], error: Exception | None) -> None:
        """Tell the callers of a job that it has ended. Its error stops nobody else."""
        if len(keys) > 1 and type(error) in _CONTENT_ERRORS:
            # Any of the requests may be at fault, so each is tried again alone.
            for key in keys:
                self._isolated.setdefault(key, self._size_limit.executions)
            error = RedoError(str(error))
        self._jobs_in_flight -= Counter(keys)
        # The run's idle time counts from now.
        self._activity.set()
        self._wake_callers(keys, error)

    def _wake_callers(self, keys: set[str], error: Exception | None) -> None:
        for key in keys:
            if key in self._waiters:
                self._waiters[key].wake(error)


@dataclass
class _Waiter:
    """A caller that sleeps until one of its request's jobs ends, and the error that it is due."""

    error: Exception | None = None
    _woken: anyio.Event = field(default_factory=anyio.Event)

    async def wait(self) -> None:
        await self._woken.wait()
        self._woken = anyio.Event()

    def wake(self, error: Exception | None) -> None:
        # An error that stops the caller is never replaced, least of all by one that has it retry.
        if error is not None and (self.error is None or isinstance(self.error, RedoError)):
            self.error = error
        self._woken.set()


class _RetryLimit:
    """The count of one request's failed jobs. Each class of `RedoError` has its own limit."""

    def __init__(self, journal: Journal, key: str) -> None:
        self._journal = journal
        self._key = key
        self._failures: Counter[type] = Counter()
        self._n_measured = 0

    def is_reached(self, state: RetryCallState) -> bool:
        """Count the latest failure, and return whether it was one too many."""
        n_measured = sum(part.is_measured for part in self._journal.coverage(self._key))
        if n_measured > self._n_measured:
            # A long request that makes progress is not the same work failing again.
            self._n_measured = n_measured
            self._failures.clear()
        error = last_error(state)
        self._failures[type(error)] += 1
        return isinstance(error, RedoError) and self._failures[type(error)] >= error.tries

    def give_up(self, state: RetryCallState) -> None:
        raise DeviceError(
            f"The same work failed in {self._failures.total()} jobs, so the run has stopped. "
            f"Resume it to try again. The last reason: {last_error(state)}"
        )


class _JobSizeLimit:
    """The maximum executions in a job, which is journalled so that a resume starts from it.

    It shrinks when IBM finds a job too large, and doubles again after a few jobs have succeeded.
    Each time that doubling proves a mistake, the next one needs four times as many successes.
    """

    def __init__(self, journal: Journal, maximum: int) -> None:
        self._journal = journal
        self._maximum = maximum
        self._successes = 0
        self._successes_needed = _SUCCESSES_BEFORE_GROWTH
        self._has_grown = False

    @property
    def executions(self) -> int:
        return int(min(self._maximum, self._journal.fact(_JOB_SIZE_FACT) or self._maximum))

    def shrink_below(self, executions: int) -> None:
        self._journal.put_fact(_JOB_SIZE_FACT, min(_shrink(executions), self.executions))
        if self._has_grown:
            self._successes_needed *= 4
        self._successes = 0
        self._has_grown = False

    def count_success(self) -> None:
        self._successes += 1
        if self._successes >= self._successes_needed and self.executions < self._maximum:
            doubled = 2 * self.executions
            self._journal.put_fact(_JOB_SIZE_FACT, doubled if doubled < self._maximum else None)
            self._successes = 0
            self._has_grown = True


def _shrink(executions: int) -> int:
    return max(1, int(executions * _SHRINK_FACTOR))


def _request_keys(pieces: list[Piece]) -> set[str]:
    return {piece.request.key for piece in pieces}
