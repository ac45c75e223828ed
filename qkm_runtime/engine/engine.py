"""The engine: samples any measured circuit, and keeps the run's journal and budget."""

import itertools
import os
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import anyio
from anyio.abc import TaskGroup, TaskStatus
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qkm_runtime.devices import backends
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling.lifting import Lifter, measures
from qkm_runtime.engine.compiling.structure import Canonical, check_circuit
from qkm_runtime.engine.connection import Connection, Prepared, calibration_now
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.connecting import connect
from qkm_runtime.engine.jobs.context import RunContext
from qkm_runtime.engine.jobs.remote_runner import RemoteJobRunner
from qkm_runtime.engine.jobs.retries import Caller
from qkm_runtime.engine.jobs.runner import JobRunner
from qkm_runtime.engine.journal import identity
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.prices import Prices
from qkm_runtime.engine.journal.usage import Usage, history_of, usage_of
from qkm_runtime.engine.options import EngineOptions, storable
from qkm_runtime.engine.queue.packing import Forecast, forecast_of
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.sampling.samples import Samples, as_groups, as_rows
from qkm_runtime.engine.sampling.sampling import Sampling
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.checks import check_integer, check_number
from qkm_runtime.utils.hashing import digest, rounded
from qkm_runtime.utils.tiles import assign_tiles, pass_by_pass


class Engine:
    """Runs circuits on one backend, packing concurrent requests into shared jobs.

    Use it in `async with`. `sample`, `usage` and `run_dir` are its public interface. The other
    members are the same work in separate steps, for this package's upper layers.

    Args:
        backend: "aer", a fake backend's name, an IBM device's name, "least-busy", a `BackendV2`,
            or an open `Session` or `Batch`, which is left open.
        run_dir: The journal's folder. The same calls on the same folder resume. A real device
            always has one.
        seed: Makes simulated counts repeatable.
        max_qpu_seconds: Stop, resumably, before the job that would pass this.
        options: How jobs are run.

    Raises:
        InputError: An argument is bad, or on entry, the folder is busy or holds another run.
    """

    _journals_real_runs = True

    def __init__(
        self,
        backend: backends.Backend = "aer",
        *,
        run_dir: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        max_qpu_seconds: float | None = None,
        options: EngineOptions | None = None,
    ) -> None:
        self.backend_name = backends.backend_name(backend)
        self.real = backends.is_real(backend)
        self.options = EngineOptions() if options is None else options
        self._check(run_dir, seed, max_qpu_seconds)
        self.seed = None if seed is None else int(seed)
        self.run_dir = None if run_dir is None else Path(run_dir).expanduser().absolute()
        self.events = Events(self.options.on_event)
        self._is_open = False
        self._backend = backend
        self._budget = max_qpu_seconds
        self._final_usage = Usage(0, 0, 0.0, billed=False)

    async def __aenter__(self) -> Self:
        if self._is_open:
            raise QkmError("This engine is already open. Share it inside one `async with`.")
        self._simulator = None
        if not self.real:
            scale, rough = self.options.noise_scale, self.options.noise == "rough"
            self._simulator = backends.simulated_device(self._backend, scale, rough=rough)
        elif self.run_dir is None and self._journals_real_runs:
            self.run_dir = identity.fresh_run_dir(self.backend_name)
            self.announce_run_dir()
        self._journal = Journal(Database(self.run_dir, writer=True))
        self.tasks = self._journal.tasks
        async with AsyncExitStack() as undo:
            undo.callback(self._journal.close)
            self._claim_journal()
            self._host = await anyio.create_task_group().__aenter__()
            undo.push_async_callback(self._host.__aexit__, None, None, None)
            self._workers: TaskGroup = await self._host.start(_host_workers)
            undo.pop_all()
        self._connection: Connection | None = None
        self._connecting = anyio.Lock()
        self._occurrences: dict[str, set[int]] = defaultdict(set)
        self._serial = itertools.count()
        self.lifter, self.sampling = Lifter(), Sampling(self, self._run_seed)
        self._is_open = True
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
                    await self._connection.close(error)
                self._final_usage = usage_of(self._journal)
            finally:
                self._journal.close()

    @property
    def usage(self) -> dict[str, Any]:
        """The run's `jobs`, `executions` and `qpu_seconds`, and whether those are `billed`."""
        return asdict(self.usage_of(None) if self._is_open else self._final_usage)

    async def sample(
        self,
        circuit: QuantumCircuit,
        parameter_rows: ArrayLike | None = None,
        *,
        shots: int = 1024,
        groups: ArrayLike | None = None,
    ) -> Samples:
        """Run `circuit` once for each row of values.

        Args:
            circuit: Any circuit that measures. It is transpiled, and its qubits chosen, here.
            parameter_rows: Shape (rows, parameters), with columns as in `circuit.parameters`.
                A data frame or a dict whose keys name the parameters is taken by name.
            shots: Shots for each row.
            groups: An integer for each row. Rows with the same one run on the same qubits, as
                rows that will be compared should.

        Returns:
            The counts of each row.

        Raises:
            InputError: The circuit or the rows cannot run. Nothing was submitted.
            RunStoppedError: A budget, a quota or an outage stopped the run. It can resume.
        """
        self.require_open()
        check_integer("shots", shots, 1)
        check_circuit(circuit)
        if not measures(circuit):
            raise InputError(
                "The circuit measures nothing. Add measurements, as with measure_all()."
            )
        rows, shots = as_rows(parameter_rows, circuit), int(shots)
        grouping, parts = as_groups(groups, len(rows)), self.lifter.lift(circuit, rows)
        if len(parts) == 1 and self.tasks.begun_in_format_1():
            return Samples(await self._sample_as_given(Canonical(circuit), rows, grouping, shots))
        return Samples(await self.sampling.measure_parts(parts, grouping, shots))

    async def _sample_as_given(
        self, circuit: Canonical, rows: Floats, groups: Ints, shots: int
    ) -> Counts:
        """With its fixed angles left in. A run that release 0.1.0 began has paid for these."""
        with self.occurrence(digest(circuit.key, rounded(rows), groups, shots)) as repeat:
            prepared = await (await self.connect()).prepare(circuit, len(rows), shots)
            tiles = assign_tiles(groups, prepared.profile.tiles)
            return await self.measure(
                self.request(prepared, rows, tiles, shots, [self._run_seed, repeat])
            )

    def require_open(self) -> None:
        if not self._is_open:
            raise QkmError("The engine is not open. Use it inside `async with Engine(...)`.")

    async def connect(self) -> Connection:
        """Reach the device. Left until it is needed, so a finished run opens with no network."""
        self.require_open()
        if self._connection is None:
            async with self._connecting:
                self._connection = self._connection or await self._build_connection()
        return self._connection

    def request(
        self,
        prepared: Prepared,
        rows: Floats,
        tiles: Ints,
        shots: int,
        place: object,
        meaning: str | None = None,
        *,
        stackable: bool = False,
    ) -> Request:
        """Name a piece of work by its content and its `place` in the run, any JSON value.

        A hash of what the rows measure, as `meaning`, stands for their angles and tiles.
        """
        content = [rounded(rows), tiles] if meaning is None else [meaning]
        key = digest(prepared.key, *content, shots, place)
        # A journal in memory keeps no counts, so an equal request there is billed apart.
        name = key if self.run_dir else f"{key}-{next(self._serial)}"
        order = pass_by_pass(tiles)
        placed = (rows[order], tiles[order], shots)
        return Request(name, prepared.layout, *placed, int(key, 16), order, stackable)

    async def forecast(self, *requests: Request) -> Forecast:
        """What the parts of the requests that are not yet paid for would cost, sent together."""
        dispatcher = (await self.connect()).dispatcher
        pieces = [piece for request in requests for piece in dispatcher.unmeasured(request)]
        found = forecast_of(pieces, dispatcher.limits())
        return replace(found, qpu_seconds=self.prices.seconds(found.qpu_seconds, found.jobs))

    async def measure(self, request: Request) -> Counts:
        """The counts in the caller's order of rows, from the journal where it has them."""
        connection = await self.connect()
        connection.settled = False
        counts = await connection.dispatcher.collect(request)
        return Counts.gather(counts.n_rows, [(request.order, counts)])

    @property
    def prices(self) -> Prices:
        """As this run has learnt them from its bills."""
        return self._journal.prices

    def history(self, requests: Iterable[str] | None) -> dict[str, Any]:
        """The device's map, and the jobs of these requests or of all, as plain values for plots."""
        return history_of(self._journal, requests)

    def usage_of(self, requests: Iterable[str] | None) -> Usage:
        """The share of the run's cost that the requests with these keys caused. None is all."""
        return usage_of(self._journal, requests)

    async def remember(self, name: str, decide: Callable[[], Awaitable[Any]]) -> Any:
        """A JSON value that is decided once in a run, so that a resume repeats the decision."""
        if self._journal.fact(name) is None:
            self._journal.put_fact(name, await decide())
        return self._journal.fact(name)

    def hold_to_device(self, name: str) -> None:
        """Say which device "least-busy" stands for, unless the run has one already."""
        self._journal.remember("device", lambda: name)

    def announce_run_dir(self) -> None:
        message = f"The run's journal is in {self.run_dir}"
        self.events.notice("run_dir", message, path=str(self.run_dir))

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

    def _check(self, run_dir: object, seed: object, max_qpu_seconds: object) -> None:
        if not isinstance(self.options, EngineOptions):
            raise InputError(f"Engine options must be an EngineOptions; got {self.options!r}.")
        if not isinstance(run_dir, str | os.PathLike | None):
            raise InputError(f"run_dir must be a path or None; got {run_dir!r}.")
        if seed is not None:
            check_integer("seed", seed, 0)
        if max_qpu_seconds is not None:
            check_number("max_qpu_seconds", max_qpu_seconds, 0)
        asked = {
            "noise_scale": self.options.noise_scale != 1,
            "noise": self.options.noise == "rough",
        }
        for name in filter(asked.get, asked):
            if self.real or self.backend_name == backends.IDEAL:
                raise InputError(
                    f"{name} changes a fake backend's errors, and {self.backend_name} is not one. "
                    "Use one such as fake_kingston."
                )

    def _claim_journal(self) -> None:
        name, noise = self.backend_name, None
        # A name says which noise it is, and keeps saying so when its snapshot is updated.
        if self.run_dir and self._simulator and not backends.is_named(name):
            noise = self._simulator.noise.key if self._simulator.noise else None
        self._run_seed = identity.claim(self._journal, name, noise, self.options, self.seed)
        if not self.tasks.find():
            self._store_settings()

    def _note_retry(self, what: str) -> None:
        with suppress(QkmError):
            self._journal.add_retry(what)

    def _store_settings(self) -> None:
        """For `qkm resume`. A call that is refused must not lift the budget of the run there."""
        self._journal.put_fact("max_qpu_seconds", self._budget and float(self._budget))
        if self.run_dir is not None:
            self._journal.put_fact("engine_options", storable(self.options))

    async def _build_connection(self) -> Connection:
        self._store_settings()
        caller = Caller(self.options, self.events, self._note_retry, simulated=not self.real)
        run = RunContext(self._journal, caller, self.events, self.options)
        device: Device
        if self._simulator is not None:
            device = self._simulator
            runner = JobRunner(device, run, self._budget)
            runner.forget_unfinished()
        else:
            device = remote = await connect(self._backend, run)
            runner = RemoteJobRunner(remote, run, self._budget)
        run.journal.put_fact("device", device.name)
        calibration = await calibration_now(device, run)
        run.journal.remember("provenance", lambda: identity.provenance(calibration))
        before = {"jobs": run.journal.totals.jobs, "qpu_seconds": run.journal.spent()}
        run.events.emit("device", name=device.name, simulated=device.simulated, **before)
        return Connection(device, runner, run, self._workers)


class ForecastingEngine(Engine):
    """An engine for plans. It is sent no work, so it keeps no folder even for a real device."""

    _journals_real_runs = False


async def _host_workers(task_status: TaskStatus[TaskGroup]) -> None:
    """A group in a task of its own, so that cancelling it does not cancel the caller's task.

    After an `asyncio.TaskGroup` has failed, that cancellation would replace the caller's error.
    """
    async with anyio.create_task_group() as workers:
        task_status.started(workers)
        await anyio.sleep_forever()
