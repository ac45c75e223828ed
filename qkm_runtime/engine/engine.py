"""The public engine: samples any measured circuit."""

import os
from dataclasses import asdict
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime._checks import check_integer
from qkm_runtime.devices.backends import Backend
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.expressions import Expressions
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.structure import Canonical, digest, rounded
from qkm_runtime.engine.work import deal
from qkm_runtime.errors import InputError


class Samples:
    """The counts of each parameter row, in the order that the rows were given."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts
        self._by_row = np.argsort(counts.rows, kind="stable")
        self._starts = np.searchsorted(counts.rows[self._by_row], np.arange(counts.n_rows + 1))

    def __len__(self) -> int:
        return self._counts.n_rows

    def get_counts(self, row: int = 0) -> dict[str, int]:
        """Shots by bit string, with classical bit 0 on the right and no spaces."""
        row = range(len(self))[row]
        found: dict[str, int] = {}
        for entry in self._by_row[self._starts[row] : self._starts[row + 1]]:
            value = int.from_bytes(self._counts.outcomes[entry].tobytes())
            bits = f"{value:0{self._counts.n_bits}b}"
            found[bits] = found.get(bits, 0) + int(self._counts.counts[entry])
        return dict(sorted(found.items()))


class Engine:
    """Runs circuits on one backend, packing concurrent requests into shared jobs.

    Args:
        backend: "aer", a fake backend's name, an IBM device's name, "least-busy", a `BackendV2`,
            or an open `Session` or `Batch`, which is left open.
        run_dir: The journal's folder. The same calls on the same folder resume. A real device
            always has one.
        seed: Makes simulated counts repeatable.
        max_qpu_seconds: Stop, resumably, before the job that would pass this.
        options: How jobs are run.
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
        self._runtime = Runtime(
            backend, run_dir=run_dir, seed=seed, max_qpu_seconds=max_qpu_seconds, options=options
        )

    async def __aenter__(self) -> Self:
        await self._runtime.__aenter__()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._runtime.__aexit__(kind, error, traceback)

    @property
    def run_dir(self) -> Path | None:
        return self._runtime.run_dir

    @property
    def usage(self) -> dict[str, Any]:
        """The run's `jobs`, `executions` and `qpu_seconds`, and whether those are `billed`."""
        return asdict(self._runtime.usage())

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
            shots: Shots for each row.
            groups: An integer for each row. Rows with the same one run on the same qubits, as
                rows that will be compared should.
        """
        runtime = runtime_of(self)
        check_integer("shots", shots, 1)
        known = Canonical(circuit)
        rows = _as_rows(parameter_rows, circuit.num_parameters)
        grouping = _as_groups(groups, len(rows))
        _check_angles(known.circuit, rows)
        # Counted before any await, so that a request's place does not depend on timing.
        with runtime.occurrence(digest(known.key, rounded(rows), grouping, int(shots))) as repeat:
            prepared = await runtime.prepare(known, len(rows), shots)
            lanes = deal(grouping, prepared.profile.tiles)
            request = runtime.request(prepared, rows, lanes, int(shots), [runtime.run_seed, repeat])
            return Samples(await runtime.measure(*request))


def runtime_of(engine: Engine) -> Runtime:
    """The working parts, for this package's own layers."""
    if not isinstance(engine, Engine):
        raise InputError(f"engine must be an Engine; got {engine!r}.")
    engine._runtime.require_open()
    return engine._runtime


def _as_rows(values: ArrayLike | None, width: int) -> Floats:
    try:
        rows = np.array([[]] if values is None else values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"parameter_rows must be a table of numbers: {error}") from error
    if rows.ndim == 1:
        rows = rows[:, None] if width == 1 else rows[None, :]
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise InputError(
            f"The circuit has {width} parameters, so parameter_rows needs the shape "
            f"(rows, {width}), with at least one row; got {rows.shape}."
        )
    return rows


def _check_angles(circuit: QuantumCircuit, rows: Floats) -> None:
    """Before the rows join a job that other callers share."""
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise InputError(f"Parameter row {row} has {rows[row, column]} in column {column}.")
    for _, row in np.argwhere(~np.isfinite(Expressions(circuit).values(rows)))[:1]:
        raise InputError(f"Parameter row {row} gives one of the circuit's angles no real value.")


def _as_groups(groups: ArrayLike | None, n_rows: int) -> Ints:
    given = np.arange(n_rows) if groups is None else np.asarray(groups)
    if given.shape != (n_rows,) or given.dtype.kind not in "iu":
        raise InputError(f"groups needs one integer for each of the {n_rows} rows.")
    return given.astype(np.int64)
