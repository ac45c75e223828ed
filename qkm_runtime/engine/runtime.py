"""An engine's working parts, wired together. `Engine` is their public face."""

import itertools
import os
import secrets
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Self

import anyio
from anyio.abc import TaskGroup, TaskStatus

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime._checks import check_integer, check_number
from qkm_runtime.devices import backends
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import active_qubits
from qkm_runtime.devices.protocol import BilledDevice, Device
from qkm_runtime.engine import billing, identity
from qkm_runtime.engine.database import Database
from qkm_runtime.engine.dispatcher import Dispatcher
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs import JobRunner
from qkm_runtime.engine.journal import Journal
from qkm_runtime.engine.layout import Layout, Profile, guess_fidelity
from qkm_runtime.engine.layouts import Layouts
from qkm_runtime.engine.options import EngineOptions, storable
from qkm_runtime.engine.packing import all_jobs
from qkm_runtime.engine.remote_jobs import RemoteJobRunner
from qkm_runtime.engine.retries import Calls
from qkm_runtime.engine.structure import Canonical, digest, rounded
from qkm_runtime.engine.work import Request, alternating
from qkm_runtime.errors import InputError, QkmError

# Ctrl-C must not wait on the network for long.
_HURRIED_EXIT_SECONDS = 3
_CONNECT_TRIES = 8


@dataclass(frozen=True, eq=False)
class Prepared:
    """A circuit that is ready to sample. Its `profile` is fixed for the run, unlike its layout."""

    key: str
    layout: Layout
    profile: Profile


@dataclass(frozen=True)
class Forecast:
    jobs: int
    executions: int
    qpu_seconds: float


@dataclass(frozen=True)
class _Connection:
    device: Device
    layouts: Layouts
    runner: JobRunner
    dispatcher: Dispatcher


class Runtime:
    journal: Journal

    def __init__(
        self,
        backend: backends.Backend,
        *,
        run_dir: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        max_qpu_seconds: float | None = None,
        options: EngineOptions | None = None,
        forecast_only: bool = False,
    ) -> None:
        self.backend_name = backends.backend_name(backend)
        self.real = backends.is_real(backend)
        self.options = EngineOptions() if options is None else options
        self.seed = seed
        self._check(run_dir, max_qpu_seconds)
        self.run_dir = None if run_dir is None else Path(run_dir).expanduser().absolute()
        self.events = Events(self.options.on_event)
        self.is_open = False
        self._backend = backend
        self._budget = max_qpu_seconds
        self._forecast_only = forecast_only
        self._calls = Calls(self.options, self.events, self._note_retry, simulated=not self.real)
        self._connection: _Connection | None = None
        self._settled = False
        self._final_usage = billing.Usage(0, 0, 0.0, billed=False)

    async def __aenter__(self) -> Self:
        if self.is_open:
            raise QkmError("This engine is already open. Share it inside one `async with`.")
        self._simulator = None
        if not self.real:
            self._simulator = backends.simulated_device(self._backend, self.options.noise_scale)
        elif self.run_dir is None and not self._forecast_only:
            self.run_dir = identity.fresh_run_dir(self.backend_name)
            self.announce_run_dir()
        self.journal = Journal(Database(self.run_dir, writer=True))
        async with AsyncExitStack() as undo:
            undo.callback(self.journal.close)
            self._claim_journal()
            self._host = await anyio.create_task_group().__aenter__()
            undo.push_async_callback(self._host.__aexit__, None, None, None)
            self._tasks: TaskGroup = await self._host.start(_host_tasks)
            undo.pop_all()
        self._connection = None
        self._connecting = anyio.Lock()
        self._occurrences: dict[str, set[int]] = defaultdict(set)
        self._serial = itertools.count()
        self.is_open = True
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.is_open = False
        self._tasks.cancel_scope.cancel()
        try:
            # The caller's error is kept from the task group, which would wrap it in a group.
            await self._host.__aexit__(None, None, None)
        finally:
            try:
                await self._disconnect(error)
                self._final_usage = billing.usage(self.journal)
            finally:
                self.journal.close()

    def require_open(self) -> None:
        if not self.is_open:
            raise QkmError("The engine is not open. Use it inside `async with Engine(...)`.")

    def usage(self) -> billing.Usage:
        return billing.usage(self.journal) if self.is_open else self._final_usage

    def announce_run_dir(self) -> None:
        message = f"The run's journal is in {self.run_dir}"
        self.events.notice("run_dir", message, path=str(self.run_dir))

    async def settle(self) -> None:
        """Close the session and read the bills, once no more jobs will come."""
        if self._connection is not None and not self._settled:
            await self._connection.runner.finish()
            self._settled = True

    @contextmanager
    def occurrence(self, name: str) -> Iterator[int]:
        """Which time this is that `name` is asked for: the same work asked for again is new work.

        A call that fails gives its number back, so that repeating it picks up its paid jobs.
        """
        taken = self._occurrences[name]
        number = next(n for n in itertools.count() if n not in taken)
        taken.add(number)
        try:
            yield number
        except BaseException:
            taken.remove(number)
            raise

    async def device(self) -> Device:
        return (await self._connect()).device

    async def likely_fidelity(self, n_qubits: int, cx_gates: int, rows: int, shots: int) -> float:
        """A guess for a circuit that is not built yet. Raises if that circuit could not run."""
        device = await self.device()
        calibration = await self._calibration(device)
        _check_runnable(device, calibration, n_qubits, 2 * cx_gates, rows, shots)
        return guess_fidelity(cx_gates, calibration) if device.noisy else 1.0

    async def prepare(self, circuit: Canonical, rows: int, shots: int) -> Prepared:
        connection = await self._connect()
        device, given = connection.device, circuit.circuit
        with connection.dispatcher.holding():
            calibration = await self._calibration(device)
            width = len(active_qubits(given))
            _check_runnable(device, calibration, width, given.size(), rows, shots)
            layout = await connection.layouts.get(given, circuit.key, calibration)
        size = (layout.circuit.num_qubits, layout.circuit.size())
        device.check_cost(*size, rows, shots, dynamic=layout.dynamic)
        profile = self.journal.remember(f"profile:{circuit.key}", lambda: asdict(layout.profile))
        return Prepared(circuit.key, layout, Profile(**profile))

    def request(
        self, prepared: Prepared, rows: Floats, lanes: Ints, shots: int, place: object
    ) -> tuple[Request, Ints]:
        """The request, and the caller's row for each of its rows."""
        key = digest(prepared.key, rounded(rows), lanes, shots, place)
        # A journal in memory keeps no counts, so an equal request there is billed apart.
        name = key if self.run_dir else f"{key}-{next(self._serial)}"
        order = alternating(lanes)
        request = Request(name, prepared.layout, rows[order], lanes[order], shots, int(key, 16))
        return request, order

    async def forecast(self, request: Request) -> Forecast:
        """What the part of a request that is not yet paid for would cost, sent alone."""
        dispatcher = (await self._connect()).dispatcher
        limits = dispatcher.limits()
        jobs = list(all_jobs(dispatcher.unmeasured(request), limits))
        executions = sum(limits.executions_of(piece) for job in jobs for piece in job)
        return Forecast(len(jobs), executions, sum(map(limits.seconds_of, jobs)))

    async def measure(self, request: Request, order: Ints) -> Counts:
        self._settled = False
        counts = await (await self._connect()).dispatcher.collect(request)
        return Counts.gather(len(order), [(order, counts)])

    def _check(self, run_dir: object, max_qpu_seconds: object) -> None:
        if not isinstance(self.options, EngineOptions):
            raise InputError(f"Engine options must be an EngineOptions; got {self.options!r}.")
        if not isinstance(run_dir, str | os.PathLike | None):
            raise InputError(f"run_dir must be a path or None; got {run_dir!r}.")
        if self.seed is not None:
            check_integer("seed", self.seed, 0)
        if max_qpu_seconds is not None:
            check_number("max_qpu_seconds", max_qpu_seconds, 0)
        if (self.real or self.backend_name == backends.IDEAL) and self.options.noise_scale != 1:
            raise InputError(
                f"noise_scale scales a fake backend's errors, and {self.backend_name} is not one."
            )

    def _claim_journal(self) -> None:
        noise = None
        # A name says which noise it is, and keeps saying so when its snapshot is updated.
        if self.run_dir and self._simulator and not backends.is_named(self.backend_name):
            noise = self._simulator.noise.key if self._simulator.noise else None
        identity.claim(self.journal, self.backend_name, noise, self.options)
        if not self.journal.tasks():
            self._store_terms()
        given = None if self.seed is None else int(self.seed)
        stored = self.journal.remember(
            "seed", lambda: secrets.randbits(63) if given is None else given
        )
        if given not in (None, stored):
            raise identity.mismatch(self.journal, {"seed": stored}, {"seed": given})
        self.run_seed: int = stored

    def _note_retry(self, what: str) -> None:
        with suppress(QkmError):
            self.journal.add_retry(what)

    def _store_terms(self) -> None:
        """For `qkm resume`. A call that is refused must not lift the budget of the run there."""
        self.journal.put_fact("max_qpu_seconds", self._budget and float(self._budget))
        if self.run_dir is not None:
            self.journal.put_fact("engine_options", storable(self.options))

    async def _connect(self) -> _Connection:
        """Left until it is needed, so that a finished run opens with no network."""
        self.require_open()
        if self._connection is None:
            async with self._connecting:
                self._connection = self._connection or await self._build_connection()
        return self._connection

    async def _build_connection(self) -> _Connection:
        self._store_terms()
        parts = (self.journal, self._calls, self.events, self._budget)
        device: Device
        if self._simulator is not None:
            device = self._simulator
            runner = JobRunner(device, *parts)
            runner.forget_unfinished()
        else:
            device = remote = await connect(self._backend, self.journal, self._calls, self.options)
            runner = RemoteJobRunner(remote, *parts, self.options)
        self.journal.put_fact("device", device.name)
        calibration = await self._calibration(device)
        self.journal.remember("provenance", lambda: identity.provenance(calibration))
        self.events.emit("device", name=device.name, simulated=device.simulated)
        return _Connection(
            device,
            Layouts(device, self.journal, self.options, self.events),
            runner,
            Dispatcher(device, runner, self.journal, self._calls, self.options, self._tasks),
        )

    async def _calibration(self, device: Device) -> Calibration:
        if device.simulated:
            return device.calibration()
        return await self._calls.patiently("read the calibration", device.calibration, bulk=True)

    async def _disconnect(self, error: BaseException | None) -> None:
        if self._connection is None:
            return
        try:
            try:
                if isinstance(error, Exception | None):
                    with anyio.move_on_after(4 * self.options.call_timeout):
                        await self.settle()
            finally:
                with anyio.move_on_after(_HURRIED_EXIT_SECONDS, shield=True):
                    await self._connection.runner.leave()
        except QkmError:
            if error is None:
                raise
        finally:
            self._connection.device.close()


def _check_runnable(
    device: Device, calibration: Calibration, n_qubits: int, n_gates: int, rows: int, shots: int
) -> None:
    if n_qubits > (available := calibration.target.num_qubits):
        raise InputError(f"The circuit needs {n_qubits} qubits and {device.name} has {available}.")
    device.check_cost(n_qubits, n_gates, rows, shots, dynamic=False)


async def _host_tasks(task_status: TaskStatus[TaskGroup]) -> None:
    """A group in a task of its own, so that cancelling it does not cancel the caller's task.

    After an `asyncio.TaskGroup` has failed, that cancellation would replace the caller's error.
    """
    async with anyio.create_task_group() as tasks:
        task_status.started(tasks)
        await anyio.sleep_forever()


async def connect(
    backend: backends.Backend, journal: Journal, calls: Calls, options: EngineOptions
) -> BilledDevice:
    """A name such as "least-busy" is decided once in a run."""
    if isinstance(backend, str):
        backend = journal.fact("device") or backend
    find = partial(backends.real_device, backend, options.sampler_options, options.call_timeout)
    return await calls.patiently("reach IBM", find, bulk=True, tries=_CONNECT_TRIES)
