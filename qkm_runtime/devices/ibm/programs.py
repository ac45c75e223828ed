"""Convert tiled rows into the wide circuits that IBM runs, and its bits back into rows.

A *wide* circuit spans the whole device, and holds a copy of a narrow circuit on each tile in use.
Each copy has its own parameters, and classical registers named `t{tile}_{register}`. One row of
the wide circuit is a *pass*: it runs one narrow row on each of those tiles at once.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import BitArray, DataBin, PrimitiveResult

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.errors import InvalidJobError
from qkm_runtime.devices.placement import operations
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.tiles import pass_numbers


def sampler_pubs(
    pubs: Sequence[Pub], calibration: Calibration
) -> tuple[list[tuple[QuantumCircuit, Floats]], int]:
    """Return the PUBs for IBM's Sampler, and the one shot count that a job may have.

    A PUB that needs a multiple of those shots repeats its rows.
    """
    shots = math.gcd(*(pub.shots for pub in pubs))
    wide_pubs = []
    for pub in _merge_stacks(pubs):
        circuit = _wide_circuit(pub, calibration.target.num_qubits)
        rows = _wide_rows(pub)
        _check_runnable(circuit, rows, calibration)
        wide_pubs.append((circuit, np.repeat(rows, pub.shots // shots, axis=0)))
    return wide_pubs, shots


def counts_by_piece(
    results: Sequence[DataBin], contents: Sequence[tuple[int, Ints]]
) -> list[Counts]:
    """Return the counts of each `Pub` that went into `sampler_pubs`, in their order.

    Args:
        results: The data of each wide PUB.
        contents: The `stack` and the `tile_of_row` of each `Pub`.
    """
    stacks: dict[int, list[int]] = defaultdict(list)
    for position, (stack, _) in enumerate(contents):
        stacks[stack].append(position)
    counts: dict[int, Counts] = {}
    for data, positions in zip(results, stacks.values(), strict=True):
        tiles = [contents[position][1] for position in positions]
        stacked = counts_by_row(data, np.hstack(tiles))
        first_row = 0
        for position, tile_of_row in zip(positions, tiles, strict=True):
            counts[position] = stacked.slice_rows(first_row, len(tile_of_row))
            first_row += len(tile_of_row)
    return [counts[position] for position in range(len(contents))]


def counts_by_row(data: DataBin, tile_of_row: Ints) -> Counts:
    """Return the counts of each narrow row, from the data of one wide PUB."""
    n_passes = pass_numbers(tile_of_row).max() + 1
    parts = []
    for tile in np.unique(tile_of_row):
        n_registers = sum(name.startswith(f"t{tile}_") for name in data)
        bits = BitArray.concatenate_bits([data[f"t{tile}_{j}"] for j in range(n_registers)])
        rows = np.flatnonzero(tile_of_row == tile)
        # This joins a pass's repeats, and drops the passes in which the tile had no row.
        shots = bits.array.reshape(n_passes, -1, bits.array.shape[-1])[: len(rows)]
        parts.append((rows, Counts.from_shots(shots, bits.num_bits)))
    return Counts.gather(len(tile_of_row), parts)


def timing_metadata(result: PrimitiveResult) -> dict[str, Any] | None:
    """Return the timing that came with a job's result as JSON values, or None if there is none.

    `spans` has the start and the stop of each stretch in which the device ran the job.
    `compilation` has, for each wide PUB, what the option `scheduler_timing` asks for, or None.
    """
    chunks = getattr(result.metadata.get("executor"), "chunk_timing", ())
    spans = [(chunk.start.isoformat(), chunk.stop.isoformat()) for chunk in chunks]
    compilation = [pub.metadata.get("compilation") for pub in result]
    return {"spans": spans, "compilation": compilation} if spans or any(compilation) else None


def _merge_stacks(pubs: Sequence[Pub]) -> Iterator[Pub]:
    """Yield one `Pub` for each stack, with the rows of all its members."""
    stacks: dict[int, list[Pub]] = defaultdict(list)
    for position, pub in enumerate(pubs):
        stacks[position if pub.stack is None else pub.stack].append(pub)
    for members in stacks.values():
        rows = np.vstack([member.rows for member in members])
        tile_of_row = np.hstack([member.tile_of_row for member in members])
        yield replace(members[0], rows=rows, tile_of_row=tile_of_row)


def _wide_circuit(pub: Pub, n_qubits: int) -> QuantumCircuit:
    used_tiles = np.unique(pub.tile_of_row)
    n_angles = pub.circuit.num_parameters
    angles = ParameterVector("a", n_angles * len(used_tiles))
    wide = QuantumCircuit(n_qubits)
    for i, tile in enumerate(used_tiles):
        registers = [
            ClassicalRegister(len(register), f"t{tile}_{j}")
            for j, register in enumerate(pub.circuit.cregs)
        ]
        wide.add_register(*registers)
        copy = pub.circuit.assign_parameters(angles[i * n_angles : (i + 1) * n_angles])
        bits = [bit for register in registers for bit in register]
        wide.compose(copy, pub.tiles[tile], bits, inplace=True)
    return wide


def _wide_rows(pub: Pub) -> Floats:
    """Return the wide circuit's values, with the shape (passes, tiles in use × parameters).

    A tile with fewer rows than the others runs on zeros, and those shots are dropped.
    """
    used_tiles, tile_position = np.unique(pub.tile_of_row, return_inverse=True)
    pass_of_row = pass_numbers(pub.tile_of_row)
    n_passes = pass_of_row.max() + 1
    n_angles = pub.rows.shape[1]
    rows = np.zeros((n_passes, len(used_tiles), n_angles))
    rows[pass_of_row, tile_position] = pub.rows
    return rows.reshape(n_passes, len(used_tiles) * n_angles)


def _check_runnable(circuit: QuantumCircuit, rows: Floats, calibration: Calibration) -> None:
    """Refuse what the client would send, and the service would reject only after the queue."""
    if not np.isfinite(rows).all():
        raise InvalidJobError("A circuit's angles are not all finite. Nothing was submitted.")
    for name, qubits in {(op.name, qubits) for op, qubits in operations(circuit)}:
        if not calibration.target.instruction_supported(name, qubits):
            raise InvalidJobError(
                f"The device no longer runs {name} on qubits {qubits}. Nothing was submitted; "
                "resume the run to place the circuit again."
            )
