"""The public `Engine`, which samples any measured circuit within a journal and a budget."""

# Postponed annotations keep the signatures short in `help()`.
from __future__ import annotations

import os
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from qkm_runtime.devices.address import RANDOM_DATA_WARNING
from qkm_runtime.devices.backends import Backend
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import operations
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.inlining import is_custom
from qkm_runtime.engine.compiling.lifting import check_circuit, has_measurement, lift
from qkm_runtime.engine.naming import rows_name
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.inputs import PubRows
from qkm_runtime.engine.sampling.samples import Samples, check_groups, check_parameter_rows
from qkm_runtime.engine.sampling.sampling import Sampling
from qkm_runtime.errors import InputError, QkmWarning
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.checks import check_integer
from qkm_runtime.utils.tiles import assign_tiles


class Engine:
    """An asynchronous runner of circuits on one backend, whose concurrent calls share jobs.

    Use it in `async with`. It samples any circuit that measures, and that declares no classical
    variable or stretch.

    Args:
        backend: "aer", a fake backend's name, an IBM device's name, "least-busy", a `BackendV2`,
            or an open `Session` or `Batch`, which is left open.
        run_dir: The journal's folder. The same calls on the same folder resume. A real device
            always has one.
        seed: A seed that makes simulated counts repeatable.
        max_qpu_seconds: The budget. The run stops, and can resume, before a job would pass it.
        options: How jobs are run.

    Raises:
        InputError: An argument is bad, or on entry, the folder is busy or holds another run.

    Examples:
        >>> import anyio
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.circuit import Parameter
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.ry(Parameter("angle"), 0)
        >>> circuit.measure_all()
        >>> async def main():
        ...     async with Engine("aer", seed=0) as engine:
        ...         return await engine.sample(circuit, [[0.0], [3.141593]], shots=100)
        >>> anyio.run(main).get_counts(1)
        {'1': 100}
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
        """Open the journal. The backend is not reached until it is needed."""
        self._sampling = Sampling(await self.runtime.__aenter__())
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Close the session and the journal."""
        await self.runtime.__aexit__(kind, error, trace)

    @property
    def run_dir(self) -> Path | None:
        """Return the journal's folder, or None if the journal is in memory."""
        return self.runtime.run_dir

    @property
    def usage(self) -> dict[str, Any]:
        """Return the run's `jobs`, `executions` and `qpu_seconds`, and whether it is `billed`."""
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
            circuit: Any circuit that measures. The engine transpiles it and chooses its qubits,
                even if it was transpiled before. Circuits that differ only in their angles share
                one transpilation, and run side by side on the device.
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
        if not has_measurement(circuit):
            raise InputError(
                "The circuit measures nothing. Add measurements, as with measure_all()."
            )
        shots = int(shots)
        rows = check_parameter_rows(parameter_rows, circuit)
        group_of_row = check_groups(groups, len(rows))
        if self.runtime.is_mock:
            message = RANDOM_DATA_WARNING.format(device=self.runtime.backend_name)
            warnings.warn(message, QkmWarning, stacklevel=2)
        parts = lift(circuit, rows)
        in_first_format = self.runtime.conventions.samples_as_given and len(parts) == 1
        if in_first_format and not _has_misleading_name(circuit):
            return Samples(await self._sample_unlifted(circuit, rows, group_of_row, shots))

        pubs = [
            PubRows(
                part.template, part.angles, part.fixed, part.rows, group_of_row[part.rows], shots
            )
            for part in parts
        ]
        results = await self._sampling.measure(pubs, sampler_options=None, request_keys=[])
        counts = [(pub.positions, result.counts) for pub, result in zip(pubs, results, strict=True)]
        return Samples(Counts.gather(len(rows), counts))

    async def _sample_unlifted(
        self, circuit: QuantumCircuit, rows: Floats, groups: Ints, shots: int
    ) -> Counts:
        """Make the request that journal format 1 made, so that its paid counts are found."""
        runtime = self.runtime
        canonical = Canonical.from_circuit(circuit, exact=True)
        content = rows_name(canonical.key, rows, groups, shots)
        with runtime.occurrences.reserve([content]) as (occurrence,):
            prepared = await runtime.prepare(canonical, len(rows), shots)
            tiles = assign_tiles(groups, prepared.profile.tiles)
            place = [runtime.run_seed, occurrence]
            return await runtime.measure(runtime.request(prepared, rows, tiles, shots, place))


def _has_misleading_name(circuit: QuantumCircuit) -> bool:
    """Tell whether a sub-circuit has the name of one of Qiskit's gates.

    Journal format 1 holds the counts of that gate for such a circuit, so they must not be reused.
    """
    reserved_names = {*get_standard_gate_name_mapping(), "permutation"}
    return any(
        operation.name in reserved_names or _has_misleading_name(operation.definition)
        for operation, _ in operations(circuit)
        if is_custom(operation)
    )
