"""Sampling a wide circuit on Aer, one independent part at a time. Its gates are ideal."""

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit_aer import AerSimulator

# These change no ideal outcome, and a barrier would tie all the parts together.
_IDLE = {"barrier", "delay", "id"}


def sample_registers(circuit, rows, shots, rng, bad_starts=0.0):
    """Each classical register's bits, as booleans of shape (rows, shots, register size)."""
    columns = dict(zip(circuit.parameters, rows.T.astype(float), strict=True))
    outcomes = {}
    for part in _measured_parts(circuit):
        binds = {parameter: columns[parameter] for parameter in part.parameters}
        sample = _sample_final_state if _measures_only_at_end(part) else _sample_shot_by_shot
        part = _started_badly(part, bad_starts) if bad_starts else part
        outcomes |= sample(part, binds, (len(rows), shots), rng)
    unwritten = np.zeros((len(rows), shots), dtype=bool)
    return {
        register.name: np.stack([outcomes.get(bit, unwritten) for bit in register], axis=-1)
        for register in circuit.cregs
    }


def _started_badly(part, share):
    flip = [np.sqrt(1 - share) * np.eye(2), np.sqrt(share) * np.eye(2)[::-1]]
    start = part.copy_empty_like()
    for qubit in part.qubits:
        start.append(Instruction("kraus", 1, 0, flip), [qubit])
    return start.compose(part)


def _measured_parts(circuit):
    """Narrow circuits that share no qubit and no classical bit."""
    steps = [step for step in circuit.data if step.name not in _IDLE]
    wires = [*circuit.qubits, *circuit.clbits]
    groups = _connected_groups(wires, steps)
    parts = [QuantumCircuit(group) for group in groups]
    part_of = {wire: part for part, group in zip(parts, groups, strict=True) for wire in group}
    for register in circuit.cregs:
        # Control flow may test a whole register.
        if len({id(part_of[bit]) for bit in register}) == 1:
            part_of[register[0]].add_register(register)
    for step in steps:
        part_of[step.qubits[0]].append(step, copy=False)
    return [part for part in parts if part.num_qubits and part.num_clbits]


def _connected_groups(wires, steps):
    graph = rustworkx.PyGraph(multigraph=False)
    node = dict(zip(wires, graph.add_nodes_from(wires), strict=True))
    for step in steps:
        first, *others = (node[wire] for wire in (*step.qubits, *step.clbits))
        graph.add_edges_from_no_data([(first, other) for other in others])
    groups = sorted(sorted(group) for group in rustworkx.connected_components(graph))
    return [[wires[index] for index in group] for group in groups]


def _measures_only_at_end(part):
    measured = set()
    for step in part.data:
        if step.name == "reset" or step.is_control_flow() or measured.intersection(step.qubits):
            return False
        if step.name == "measure":
            measured.update(step.qubits)
    return True


def _sample_final_state(part, binds, shape, rng):
    """Draw from Aer's exact probabilities, which is far cheaper than parsing its shots."""
    sources = {step.clbits[0]: step.qubits[0] for step in part.data if step.name == "measure"}
    unitary = QuantumCircuit(part.qubits)
    for step in part.data:
        if step.name != "measure":
            unitary.append(step, copy=False)
    unitary.save_probabilities(list(sources.values()))
    # A job has one shot count, so a PUB that wants more shots repeats its rows.
    table = np.column_stack([np.zeros(shape[0]), *binds.values()])
    _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    results = _run(unitary, {key: column[first] for key, column in binds.items()}, shots=1)
    cumulative = np.cumsum([result.data.probabilities for result in results], axis=1)
    cumulative = (cumulative / cumulative[:, -1:])[inverse]
    values = np.array([row.searchsorted(rng.random(shape[1]), side="right") for row in cumulative])
    return _split_bits(values, sources)


def _sample_shot_by_shot(part, binds, shape, rng):
    # With no parameters Aer runs one experiment, which must then supply every row's shots.
    shots = shape[1] if binds else shape[0] * shape[1]
    results = _run(part, binds, shots=shots, memory=True, seed_simulator=int(rng.integers(2**31)))
    values = np.array([[int(shot, 16) for shot in result.data.memory] for result in results])
    return _split_bits(values.reshape(shape), part.clbits)


def _run(circuit, binds, **options):
    method = "density_matrix" if "kraus" in circuit.count_ops() else "statevector"
    simulator = AerSimulator(method=method, max_parallel_threads=1)
    parameter_binds = [{key: column.tolist() for key, column in binds.items()}] if binds else None
    result = simulator.run(circuit, parameter_binds=parameter_binds, **options).result()
    if not result.success:
        raise RuntimeError(result.status)
    return result.results


def _split_bits(values, clbits):
    return {bit: (values & (1 << position)) != 0 for position, bit in enumerate(clbits)}
