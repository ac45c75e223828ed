"""From tiled rows to the wide circuits that IBM runs, and from its bits back to rows."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import BitArray, DataBin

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
    """The Sampler's PUBs and their one shot count. A PUB that wants more repeats its rows."""
    shots = math.gcd(*(pub.shots for pub in pubs))
    made = []
    for pub in _stacked(pubs):
        circuit, rows = _wide_circuit(pub, calibration.target.num_qubits), _wide_rows(pub)
        _check(circuit, rows, calibration)
        made.append((circuit, np.repeat(rows, pub.shots // shots, axis=0)))
    return made, shots


def _stacked(pubs: Sequence[Pub]) -> Iterator[Pub]:
    stacks: dict[int, list[Pub]] = defaultdict(list)
    for position, pub in enumerate(pubs):
        stacks[position if pub.stack is None else pub.stack].append(pub)
    for parts in stacks.values():
        rows, tiles = np.vstack([p.rows for p in parts]), np.hstack([p.tile_of_row for p in parts])
        yield replace(parts[0], rows=rows, tile_of_row=tiles)


def _wide_circuit(pub: Pub, n_qubits: int) -> QuantumCircuit:
    used = np.unique(pub.tile_of_row)
    width = pub.circuit.num_parameters
    angles = ParameterVector("a", width * len(used))
    wide = QuantumCircuit(n_qubits)
    for i, tile in enumerate(used):
        registers = [
            ClassicalRegister(len(register), f"t{tile}_{j}")
            for j, register in enumerate(pub.circuit.cregs)
        ]
        wide.add_register(*registers)
        copy = pub.circuit.assign_parameters(angles[i * width : (i + 1) * width])
        bits = [bit for register in registers for bit in register]
        wide.compose(copy, pub.tiles[tile], bits, inplace=True)
    return wide


def _wide_rows(pub: Pub) -> Floats:
    """A tile with fewer rows than the others idles on zeros, and those shots are dropped."""
    used, column = np.unique(pub.tile_of_row, return_inverse=True)
    slot = pass_numbers(pub.tile_of_row)
    depth, width = slot.max() + 1, pub.rows.shape[1]
    rows = np.zeros((depth, len(used), width))
    rows[slot, column] = pub.rows
    return rows.reshape(depth, len(used) * width)


def _check(circuit: QuantumCircuit, rows: Floats, calibration: Calibration) -> None:
    """The client checks none of this, and the service only after the queue."""
    if not np.isfinite(rows).all():
        raise InvalidJobError("A circuit's angles are not all finite. Nothing was submitted.")
    for name, qubits in {(op.name, qubits) for op, qubits in operations(circuit)}:
        if not calibration.target.instruction_supported(name, qubits):
            raise InvalidJobError(
                f"The device no longer runs {name} on qubits {qubits}. Nothing was submitted; "
                "resume the run to place the circuit again."
            )


def counts_by_piece(
    results: Sequence[DataBin], contents: Sequence[tuple[int, Ints]]
) -> list[Counts]:
    """Takes stacked PUBs apart again. `contents` has each piece's stack and its rows' tiles."""
    stacks: dict[int, list[int]] = defaultdict(list)
    for position, (stack, _) in enumerate(contents):
        stacks[stack].append(position)
    found: dict[int, Counts] = {}
    for data, positions in zip(results, stacks.values(), strict=True):
        tiles = [contents[position][1] for position in positions]
        stretch, sizes = counts_by_row(data, np.hstack(tiles)).stretch, list(map(len, tiles))
        found |= dict(
            zip(positions, map(stretch, accumulate(sizes, initial=0), sizes), strict=True)
        )
    return [found[position] for position in range(len(contents))]


def counts_by_row(data: DataBin, tile_of_row: Ints) -> Counts:
    depth = pass_numbers(tile_of_row).max() + 1
    parts = []
    for tile in np.unique(tile_of_row):
        n_registers = sum(name.startswith(f"t{tile}_") for name in data)
        bits = BitArray.concatenate_bits([data[f"t{tile}_{j}"] for j in range(n_registers)])
        rows = np.flatnonzero(tile_of_row == tile)
        shots = bits.array.reshape(depth, -1, bits.array.shape[-1])[: len(rows)]
        parts.append((rows, Counts.from_shots(shots, bits.num_bits)))
    return Counts.gather(len(tile_of_row), parts)
