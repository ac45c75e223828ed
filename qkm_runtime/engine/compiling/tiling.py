"""Find the tiles of a device: disjoint, well-calibrated patches that can all run one circuit."""

import math
from collections import Counter
from functools import cache
from itertools import islice, pairwise

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.placement import (
    Tile,
    active_qubits,
    final_measurements,
    narrowed,
    operations,
)

_MAX_TILE_QUBITS = 40
_MAX_CANDIDATES = 20_000
_MAX_SEARCH_STEPS = 2_000_000
# A patch may have twice the loss of the best one, with the extra loss held within these bounds.
_MIN_EXTRA_LOSS = 0.06
_MAX_EXTRA_LOSS = 0.25


def tile_losses(
    circuit: QuantumCircuit, tiles: list[Tile], calibration: Calibration
) -> list[float]:
    """Return minus the log of the circuit's fidelity on each tile, or infinity where it fails."""
    steps = Counter((operation.name, qubits) for operation, qubits in operations(circuit))
    loss = cache(calibration.loss)
    return [
        sum(n * loss(name, tuple(tile[q] for q in qubits)) for (name, qubits), n in steps.items())
        for tile in tiles
    ]


def find_tiles(
    circuit: QuantumCircuit, home: Tile, calibration: Calibration, gap: int
) -> list[Tile]:
    """Return disjoint tiles for a circuit, chosen greedily with the best first.

    Args:
        circuit: A transpiled circuit, on only the qubits that it uses.
        home: The qubits that the transpiler chose. They are the answer if there is no better one.
        calibration: The device's calibration.
        gap: The number of idle qubits to leave between tiles.
    """
    if not calibration.couplers or len(home) > _MAX_TILE_QUBITS:
        return [home]
    candidates = sorted({home, *_placements(circuit, calibration)})
    ranked = sorted(zip(tile_losses(circuit, candidates, calibration), candidates, strict=True))
    best_loss, _ = ranked[0]
    if math.isinf(best_loss):
        return [home]
    max_loss = best_loss + min(max(best_loss, _MIN_EXTRA_LOSS), _MAX_EXTRA_LOSS)
    # Dead couplers still join their qubits physically, so they count here too.
    neighbours: dict[int, set[int]] = {q: set() for q in range(calibration.target.num_qubits)}
    for a, b in calibration.couplers:
        neighbours[a].add(b)
        neighbours[b].add(a)

    tiles: list[Tile] = []
    taken: set[int] = set()
    for loss, tile in ranked:
        if loss <= max_loss and taken.isdisjoint(tile):
            tiles.append(tile)
            zone = set(tile)
            for _ in range(gap):
                zone = zone.union(*(neighbours[qubit] for qubit in zone))
            taken |= zone
    return tiles


def can_move(transpiled: QuantumCircuit) -> bool:
    """Tell whether a circuit that the caller transpiled could run on other tiles too."""
    if transpiled.has_control_flow_op():
        return False
    return len(active_qubits(transpiled)) <= _MAX_TILE_QUBITS


def detach_from_device(transpiled: QuantumCircuit) -> tuple[QuantumCircuit, Tile]:
    """Return a transpiled circuit on just the qubits that it uses, and those qubits.

    The qubits are numbered by the bit that they are read into, and the gates are sorted by them,
    so that circuits which the transpiler put in different places come out alike.
    """
    bit_of = final_measurements(transpiled) or {}
    home = tuple(sorted(active_qubits(transpiled), key=lambda qubit: bit_of.get(qubit, math.inf)))
    narrow = narrowed(transpiled, home)
    return dag_to_circuit(circuit_to_dag(narrow)), home


def _placements(circuit: QuantumCircuit, calibration: Calibration) -> list[Tile]:
    """Return the ways to put the circuit's two-qubit gates on working couplers, up to a limit."""
    interactions: rx.PyGraph[int, None] = rx.PyGraph(multigraph=False)
    interactions.add_nodes_from(range(circuit.num_qubits))
    pairs = {(qubits[0], qubits[1]) for _, qubits in operations(circuit) if len(qubits) == 2}
    interactions.add_edges_from_no_data(sorted(pairs))
    # Parts that never interact are chained, so that a tile is one patch and the search is small.
    components = sorted(map(sorted, rx.connected_components(interactions)))
    for first, second in pairwise(components):
        degree = interactions.degree
        interactions.add_edge(min(first, key=degree), min(second, key=degree), None)
    mappings = rx.vf2_mapping(
        calibration.live_graph,
        interactions,
        subgraph=True,
        induced=False,
        call_limit=_MAX_SEARCH_STEPS,
    )
    # Each mapping goes from the device's qubits to the circuit's.
    return [
        tuple(device_qubit for device_qubit, _ in sorted(mapping.items(), key=lambda pair: pair[1]))
        for mapping in islice(mappings, _MAX_CANDIDATES)
    ]
