"""Disjoint, well-calibrated patches of a device that can all run one narrow circuit."""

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

_WIDEST_TILE = 40
_MAX_CANDIDATES = 20_000
_SEARCH_STEPS = 2_000_000
# A patch is used if it loses up to twice what the best one does, within these margins.
_LEAST_MARGIN = 0.06
_MOST_MARGIN = 0.25


def tile_losses(
    circuit: QuantumCircuit, tiles: list[Tile], calibration: Calibration
) -> list[float]:
    """Minus the log of the circuit's fidelity on each tile: infinite where it cannot run."""
    steps = Counter((operation.name, qubits) for operation, qubits in operations(circuit))
    loss = cache(calibration.loss)
    return [
        sum(n * loss(name, tuple(tile[q] for q in qubits)) for (name, qubits), n in steps.items())
        for tile in tiles
    ]


def find_tiles(
    circuit: QuantumCircuit, home: Tile, calibration: Calibration, gap: int
) -> list[Tile]:
    """Places for `circuit`, best first. `home` is the transpiler's own choice."""
    if not calibration.couplers or len(home) > _WIDEST_TILE:
        return [home]
    candidates = sorted({home, *_placements(circuit, calibration)})
    ranked = sorted(zip(tile_losses(circuit, candidates, calibration), candidates, strict=True))
    best = ranked[0][0]
    if math.isinf(best):
        return [home]
    worst = best + min(max(best, _LEAST_MARGIN), _MOST_MARGIN)
    # Dead couplers still join their qubits physically, so they count as nearness.
    neighbours: dict[int, set[int]] = {q: set() for q in range(calibration.target.num_qubits)}
    for a, b in calibration.couplers:
        neighbours[a].add(b)
        neighbours[b].add(a)

    tiles: list[Tile] = []
    taken: set[int] = set()
    for loss, tile in ranked:
        if loss <= worst and taken.isdisjoint(tile):
            tiles.append(tile)
            zone = set(tile)
            for _ in range(gap):
                zone = zone.union(*(neighbours[qubit] for qubit in zone))
            taken |= zone
    return tiles


def can_move(transpiled: QuantumCircuit) -> bool:
    return not transpiled.has_control_flow_op() and len(active_qubits(transpiled)) <= _WIDEST_TILE


def off_its_qubits(transpiled: QuantumCircuit) -> tuple[QuantumCircuit, Tile]:
    """The same gates on just the qubits in use, and those qubits.

    They are numbered by the bit that they are read into, and the gates sorted by them, so that
    circuits which the transpiler put in different places come out alike.
    """
    bit_of = final_measurements(transpiled) or {}
    home = tuple(sorted(active_qubits(transpiled), key=lambda q: bit_of.get(q, math.inf)))
    narrow = narrowed(transpiled, home)
    return dag_to_circuit(circuit_to_dag(narrow)), home


def _placements(circuit: QuantumCircuit, calibration: Calibration) -> list[Tile]:
    shape: rx.PyGraph[int, None] = rx.PyGraph(multigraph=False)
    shape.add_nodes_from(range(circuit.num_qubits))
    shape.add_edges_from_no_data(
        sorted({(q[0], q[1]) for _, q in operations(circuit) if len(q) == 2})
    )
    # Parts that never interact are chained, so that a tile is one patch and the search is small.
    for first, second in pairwise(sorted(map(sorted, rx.connected_components(shape)))):
        shape.add_edge(min(first, key=shape.degree), min(second, key=shape.degree), None)
    mappings = rx.vf2_mapping(
        calibration.live_graph, shape, subgraph=True, induced=False, call_limit=_SEARCH_STEPS
    )
    return [
        tuple(physical for physical, _ in sorted(mapping.items(), key=lambda pair: pair[1]))
        for mapping in islice(mappings, _MAX_CANDIDATES)
    ]
