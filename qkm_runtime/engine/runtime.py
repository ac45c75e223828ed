"""One run on one backend, which is all that fits, the Sampler and `Engine` ask of the engine.

A caller takes three steps: `Runtime.prepare` transpiles a circuit, `Runtime.request` names some
rows of its parameter values, and `Runtime.measure` returns their counts. A request's name depends
only on its content and on a salt that the caller gives, as `naming` sets out. So a caller resumes
by repeating its calls on the same folder, and gets from the journal whatever it has paid for.
A 1:2 fit does not rely on the names alone. It replays its stored designs in order, and each keeps
its stored key even if its angles now come out differently (see `journal.decisions`).

`queue.requests` defines rows, tiles and passes, `queue.dispatcher` packs requests into jobs, and
`jobs.remote_runner` explains how a job survives a crash.
"""

import itertools
import os
import threading
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import anyio
from anyio.abc import TaskGroup

from qkm_runtime.devices import backends
from qkm_runtime.devices.address import Address, is_mock
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import active_qubits
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.accounting.costs import Costs, Usage
from qkm_runtime.engine.accounting.forecasts import Forecast, Prices
from qkm_runtime.engine.accounting.quotes import Terms
from qkm_runtime.engine.archive import describe_request
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import Prepared, Profile
from qkm_runtime.engine.connection import Connection, open_connection
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.cancel import close_abandoned_sessions
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.journal import identity
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.engine.naming import Occurrences, request_name
from qkm_runtime.engine.options import EngineOptions, check_engine_arguments, options_to_dict
from qkm_runtime.engine.queue.packing import forecast_jobs, job_capacity
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.retries import DeviceCaller
from qkm_runtime.engine.signals import expect_cleanup, unregister_cleanup
from qkm_runtime.engine.snapshot import FINISHED_FACT, RunSnapshot
from qkm_runtime.engine.threads import host_task_group
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Arrays, Floats, Ints
from qkm_runtime.utils.hashing import digest
from qkm_runtime.utils.tiles import pass_by_pass


class Runtime:
    """A run that measures requests within a journal and a budget. Use it in `async with`.

    Its arguments are those of `Engine`. `Runtime.for_plan` makes one that only quotes.

    Attributes:
        is_paid: Whether its jobs go to IBM and are paid for, unless they only go to a mock.
        is_mock: Whether they go to a mock device, which returns random data for free.
        is_dry_run: Whether it comes from `for_dry_run`.
        calibration_id: The id of a real device's alternative calibration, if it has one.
        seed: The seed that was given, if any.
        run_dir: The journal's folder, or None if the journal is in memory.
        address: Where its jobs go, on a real device, once that is known.
        events: Where the run reports what it is doing.

    Once it is open, it also has:
        run_seed: The journalled seed, which a run has even if none was given.
        tasks: The callers' inputs and progress.
        decisions: The decisions that a resume must repeat.
        conventions: How the release that began the run made its requests.
        occurrences: How often each name has been asked for since the run was opened.
        may_announce_resume: Whether the user is yet to be told that stored counts are reused.
    """

    def __init__(
        self,
        backend: backends.Backend,
        run_dir: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        max_qpu_seconds: float | None = None,
        options: EngineOptions | None = None,
    ) -> None:
        self.backend_name = backends.backend_name(backend)
        self.options = EngineOptions() if options is None else options
        check_engine_arguments(self.options, backend, run_dir, seed, max_qpu_seconds)
        self.is_paid = backends.is_real(backend) and not self.options.rehearse
        self.is_mock = self.is_paid and is_mock(self.backend_name)
        self.calibration_id = backends.calibration_id(backend)
        self.seed = None if seed is None else int(seed)
        self.run_dir = None if run_dir is None else Path(run_dir).expanduser().absolute()
        self.events = Events(self.options.on_event)
        self._backend = backend
        self._budget = max_qpu_seconds
        self._needs_folder = self.is_paid
        self.is_dry_run = False
        # For a plan: the run whose bills it goes by.
        self._billed_run: RunSnapshot | None = None
        self._is_open = False
        self.address: Address | None = None

        # Any thread may ask for the usage. It comes from the journal until that is closed.
        self._usage_lock = threading.Lock()
        self._journal_is_open = False
        self._final_usage = Usage(0, 0, 0.0, billed=False)
        self._final_shares: dict[str, list[tuple[Job, float]]] = {}

    @classmethod
    def for_plan(
        cls,
        backend: backends.Backend,
        options: EngineOptions | None,
        folder: Path | None = None,
        *,
        prices_from: Path | None = None,
    ) -> Self:
        """Return a runtime that quotes work, and writes to no folder, even on a real device.

        `folder` is where the work would be journalled. If a run on this device has begun there,
        the quotes are for that run's instance, at the prices that its bills have shown. If that
        run has no job yet, the prices are those of the run in `prices_from`.
        """
        runtime = cls(backend, options=options)
        runtime._needs_folder = False
        run = runtime._run_on_this_device(folder)
        runtime._backend = backends.continuing(backend, run.address if run else None)
        runtime._billed_run = run if run and run.jobs else runtime._run_on_this_device(prices_from)
        return runtime

    @classmethod
    def for_dry_run(
        cls, backend: backends.Backend, options: EngineOptions, folder: Path | None
    ) -> Self:
        """Return a runtime whose jobs IBM validates and prices, for free, with random counts.

        It is on the instance of the run in `folder`, but has a journal of its own, in memory.
        """
        # IBM refuses a dry run in a Session, and the run's own events are no place for its jobs.
        options = replace(options, mode="job", on_event=None)
        runtime = cls.for_plan(backends.without_session(backend), options, folder)
        runtime.is_dry_run = True
        runtime.is_mock = True
        return runtime

    async def __aenter__(self) -> Self:
        """Open the journal, and check that it is this run's. The device is not reached yet."""
        if self._is_open:
            raise QkmError("This engine is already open. Share it inside one `async with`.")
        self._noise_figures = backends.noise_figures(self._backend)
        self._simulator = None
        if not backends.is_real(self._backend):
            self._simulator = backends.simulated_device(
                self._backend, self.options.noise_scale, noise=self.options.noise
            )
        elif self._needs_folder and self.run_dir is None:
            self.run_dir = identity.new_run_dir(self.backend_name)
            self.events.announce_run_dir(self.run_dir)

        self._journal = Journal(Database(self.run_dir, writer=True))
        self._costs = Costs(self._journal)
        self.tasks = self._journal.tasks
        self.decisions = self._journal.decisions
        self.conventions = self._journal.conventions
        async with AsyncExitStack() as on_failure:
            on_failure.callback(self._journal.close)
            self._claim_journal()
            self._host = await anyio.create_task_group().__aenter__()
            on_failure.push_async_callback(self._host.__aexit__, None, None, None)
            self._workers: TaskGroup = await self._host.start(host_task_group)
            on_failure.pop_all()

        caller = DeviceCaller(
            self.options, self.events, self._note_retry, simulated=not self.is_paid
        )
        self._run = RunContext(
            self._journal, self._costs, caller, self.events, self.options, self.is_dry_run
        )
        self._update_address()
        self._connection: Connection | None = None
        self._connecting = anyio.Lock()
        self._request_numbers = itertools.count()
        self.may_announce_resume = self._journal.n_jobs > 0
        self.occurrences = Occurrences(self._first_arrays if self.run_dir else None)
        self._is_open = True
        self._journal_is_open = True
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Stop following jobs, and close the session and the journal. Jobs at IBM go on."""
        self._is_open = False
        self._workers.cancel_scope.cancel()
        try:
            # The caller's error is kept from the task group, which would wrap it in a group.
            await self._host.__aexit__(None, None, None)
        finally:
            try:
                if self._connection is not None:
                    await self._connection.close(error, self.options.call_timeout)
                elif self.is_paid and error is None:
                    await close_abandoned_sessions(self._backend, self._run)
            finally:
                unregister_cleanup(self._journal)
                self._close_journal()

    def require_open(self) -> None:
        """Raise unless the run is open, and the caller's simulator still has the same noise."""
        if not self._is_open:
            raise QkmError("The engine is not open. Use it inside `async with Engine(...)`.")
        if backends.noise_figures(self._backend) != self._noise_figures:
            raise InputError(
                f"The noise of {self.backend_name} has changed since this run began. Make a new "
                "Sampler or Engine for it."
            )

    def runs_on(self, backend: backends.Backend) -> bool:
        """Return whether `backend` is this run's, in its calibration and its payer as well."""
        if backends.backend_name(backend) != self.backend_name:
            return False
        if not backends.is_real(backend):
            return True
        given = Address.from_name(backends.portable(backend))
        if given.instance is None:
            return True
        instance = self.address.instance if self.address else None
        return given.instance == instance and given.calibration_id == self.calibration_id

    def expect_session(self) -> None:
        """Install the signal handlers now, if the run is going to open a session.

        This is for a main thread that leaves work to the run's thread and may not wait for it.
        """
        is_callers_session = hasattr(self._backend, "session_id")
        if self.is_paid and self.options.mode != "job" and not is_callers_session:
            expect_cleanup(self._journal)

    def mark_finished(self, finished: bool) -> None:
        """Journal whether the run has reached its end, for a caller that has no task to show it."""
        self._journal.put_fact(FINISHED_FACT, finished)

    # The device

    async def device(self) -> Device:
        """Return the device. It is reached on first use, so a finished run needs no network."""
        connection = await self._connect()
        return connection.device

    async def calibration(self) -> Calibration:
        """Return the device's current calibration."""
        return await self._run.calibration(await self.device())

    async def check_runnable(self, qubits: int, gates: int, rows: int, shots: int) -> Calibration:
        """Raise `InputError` if a circuit of this size could not run, or return the calibration.

        This needs only numbers, so it can refuse a circuit before it is built or transpiled.
        """
        calibration = await self.calibration()
        device = await self.device()
        available = calibration.target.num_qubits
        if qubits > available:
            raise InputError(
                f"The circuit needs {qubits} qubits and {device.name} has {available}."
            )
        device.check_cost(qubits, gates, rows, shots, dynamic=False)
        return calibration

    # Measuring

    async def prepare(
        self,
        circuit: Canonical,
        rows: int,
        shots: int,
        *,
        dense: bool = False,
        probed: bool = False,
    ) -> Prepared:
        """Transpile a circuit, and find its tiles and its price.

        Args:
            circuit: The circuit, with its name.
            rows: About how many rows of it will be measured.
            shots: About how many shots each of them will get.
            dense: Whether its tiles may touch, if `tile_gap` is "auto" and the device suits that.
            probed: Whether the caller measures each tile's loss of signal and corrects for it. Such
                work gets a short repetition delay, if `rep_delay` is "auto".

        Raises:
            InputError: The circuit does not fit the device, or would take too long to simulate.
        """
        connection = await self._connect()
        async with self.hold_jobs():
            n_qubits = len(active_qubits(circuit.circuit))
            calibration = await self.check_runnable(n_qubits, circuit.circuit.size(), rows, shots)
            gap_is_auto = self.options.measurement_settings(self.conventions)["tile_gap"] == "auto"
            if dense and gap_is_auto and calibration.has_quiet_neighbours:
                circuit = replace(circuit, key=digest(circuit.key, "touching"), touching=True)
            key, layout = await connection.layouts.get(circuit, calibration)
        connection.device.check_cost(
            layout.circuit.num_qubits, layout.circuit.size(), rows, shots, dynamic=layout.dynamic
        )

        delay = self.options.custom_delay
        profile_key = f"profile:{key}"
        may_shorten = probed and delay is None and self.conventions.shortens_delay
        if may_shorten and calibration.short_delay < calibration.rep_delay:
            delay = calibration.short_delay
            profile_key += ":short"
        prepared = Prepared.from_layout(key, layout, calibration, delay)
        # Callers size their requests by the profile, which a later calibration would change.
        profile = self.decisions.once(profile_key, lambda: asdict(prepared.profile))
        return replace(prepared, profile=Profile(**profile))

    def request(
        self,
        prepared: Prepared,
        rows: Floats,
        tiles: Ints,
        shots: int,
        salt: object,
        batch: str | None = None,
        *,
        legend: Arrays | None = None,
    ) -> Request:
        """Return a request, named so that the same call after a resume finds its counts.

        Args:
            prepared: The circuit, from `prepare`.
            rows: Its parameter values, with the shape (n_rows, n_parameters).
            tiles: The tile for each row, with the shape (n_rows,).
            shots: The shots for each row.
            salt: Any JSON value that tells this request from others with equal content.
            batch: The name of a batch of sampled rows, which then stands for the rows and tiles in
                the request's name. Such a request may share passes with other batches.
            legend: Named arrays that say what the rows measure, for an export.
        """
        if prepared.rep_delay != self.options.custom_delay:
            salt = [salt, prepared.rep_delay]
        key = request_name(prepared.key, batch or (rows, tiles), shots, salt)
        if batch is None:
            key = self.occurrences.confirm(key, (prepared.layout.gate_angles, rows))
        if self.run_dir is None:
            # A journal in memory keeps no counts, so an equal request there is measured anew.
            key = f"{key}-{next(self._request_numbers)}"
        order = pass_by_pass(tiles)
        return Request(
            key, prepared, rows[order], tiles[order], shots, order, bool(batch), legend=legend
        )

    async def measure(self, request: Request) -> Counts:
        """Return a request's counts in the caller's order of rows, and pay only for what is new.

        Raises:
            RunStoppedError: The budget, a quota or an outage stopped the run, which can resume.
        """
        connection = await self._connect()
        connection.settled = False
        if self.may_announce_resume and self._journal.coverage(request.key):
            self.may_announce_resume = False
            n_done = sum(job.state == "done" for job in self._journal.jobs())
            self.events.announce_resume(self.run_dir, f"The counts of {n_done} finished job(s)")
        describe_request(self._journal, request)
        counts = await connection.dispatcher.collect(request)
        return Counts.gather(counts.n_rows, [(request.order, counts)])

    @asynccontextmanager
    async def hold_jobs(self) -> AsyncIterator[None]:
        """Keep the next job back during the block, since the caller is about to add to it."""
        connection = await self._connect()
        with connection.dispatcher.hold():
            yield

    def has_unsent(self, requests: Iterable[str]) -> bool:
        """Return whether any of the requests with these keys is still on its way to the device."""
        connection = self._connection
        return connection is not None and any(map(connection.dispatcher.has_unsent, requests))

    async def withdraw(self, requests: Iterable[str]) -> None:
        """Give up the requests with these keys, and cancel any job that carries nothing else."""
        connection = await self._connect()
        await connection.runner.withdraw(requests)

    async def settle(self, *, await_bills: bool = False) -> None:
        """Close the session and read the bills, once no more jobs will come.

        With `await_bills`, a bill that is still pending is given about half a minute.
        """
        connection = await self._connect()
        await connection.settle(await_bills=await_bills)

    # Cost

    async def terms(self) -> Terms:
        """Return who is billed and how. Its `quote` turns a forecast into the bill to expect."""
        connection = await self._connect()
        terms = await connection.runner.terms()
        if self._billed_run is not None:
            return replace(terms, gaps=self._billed_run.session_gaps)
        return terms

    async def read_bills(self, *, wait: bool = False) -> None:
        """Bring the journal's bills up to date, and with `wait`, give late ones half a minute."""
        if self._connection is not None:
            await self._connection.runner.read_bills(wait=wait)

    async def forecast(self, *requests: Request) -> Forecast:
        """Return what the unpaid parts of the requests would cost, if they were sent together."""
        connection = await self._connect()
        dispatcher = connection.dispatcher
        pieces = [piece for request in requests for piece in dispatcher.missing_pieces(request)]
        forecast = forecast_jobs(pieces, dispatcher.limits(pieces))
        seconds = self.prices.seconds(forecast.qpu_seconds, forecast.jobs)
        return replace(forecast, qpu_seconds=seconds)

    async def job_capacity(self, request: Request) -> int:
        """Return how many passes like those of the request one job can hold."""
        connection = await self._connect()
        (piece,) = request.missing([])
        return job_capacity(piece, connection.dispatcher.limits([piece]))

    async def price(self, request: Request) -> float | None:
        """Have IBM validate one job's worth of a request, in a runtime from `for_dry_run`.

        Returns:
            The QPU seconds that IBM would bill, or None if it does not say in time.

        Raises:
            DeviceError: IBM found the job invalid or too large.
        """
        connection = await self._connect()
        return await connection.dispatcher.price(request)

    @property
    def prices(self) -> Prices:
        """Return the corrections to the price model that this run has learnt from its bills."""
        return self._costs.prices

    @property
    def bills_estimated(self) -> bool:
        """Return whether any bill's seconds are an estimate from resource units."""
        return self._costs.bills_estimated

    def usage(self, requests: Iterable[str] | None = None) -> Usage:
        """Return the run's cost, or the share of it that the requests with these keys caused.

        Any thread may call this. Once the run is closed, it returns the whole run's cost.
        """
        with self._usage_lock:
            if not self._journal_is_open:
                return self._final_usage
            with self._journal.lock:
                return self._costs.usage(requests)

    def shares(self, requests: Iterable[str]) -> list[tuple[Job, float]]:
        """Return each job that carried any of the requests, with their QPU seconds of it.

        Any thread may call this, also once the run is closed.
        """
        keys = list(requests)
        with self._usage_lock:
            shares = self._final_shares
            if self._journal_is_open:
                with self._journal.lock:
                    shares = self._costs.shares(keys)
        return [share for key in set(keys) for share in shares.get(key, ())]

    def timing(self, request: str) -> list[dict[str, Any]]:
        """Return IBM's timing metadata of each job that measured the request with this key."""
        return self._journal.timing(request) if self.is_paid else []

    def history(self, requests: Iterable[str] | None = None) -> dict[str, Any]:
        """Return the device's map and the jobs, of these requests or of all, as JSON values."""
        return self._journal.history(requests)

    # Opening and closing

    def _run_on_this_device(self, folder: Path | None) -> RunSnapshot | None:
        """Return the run in `folder`, if there is one and it is on this runtime's real device."""
        run = RunSnapshot.read_if_begun(folder) if self.is_paid and folder else None
        return run if run and self.backend_name in (run.backend, run.device) else None

    def _claim_journal(self) -> None:
        """Record what identifies a new run, or raise `InputError` if the folder holds another."""
        identity.claim_backend(self._journal, self.backend_name)
        if self._billed_run is not None:
            self._costs.prices = self._billed_run.prices
        if backends.is_real(self._backend):
            identity.claim_address(
                self._journal, Address.from_name(backends.portable(self._backend))
            )
        identity.claim_options(self._journal, self.options, self._simulator)
        default_seed = backends.simulator_seed(self._backend)
        self.run_seed = identity.claim_seed(self._journal, self.seed, default_seed)
        # A call that is refused for differing from a stored task must not lift that task's budget.
        # So where there is one, the settings are stored only when the device is reached.
        if not self.tasks.find():
            self._store_settings()

    def _store_settings(self) -> None:
        """Journal the budget and the options for `qkm resume`, and say if a budget is lifted."""
        earlier_budget = self._journal.fact("max_qpu_seconds")
        if earlier_budget is not None and self._budget is None:
            message = (
                f"This call sets no budget, so the run's earlier limit of {earlier_budget:g} QPU "
                "seconds no longer applies."
            )
            self.events.notice("budget_lifted", message, max_qpu_seconds=earlier_budget)
        self._journal.put_fact("max_qpu_seconds", self._budget and float(self._budget))
        if self.run_dir is not None:
            self._journal.put_fact("engine_options", options_to_dict(self.options))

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
                    self._update_address()
        return self._connection

    def _update_address(self) -> None:
        if backends.is_real(self._backend):
            self.address = self._journal.address()

    def _close_journal(self) -> None:
        """Close the journal, and keep what `usage` and `shares` return from now on."""
        with self._usage_lock, closing(self._journal):
            self._journal_is_open = False
            self._final_usage = self._costs.usage()
            self._final_shares = self._costs.shares()

    def _first_arrays(self, key: str, **arrays: Any) -> Arrays:
        return self.decisions.arrays_once(key, lambda: arrays)

    def _note_retry(self, action: str) -> None:
        # The record is only for plots, so a full disk must not stop the retry.
        with suppress(QkmError):
            self._journal.add_retry(action)
