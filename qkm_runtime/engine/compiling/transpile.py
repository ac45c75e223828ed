"""One circuit onto the working part of a device, by the best of several seeds."""

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.transpiler import PassManager, Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import BasisTranslator, GateDirection

from qkm_runtime.devices.calibration import Calibration, Qubits
from qkm_runtime.devices.placement import Tile, active_qubits, narrowed, operations
from qkm_runtime.errors import InputError

SEEDS = 8
_MANY_GATES = 2000
# These take only some angles, which an unbound parameter cannot promise.
_FRACTIONAL_GATES = ("rzz", "rx")


def transpile_narrow(
    circuit: QuantumCircuit, calibration: Calibration, name: str, *, allow_dead: bool
) -> tuple[QuantumCircuit, Tile]:
    """The device's version of `circuit` on just the qubits that it uses, and those qubits."""
    target = calibration.target
    # Idle qubits go, unless their numbers say which qubits of a user's noise model are meant.
    if calibration.couplers or circuit.num_qubits > target.num_qubits:
        circuit = narrowed(circuit, active_qubits(circuit))
    if not calibration.couplers:
        return _transpile(circuit, target, range(target.num_qubits), level=1, seed=0)

    working = sorted(max(rx.connected_components(calibration.live_graph), key=len, default=[]))
    enough = len(working) >= circuit.num_qubits
    if not enough and not allow_dead:
        raise InputError(
            f"The circuit needs {circuit.num_qubits} qubits, and the largest working patch of "
            f"{name} has {len(working)}."
        )

    def keep(gate: str, qubits: Qubits) -> bool:
        usable = not enough or not qubits or calibration.works(gate, qubits)
        return usable and not (gate in _FRACTIONAL_GATES and "sx" in target)

    def cost(candidate: tuple[QuantumCircuit, Tile]) -> tuple[float, int, int]:
        narrow, tile = candidate
        steps = [(op.name, tuple(tile[q] for q in qubits)) for op, qubits in operations(narrow)]
        loss = sum(calibration.loss(*step) for step in steps)
        return loss, sum(len(qubits) == 2 for _, qubits in steps), len(steps)

    qubits = working if enough else range(target.num_qubits)
    part = calibration.part(qubits, keep)
    seeds = range(SEEDS if circuit.size() < _MANY_GATES else 2)
    return min((_transpile(circuit, part, qubits, level=2, seed=seed) for seed in seeds), key=cost)


def _transpile(
    circuit: QuantumCircuit, target: Target, qubits: list[int] | range, *, level: int, seed: int
) -> tuple[QuantumCircuit, Tile]:
    try:
        passes = generate_preset_pass_manager(level, target=target, seed_transpiler=seed)
        if level > 1 and "cx" in target and "ecr" in target:
            passes.post_routing = _face_the_couplers(target)
        transpiled = passes.run(circuit)
    except TranspilerError as error:
        raise InputError(f"The circuit cannot be transpiled for the device: {error}") from error
    used = active_qubits(transpiled)
    return narrowed(transpiled, used), tuple(qubits[qubit] for qubit in used)


def _face_the_couplers(target: Target) -> PassManager:
    """Where couplers differ in their gate, Qiskit fails on a CX that runs against an ECR."""
    basis = [name for name in target.operation_names if name != "ecr"]
    to_cx = BasisTranslator(SessionEquivalenceLibrary, basis)
    return PassManager([to_cx, GateDirection(target.build_coupling_map())])
