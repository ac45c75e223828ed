"""The engine's public face: samples any measured circuit, within a journal and a budget."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qkm_runtime.devices.backends import Backend
from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.lifting import check_circuit, lift, measures
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.adapting import with_states_as_angles, with_the_runs_names
from qkm_runtime.engine.sampling.batches import Order
from qkm_runtime.engine.sampling.legacy import has_misleading_name, sample_as_given
from qkm_runtime.engine.sampling.samples import Samples, as_groups, as_rows
from qkm_runtime.engine.sampling.sampling import Sampling
from qkm_runtime.engine.sampling.setup import Setup
from qkm_runtime.errors import InputError
from qkm_runtime.utils.checks import check_integer


class Engine:
    """Runs circuits on one backend, packing concurrent requests into shared jobs.

    Use it in `async with`.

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

    def __init__(
        self,
        backend: Backend = "aer",
        *,
        run_dir: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        max_qpu_seconds: float | None = None,
        options: EngineOptions | None = None,
    ) -> None:
        self.runtime = Runtime(backend, run_dir, seed, max_qpu_seconds, options)

    async def __aenter__(self) -> Self:
        self._sampling = Sampling(await self.runtime.__aenter__())
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        await self.runtime.__aexit__(kind, error, trace)

    @property
    def run_dir(self) -> Path | None:
        return self.runtime.run_dir

    @property
    def usage(self) -> dict[str, Any]:
        """The run's `jobs`, `executions` and `qpu_seconds`, and whether those are `billed`."""
        return asdict(self.runtime.usage())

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
        self.runtime.require_open()
        check_integer("shots", shots, 1)
        check_circuit(circuit)
        if not measures(circuit):
            raise InputError(
                "The circuit measures nothing. Add measurements, as with measure_all()."
            )
        rows, shots = as_rows(parameter_rows, circuit), int(shots)
        grouping, parts = as_groups(groups, len(rows)), lift(circuit, rows)
        as_given = self.runtime.conventions.samples_as_given and len(parts) == 1
        if as_given and not has_misleading_name(circuit):
            given = Canonical.of(circuit, exact=True)
            return Samples(await sample_as_given(self.runtime, given, rows, grouping, shots))
        orders = [Order(p.template, p.angles, p.fixed, grouping[p.rows], shots) for p in parts]
        orders, setup = with_the_runs_names(self.runtime, orders), Setup.of(self.runtime)
        orders = await with_states_as_angles(self.runtime, orders, setup)
        found = await self._sampling.measure(orders, setup, [])
        placed = [(part.rows, each.counts) for part, each in zip(parts, found, strict=True)]
        return Samples(Counts.gather(len(rows), placed))
