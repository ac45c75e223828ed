"""One run on one backend: all that fits, the Sampler and `Engine` ask of the engine."""

import itertools
import os
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import anyio
from anyio.abc import TaskGroup

from qkm_runtime.devices import backends
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import active_qubits
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import Prepared, Profile
from qkm_runtime.engine.connection import Connection, open_connection
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.billing import Billing
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.retries import Caller
from qkm_runtime.engine.journal import identity
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.prices import Prices
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.engine.journal.snapshot import FINISHED_FACT
from qkm_runtime.engine.journal.usage import (
    ESTIMATED_FACT,
    Usage,
    history_of,
    shares_by_request,
    usage_of,
)
from qkm_runtime.engine.naming import Occurrences, request_name
from qkm_runtime.engine.options import EngineOptions, check_arguments, storable
from qkm_runtime.engine.queue.packing import Forecast, forecast_of
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.signals import expect_guard, release_guard
from qkm_runtime.engine.threads import host_workers
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import digest
from qkm_runtime.utils.tiles import pass_by_pass


class Runtime:
    """Prepares circuits and measures requests, within a journal and a budget. Use `async with`.

    Its arguments are those of `Engine`. One for `planning` keeps no folder, even on a real device.
    """

    def __init__(
        self,
        backend: backends.Backend,
        run_dir: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        max_qpu_seconds: float | None = None,
        options: EngineOptions | None = None,
        *,
        planning: bool = False,
    ) -> None:
        self.backend_name = backends.backend_name(backend)
        self.options = EngineOptions() if options is None else options
        check_arguments(self.options, backend, run_dir, seed, max_qpu_seconds)
        self.real = backends.is_real(backend) and not self.options.rehearse
        self.seed = None if seed is None else int(seed)
        self.run_dir = None if run_dir is None else Path(run_dir).expanduser().absolute()
        self.events = Events(self.options.on_event)
        self._backend, self._budget, self._planning = backend, max_qpu_seconds, planning
        self._is_open, self._final_usage = False, Usage(0, 0, 0.0, billed=False)
        self._final_shares: dict[str, list[tuple[Job, float]]] = {}
        # Any thread may ask for the usage. It comes from the journal until that is closed.
        self._usage_lock = threading.Lock()
        self._journal_is_open = False

    async def __aenter__(self) -> Self:
        if self._is_open:
            raise QkmError("This engine is already open. Share it inside one `async with`.")
        self._simulator, self._noise_figures = None, backends.noise_figures(self._backend)
        if not backends.is_real(self._backend):
            scale, rough = self.options.noise_scale, self.options.noise == "rough"
            self._simulator = backends.simulated_device(self._backend, scale, rough=rough)
        elif self.real and self.run_dir is None and not self._planning:
            self.run_dir = identity.fresh_run_dir(self.backend_name)
            self.events.announce_run_dir(self.run_dir)
        self._journal = journal = Journal(Database(self.run_dir, writer=True))
        self.tasks, self.conventions = journal.tasks, journal.conventions
        self.decisions = journal.decisions
        async with AsyncExitStack() as undo:
            undo.callback(journal.close)
            claimed = (self.backend_name, self._simulator, self.options, self.seed)
            self.run_seed = identity.claim(journal, *claimed, backends.own_seed(self._backend))
            if not self.tasks.find():
                self._store_settings()
            self._host = await anyio.create_task_group().__aenter__()
            undo.push_async_callback(self._host.__aexit__, None, None, None)
            self._workers: TaskGroup = await self._host.start(host_workers)
            undo.pop_all()
        caller = Caller(self.options, self.events, self._note_retry, simulated=not self.real)
        self._run = RunContext(journal, caller, self.events, self.options)
        self._connection: Connection | None = None
        self._connecting, self._serial = anyio.Lock(), itertools.count()
        self._may_resume = journal.totals.jobs > 0
        self.occurrences = Occurrences(self.tasks.kept if self.run_dir else None)
        self._is_open = True
        self._journal_is_open = True
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._is_open = False
        self._workers.cancel_scope.cancel()
        try:
            # The caller's error is kept from the task group, which would wrap it in a group.
            await self._host.__aexit__(None, None, None)
        finally:
            try:
                if self._connection is not None:
                    await self._connection.close(error, self.options.call_timeout)
            finally:
                release_guard(self._journal)
                self._close_journal()

    def _close_journal(self) -> None:
        """Close the journal, and keep what `usage` and `shares` return from now on."""
        with self._usage_lock, closing(self._journal):
            self._journal_is_open = False
            self._final_usage = usage_of(self._journal)
            self._final_shares = shares_by_request(self._journal)

    def require_open(self) -> None:
        """It is open, and the caller's simulator still has the noise that it had then."""
        if not self._is_open:
            raise QkmError("The engine is not open. Use it inside `async with Engine(...)`.")
        if backends.noise_figures(self._backend) != self._noise_figures:
            raise InputError(
                f"The noise of {self.backend_name} has changed since this run began. Make a new "
                "Sampler or Engine for it."
            )

    def expect_session(self) -> None:
        """For a caller that leaves work to the engine's thread, and may not wait for it."""
        if self.real and self.options.mode != "job" and not hasattr(self._backend, "session_id"):
            expect_guard(self._journal)

    async def device(self) -> Device:
        """It is reached only when it is needed, so a finished run opens with no network."""
        return (await self._connect()).device

    async def calibration(self) -> Calibration:
        return await self._run.calibration(await self.device())

    async def billing(self) -> Billing | None:
        return await (await self._connect()).runner.billing()

    async def check_runnable(self, qubits: int, gates: int, rows: int, shots: int) -> Calibration:
        """Raise if a circuit of this size could not run, before it is built or transpiled."""
        calibration, device = await self.calibration(), await self.device()
        if qubits > (available := calibration.target.num_qubits):
            raise InputError(
                f"The circuit needs {qubits} qubits and {device.name} has {available}."
            )
        device.check_cost(qubits, gates, rows, shots, dynamic=False)
        return calibration

    async def prepare(
        self,
        circuit: Canonical,
        rows: int,
        shots: int,
        *,
        dense: bool = False,
        probed: bool = False,
    ) -> Prepared:
        """Transpile a circuit and find its tiles, or raise if `rows` of it could not run.

        Where the options leave it open, the tiles of `dense` work may touch, and `probed` work,
        which corrects for a lower contrast, gets a short delay.
        """
        connection, given, options = await self._connect(), circuit.circuit, self.options
        async with self.holding():
            calibration = await self.check_runnable(
                len(active_qubits(given)), given.size(), rows, shots
            )
            left_open = options.measuring(self.conventions)["tile_gap"] == "auto"
            if dense and left_open and calibration.has_quiet_neighbours:
                circuit = replace(circuit, key=digest(circuit.key, "touching"), touching=True)
            key, layout = await connection.layouts.get(circuit, calibration)
        size = (layout.circuit.num_qubits, layout.circuit.size())
        connection.device.check_cost(*size, rows, shots, dynamic=layout.dynamic)
        delay, short = options.own_delay, calibration.short_delay
        if (
            delay is None
            and probed
            and self.conventions.shortens_delay
            and short < calibration.rep_delay
        ):
            delay = short
        prepared = Prepared.of(key, layout, calibration, delay)
        fact = f"profile:{key}" + ":short" * (delay != options.own_delay)
        profile = self.decisions.once(fact, lambda: asdict(prepared.profile))
        return replace(prepared, profile=Profile(**profile))

    def request(
        self,
        prepared: Prepared,
        rows: Floats,
        tiles: Ints,
        shots: int,
        place: object,
        batch: str | None = None,
    ) -> Request:
        """Rows, named by their content and their `place` in the run, which is any JSON value.

        Those of a sampled `batch` go by its name, and may share passes with other batches.
        """
        if prepared.rep_delay != self.options.own_delay:
            place = [place, prepared.rep_delay]
        name = request_name(prepared.key, batch or (rows, tiles), shots, place)
        if batch is None:
            name = self.occurrences.confirm(name, (prepared.layout.gate_angles, rows))
        # A journal in memory keeps no counts, so an equal request there is billed apart.
        key, order = name if self.run_dir else f"{name}-{next(self._serial)}", pass_by_pass(tiles)
        return Request(key, prepared, rows[order], tiles[order], shots, order, bool(batch))

    async def forecast(self, *requests: Request) -> Forecast:
        """What the parts of the requests that are not yet paid for would cost, sent together."""
        dispatcher = (await self._connect()).dispatcher
        pieces = [piece for request in requests for piece in dispatcher.unmeasured(request)]
        found = forecast_of(pieces, dispatcher.limits(pieces))
        return replace(found, qpu_seconds=self.prices.seconds(found.qpu_seconds, found.jobs))

    async def measure(self, request: Request) -> Counts:
        """The counts in the caller's order of rows, from the journal where it has them."""
        connection = await self._connect()
        connection.settled = False
        if self._may_resume and self._journal.coverage(request.key):
            self._may_resume = False
            self.events.announce_resume(self.run_dir, "Counts that were measured before")
        counts = await connection.dispatcher.collect(request)
        return Counts.gather(counts.n_rows, [(request.order, counts)])

    def has_unsent(self, requests: Iterable[str]) -> bool:
        """Whether any of the requests with these keys is still on its way to the device."""
        connection = self._connection
        return connection is not None and any(map(connection.dispatcher.has_unsent, requests))

    @asynccontextmanager
    async def holding(self) -> AsyncIterator[None]:
        """Keep the next job back, since the caller is about to add to it."""
        with (await self._connect()).dispatcher.holding():
            yield

    async def withdraw(self, requests: Iterable[str]) -> None:
        """Have any job cancelled that carries nothing but the requests with these keys."""
        await (await self._connect()).runner.withdraw(requests)

    def mark_finished(self, finished: bool) -> None:
        """For a caller that has no task to show that it ran to its end."""
        self._journal.put_fact(FINISHED_FACT, finished)

    def shares(self, requests: Iterable[str]) -> list[tuple[Job, float]]:
        """Each job that carried any of the requests, and their seconds of it. Also once closed."""
        requests = list(requests)
        with self._usage_lock:
            found = self._final_shares
            if self._journal_is_open:
                with self._journal.lock:
                    found = shares_by_request(self._journal, requests)
        return [share for request in set(requests) for share in found.get(request, ())]

    async def settle(self, *, await_bills: bool = False) -> None:
        """Close the session and read the bills, once no more jobs will come."""
        await (await self._connect()).settle(await_bills=await_bills)

    async def remember(self, name: str, decide: Callable[[], Awaitable[Any]]) -> Any:
        """A JSON value that is decided once in a run, so that a resume repeats the decision."""
        return await self.decisions.once_async(name, decide)

    def keep(self, name: str, value: object) -> Any:
        """As `remember`, for a value that is at hand: the first that was given for `name`."""
        return self.decisions.once(name, lambda: value)

    @property
    def prices(self) -> Prices:
        """As this run has learnt them from its bills."""
        return self._journal.prices

    @property
    def bills_estimated(self) -> bool:
        """Whether any bill's seconds are our estimate from resource units."""
        return bool(self._journal.fact(ESTIMATED_FACT))

    def usage(self, requests: Iterable[str] | None = None) -> Usage:
        """The run's cost, or the share of it that the requests with these keys caused."""
        with self._usage_lock:
            if not self._journal_is_open:
                return self._final_usage
            with self._journal.lock:
                return usage_of(self._journal, requests)

    def history(self, requests: Iterable[str] | None = None) -> dict[str, Any]:
        """The device's map, and the jobs of these requests or of all, as plain values for plots."""
        return history_of(self._journal, requests)

    async def _connect(self) -> Connection:
        if not self._is_open:
            self.require_open()
        if self._connection is None:
            async with self._connecting:
                if self._connection is None:
                    self._store_settings()
                    self._connection = await open_connection(
                        self._backend, self._simulator, self._run, self._budget, self._workers
                    )
        return self._connection

    def _note_retry(self, what: str) -> None:
        with suppress(QkmError):
            self._journal.add_retry(what)

    def _store_settings(self) -> None:
        """For `qkm resume`. A call that is refused must not lift the budget of the run there."""
        self._journal.put_fact("max_qpu_seconds", self._budget and float(self._budget))
        if self.run_dir is not None:
            self._journal.put_fact("engine_options", storable(self.options))
