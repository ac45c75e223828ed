"""Transpile one circuit onto the working part of a device, by the best of several seeds."""

from collections.abc import Iterator, Sequence
from copy import deepcopy

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Gate, Operation
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import PassManager, Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import BasisTranslator, GateDirection
from qiskit.transpiler.passes.layout.vf2_layout import VF2LayoutStopReason
from qiskit.transpiler.preset_passmanagers import generate_unroll_3q

from qkm_runtime.devices.calibration import Calibration, Qubits
from qkm_runtime.devices.expressions import free_arguments
from qkm_runtime.devices.placement import (
    NOISE_INSTRUCTIONS,
    Tile,
    active_qubits,
    narrowed,
    operations,
    rewritten,
)
from qkm_runtime.devices.protocol import Device
from qkm_runtime.errors import InputError

_SEEDS = 8
# A circuit of this many gates is slow to transpile, and gets two seeds at most.
_MANY_GATES = 2000
# On IBM's devices these take only some angles, which an unbound parameter cannot promise.
_FRACTIONAL_GATES = ("rzz", "rx")
_STANDARD_GATES = get_standard_gate_name_mapping()
# The gates without an angle that `_alias_fixed_gates` hides, and the names that it gives them.
_ALIASES = {name: f"qkm_{name}" for name in ("h", "y", "z", "s", "sdg", "t", "tdg", "sxdg")}
_ALIASED_GATES = {alias: _STANDARD_GATES[name] for name, alias in _ALIASES.items()}


def transpile_narrow(
    circuit: QuantumCircuit, device: Device, calibration: Calibration, seeds: int = _SEEDS
) -> tuple[QuantumCircuit, Tile]:
    """Transpile a circuit, and return it on just the qubits that it uses, with those qubits.

    Of up to `seeds` results, the one with the highest calibrated fidelity wins. On a noisy device,
    a circuit that is written in the device's gates keeps them all, since their noise may be the
    point of it.

    Raises:
        InputError: The circuit does not fit the device, or cannot be transpiled for it.
    """
    _check_noise_instructions(circuit, device)
    target = calibration.target
    gates = [op for op, _ in operations(circuit) if op.name not in NOISE_INSTRUCTIONS]
    labelled = [op for op in gates if getattr(op, "label", None) in calibration.noisy_labels]
    keep_gates = device.noisy and bool(labelled or all(op.name in target for op in gates))
    # Idle qubits go, unless their numbers say which qubits of a custom noise model are meant.
    if calibration.couplers or circuit.num_qubits > target.num_qubits:
        circuit = narrowed(circuit, active_qubits(circuit))
    if missing := {op.name: op for op in labelled if op.name not in target}:
        target = _with_labelled_gates(calibration, missing)

    if not calibration.couplers:
        # All qubits meet, so there is no routing, and one seed is as good as another.
        level = 0 if device.noisy else 1
        qubits = range(target.num_qubits)
        return next(_candidates(circuit, target, qubits, level=level, seeds=1, noisy=device.noisy))

    working_target, working_qubits = _working_part(circuit.num_qubits, device, calibration)
    if circuit.size() >= _MANY_GATES:
        seeds = min(seeds, 2)
    candidates = _candidates(
        circuit,
        working_target,
        working_qubits,
        level=2,
        seeds=seeds,
        noisy=device.noisy,
        keep_gates=keep_gates,
    )
    return min(candidates, key=lambda candidate: _cost(candidate, calibration))


def adopt_transpiled(
    circuit: QuantumCircuit, device: Device, calibration: Calibration
) -> QuantumCircuit:
    """Return a circuit that the caller has transpiled, with any noise in a form that can be stored.

    Raises:
        InputError: It holds a noise instruction that the device cannot run.
    """
    _check_noise_instructions(circuit, device)
    return rewritten(circuit, lambda op: _storable_noise(op, calibration.target))


def _working_part(
    n_qubits: int, device: Device, calibration: Calibration
) -> tuple[Target, Sequence[int]]:
    """Return a target of the largest connected patch of working qubits, and those qubits.

    If a circuit of `n_qubits` does not fit there, a simulator offers its dead qubits too.
    """
    working = sorted(max(rx.connected_components(calibration.live_graph), key=len, default=[]))
    fits = len(working) >= n_qubits
    if not fits and not device.simulated:
        raise InputError(
            f"The circuit needs {n_qubits} qubits, and the largest working patch of "
            f"{device.name} has {len(working)}."
        )

    def is_usable(name: str, qubits: Qubits) -> bool:
        if name in _FRACTIONAL_GATES and "sx" in calibration.target:
            return False
        return not fits or not qubits or calibration.works(name, qubits)

    qubits = working if fits else range(calibration.target.num_qubits)
    return calibration.sub_target(qubits, is_usable), qubits


def _cost(
    candidate: tuple[QuantumCircuit, Tile], calibration: Calibration
) -> tuple[float, int, int]:
    """Rank a result by its calibrated loss, then its two-qubit gates, then all of its gates."""
    narrow, tile = candidate
    steps = [(op.name, tuple(tile[q] for q in qubits)) for op, qubits in operations(narrow)]
    loss = sum(calibration.loss(name, qubits) for name, qubits in steps)
    return loss, sum(len(qubits) == 2 for _, qubits in steps), len(steps)


def _candidates(
    circuit: QuantumCircuit,
    target: Target,
    device_qubits: Sequence[int],
    *,
    level: int,
    seeds: int,
    noisy: bool,
    keep_gates: bool = False,
) -> Iterator[tuple[QuantumCircuit, Tile]]:
    """Yield a narrow transpiled circuit and its qubits for each seed.

    It stops early if the circuit fits the couplers with no routing, since seeds then do not matter.
    `device_qubits` has the device's number for each of the target's qubits.
    """
    circuit = _without_symbolic_phases(circuit, target)
    circuit, noise_by_label = _noise_as_barriers(circuit, target)
    use_aliases = noisy and _has_redundant_fixed_gates(target)
    if use_aliases:
        circuit, target = _alias_fixed_gates(circuit, target)
    for seed in range(seeds):
        try:
            passes = generate_preset_pass_manager(
                level,
                target=target,
                seed_transpiler=seed,
                # Noise may have flipped a qubit that no gate has touched.
                qubits_initially_zero=not noise_by_label,
            )
            if level > 1 and "cx" in target and "ecr" in target:
                passes.post_routing = _gate_direction_passes(target)
            if keep_gates:
                passes.init = generate_unroll_3q(target)
                passes.optimization = None
            transpiled = passes.run(circuit)
        except TranspilerError as error:
            raise InputError(f"The circuit cannot be transpiled for the device: {error}") from error
        if noise_by_label:
            transpiled = _restore_noise(transpiled, noise_by_label)
        used = active_qubits(transpiled)
        narrow = narrowed(transpiled, used)
        if use_aliases:
            narrow = rewritten(narrow, _restore_fixed_gate)
        yield narrow, tuple(device_qubits[qubit] for qubit in used)
        if passes.property_set["VF2Layout_stop_reason"] is VF2LayoutStopReason.SOLUTION_FOUND:
            return


def _gate_direction_passes(target: Target) -> PassManager:
    """Return passes that turn each CX to face its coupler.

    Where couplers differ in their gate, Qiskit fails on a CX that runs against an ECR.
    """
    basis = [name for name in target.operation_names if name != "ecr"]
    to_cx = BasisTranslator(SessionEquivalenceLibrary, basis)
    return PassManager([to_cx, GateDirection(target.build_coupling_map())])


def _with_labelled_gates(calibration: Calibration, gates: dict[str, Operation]) -> Target:
    """Return the target with these gates added, since translating one would lose its noise."""
    if calibration.couplers:
        raise InputError(
            f"The noise model acts on the label of a {min(gates)} gate, which is not one of the "
            "backend's own and would lose its label. Transpile the circuit, then label its gates."
        )
    target = deepcopy(calibration.target)
    for name, gate in gates.items():
        target.add_instruction(gate.base_class, name=name)
    return target


def _without_symbolic_phases(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Write each parameterised gate that the target lacks as rotations, up to a global phase.

    Qiskit would add those phases up as symbols, which takes time exponential in their number.
    """

    def as_rotations(operation: Operation) -> QuantumCircuit | None:
        name = operation.name
        if name in target or name in ("rx", "ry", "rz") or name not in _STANDARD_GATES:
            return None
        if not free_arguments(operation):
            return None
        rotations = QuantumCircuit(operation.num_qubits)
        if name == "u":
            theta, phi, lam = operation.params
            rotations.rz(lam, 0)
            rotations.ry(theta, 0)
            rotations.rz(phi, 0)
        elif name == "p":
            rotations.rz(operation.params[0], 0)
        elif operation.definition is not None:
            rotations = _without_symbolic_phases(operation.definition, target)
        return rotations

    result = rewritten(circuit, as_rotations)
    result.global_phase = 0
    return result


def _has_redundant_fixed_gates(target: Target) -> bool:
    """Tell whether a target has H, S, T or the like, beside gates that can write any rotation."""
    return "rz" in target and "sx" in target and any(name in target for name in _ALIASES)


def _alias_fixed_gates(circuit: QuantumCircuit, target: Target) -> tuple[QuantumCircuit, Target]:
    """Rename H, S, T and the like in both, so that the transpiler writes no other gate with them.

    A simulator's target has those when its noise model puts noise on them, so a rotation that was
    written with them would gain noise that it never had. The circuit's own pass through renamed.
    """

    def with_alias(operation: Operation) -> Gate | None:
        if operation.name in _ALIASES and operation.name in target:
            return Gate(_ALIASES[operation.name], 1, [], label=operation.label)
        return None

    renamed = Target(
        num_qubits=target.num_qubits, dt=target.dt, qubit_properties=target.qubit_properties
    )
    for name, placements in target.items():
        if name in _ALIASES:
            operation = Gate(_ALIASES[name], 1, [])
        else:
            operation = target.operation_from_name(name)
        properties = None if None in placements else dict(placements)
        renamed.add_instruction(operation, properties, name=_ALIASES.get(name, name))
    return rewritten(circuit, with_alias), renamed


def _restore_fixed_gate(operation: Operation) -> Operation | None:
    if operation.name not in _ALIASED_GATES:
        return None
    return _ALIASED_GATES[operation.name].base_class(label=operation.label)


def _check_noise_instructions(circuit: QuantumCircuit, device: Device) -> None:
    """Raise `InputError` if the circuit holds one of Aer's errors that the device cannot run."""
    names = {operation.name for operation, _ in operations(circuit)}
    if not device.simulated and names & {*NOISE_INSTRUCTIONS, "roerror"}:
        raise InputError(
            "The circuit holds a noise instruction, such as a pauli_error or a Kraus channel, "
            f"which only a simulator can run. Remove it for {device.name}, or use 'aer' or a fake "
            "backend. Nothing was submitted."
        )
    if "roerror" in names:
        raise InputError(
            "Aer does not run a ReadoutError that is appended to a circuit. Add it to a "
            "NoiseModel, and use AerSimulator(noise_model=...) as the backend."
        )


def _storable_noise(operation: Operation, target: Target) -> Operation | None:
    """Return one of Aer's errors as Kraus operators, which QPY can store, or None to leave it."""
    # Aer's stabilizer methods run a Pauli error, but not its Kraus operators.
    takes_kraus = "kraus" in target or "quantum_channel" not in target
    if operation.name == "quantum_channel" and takes_kraus:
        return operation.definition.data[0].operation
    return None


def _noise_as_barriers(
    circuit: QuantumCircuit, target: Target
) -> tuple[QuantumCircuit, dict[str, Operation]]:
    """Return the circuit with a labelled barrier for each noise instruction, and those by label.

    The transpiler would refuse the noise itself. A barrier follows its qubits, and keeps gates from
    being merged across it.
    """
    noise_by_label: dict[str, Operation] = {}

    def as_barrier(operation: Operation) -> Barrier | None:
        if operation.name not in NOISE_INSTRUCTIONS:
            return None
        label = f"qkm_noise_{len(noise_by_label)}"
        noise_by_label[label] = _storable_noise(operation, target) or operation
        return Barrier(operation.num_qubits, label=label)

    return rewritten(circuit, as_barrier), noise_by_label


def _restore_noise(circuit: QuantumCircuit, noise_by_label: dict[str, Operation]) -> QuantumCircuit:
    return rewritten(
        circuit, lambda op: noise_by_label.get(op.label) if op.name == "barrier" else None
    )
