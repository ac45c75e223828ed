"""One circuit onto the working part of a device, by the best of several seeds."""

from collections.abc import Iterator, Sequence
from copy import deepcopy

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.transpiler import PassManager, Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import BasisTranslator, GateDirection
from qiskit.transpiler.passes.layout.vf2_layout import VF2LayoutStopReason
from qiskit.transpiler.preset_passmanagers import generate_unroll_3q

from qkm_runtime.devices.calibration import Calibration, Qubits
from qkm_runtime.devices.placement import (
    NOISE_INSTRUCTIONS,
    Tile,
    active_qubits,
    narrowed,
    operations,
)
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling import fixed_gates
from qkm_runtime.engine.compiling.inlining import without_phases
from qkm_runtime.engine.compiling.noise_instructions import (
    check_noise_instructions,
    hide_noise,
    restore_noise,
)
from qkm_runtime.errors import InputError

SEEDS = 8
_MANY_GATES = 2000
# These take only some angles, which an unbound parameter cannot promise.
_FRACTIONAL_GATES = ("rzz", "rx")


def transpile_narrow(
    circuit: QuantumCircuit, device: Device, calibration: Calibration, seeds: int = SEEDS
) -> tuple[QuantumCircuit, Tile]:
    """The device's version of `circuit` on just the qubits that it uses, and those qubits.

    On a noisy device, a circuit of its own gates keeps them all: their noise may be the point.
    """
    check_noise_instructions(circuit, device)
    target = calibration.target
    steps = [op for op, _ in operations(circuit) if op.name not in NOISE_INSTRUCTIONS]
    labelled = [op for op in steps if getattr(op, "label", None) in calibration.noisy_labels]
    whole = device.noisy and bool(labelled or all(op.name in target for op in steps))
    # Idle qubits go, unless their numbers say which qubits of a user's noise model are meant.
    if calibration.couplers or circuit.num_qubits > target.num_qubits:
        circuit = narrowed(circuit, active_qubits(circuit))
    if foreign := {op.name: op for op in labelled if op.name not in target}:
        target = _with_gates(calibration, foreign)
    if not calibration.couplers:
        level, everywhere = int(not device.noisy), range(target.num_qubits)
        return next(_candidates(circuit, target, everywhere, level, 1, noisy=device.noisy))

    working = sorted(max(rx.connected_components(calibration.live_graph), key=len, default=[]))
    enough = len(working) >= circuit.num_qubits
    if not enough and not device.simulated:
        raise InputError(
            f"The circuit needs {circuit.num_qubits} qubits, and the largest working patch of "
            f"{device.name} has {len(working)}."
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
    tried = seeds if circuit.size() < _MANY_GATES else min(seeds, 2)
    found = _candidates(circuit, part, qubits, 2, tried, noisy=device.noisy, whole=whole)
    return min(found, key=cost)


def _with_gates(calibration: Calibration, gates: dict[str, Operation]) -> Target:
    """The target with labelled gates that it lacks, since translating one would lose its noise."""
    if calibration.couplers:
        raise InputError(
            f"The noise model acts on the label of a {min(gates)} gate, which is not one of the "
            "backend's own and would lose its label. Transpile the circuit, then label its gates."
        )
    target = deepcopy(calibration.target)
    for name, gate in gates.items():
        target.add_instruction(gate.base_class, name=name)
    return target


def _candidates(
    circuit: QuantumCircuit,
    target: Target,
    qubits: Sequence[int],
    level: int,
    seeds: int,
    *,
    noisy: bool,
    whole: bool = False,
) -> Iterator[tuple[QuantumCircuit, Tile]]:
    """One for each seed, or just one if the circuit fits the couplers and leaves none to chance."""
    circuit, channels = hide_noise(without_phases(circuit, target), target)
    if hides := noisy and fixed_gates.can_do_without(target):
        circuit, target = fixed_gates.hidden(circuit, target)
    for seed in range(seeds):
        try:
            passes = generate_preset_pass_manager(
                level,
                target=target,
                seed_transpiler=seed,
                # Noise may have flipped a qubit that no gate has touched.
                qubits_initially_zero=not channels,
            )
            if level > 1 and "cx" in target and "ecr" in target:
                passes.post_routing = _face_the_couplers(target)
            if whole:
                passes.init = generate_unroll_3q(target)
                passes.optimization = None
            transpiled = restore_noise(passes.run(circuit), channels)
        except TranspilerError as error:
            raise InputError(f"The circuit cannot be transpiled for the device: {error}") from error
        narrow = narrowed(transpiled, used := active_qubits(transpiled))
        yield fixed_gates.restored(narrow) if hides else narrow, tuple(qubits[q] for q in used)
        if passes.property_set["VF2Layout_stop_reason"] is VF2LayoutStopReason.SOLUTION_FOUND:
            return


def _face_the_couplers(target: Target) -> PassManager:
    """Where couplers differ in their gate, Qiskit fails on a CX that runs against an ECR."""
    basis = [name for name in target.operation_names if name != "ecr"]
    to_cx = BasisTranslator(SessionEquivalenceLibrary, basis)
    return PassManager([to_cx, GateDirection(target.build_coupling_map())])
