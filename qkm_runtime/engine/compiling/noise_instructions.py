"""Aer's noise instructions in a circuit, such as an appended `pauli_error` or `Kraus` channel.

A device's target does not list them, so the transpiler would refuse them. Each one travels through
it as a labelled barrier, which follows its qubits and keeps gates from being merged across it.
"""

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Operation
from qiskit.transpiler import Target

from qkm_runtime.devices.placement import NOISE_INSTRUCTIONS, operations, rewritten
from qkm_runtime.devices.protocol import Device
from qkm_runtime.errors import InputError


def check_noise_instructions(circuit: QuantumCircuit, device: Device) -> None:
    """Raise `InputError` if the circuit holds a noise instruction that the device cannot run."""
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


def hide_noise(
    circuit: QuantumCircuit, target: Target
) -> tuple[QuantumCircuit, dict[str, Operation]]:
    """Return the circuit with a barrier for each noise instruction, and those by their label."""
    channels: dict[str, Operation] = {}
    # Aer's stabilizer methods run a Pauli error, but not its Kraus operators.
    takes_kraus = "kraus" in target or "quantum_channel" not in target

    def as_barrier(operation: Operation) -> Barrier | None:
        if operation.name not in NOISE_INSTRUCTIONS:
            return None
        if operation.name == "quantum_channel" and takes_kraus:
            # Unlike Aer's own instruction, this survives being stored.
            operation = operation.definition.data[0].operation
        label = f"qkm_noise_{len(channels)}"
        channels[label] = operation
        return Barrier(operation.num_qubits, label=label)

    return rewritten(circuit, as_barrier), channels


def restore_noise(circuit: QuantumCircuit, channels: dict[str, Operation]) -> QuantumCircuit:
    """Put back the noise instructions that `hide_noise` took out."""
    if not channels:
        return circuit
    return rewritten(circuit, lambda op: channels.get(op.label) if op.name == "barrier" else None)
