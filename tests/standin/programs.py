"""The executor program that a job carries: decoded, measured, hashed and run."""

import hashlib
import math

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import ParamsModel, QuantumProgramResultModel
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from samplomatic.quantum_program import SamplexItem

from .simulation import sample_registers


class Program:
    def __init__(self, params):
        self._model = ParamsModel.model_validate(params)
        program, _ = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"].decoder(self._model)
        self._items = program.items
        self.shots = program.shots
        self.rep_delay = params["options"].get("rep_delay")
        self.circuits = [item.circuit for item in self._items]
        self.rows = [_parameter_rows(item) for item in self._items]
        self.sizes = [math.prod(item.shape) for item in self._items]
        self.executions = self.shots * sum(self.sizes)
        self.operations = {pair for circuit in self.circuits for pair in _operations(circuit)}
        self.work = tuple(
            unit
            for circuit, rows in zip(self.circuits, self.rows, strict=True)
            for unit in _work_hashes(circuit, rows)
        )
        self.content = _digest(repr((self.work, self.executions)).encode())
        # Twirling and decoupling are applied by the client; its options only ride along.
        sampler = (program.passthrough_data or {}).get("post_processor", {})
        self.options = sampler.get("options", params["options"])

    def has_finite_angles(self):
        fixed = [
            angle
            for circuit in self.circuits
            for instruction in circuit.data
            for angle in instruction.params
            if isinstance(angle, float)
        ]
        return all(np.isfinite(angles).all() for angles in (fixed, *self.rows))

    def run(self, seed, bad_starts=0.0):
        """The body of the results reply."""
        rng = np.random.default_rng(seed)
        data = [
            {"results": _tensors(_run_item(item, self.shots, rng, bad_starts)), "metadata": {}}
            for item in self._items
        ]
        return QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": []},
            passthrough_data=self._model.quantum_program.passthrough_data,
            semantic_role=self._model.quantum_program.semantic_role,
        ).model_dump_json()


def _as_rows(values):
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])


def _parameter_rows(item):
    """The caller's own rows, before any twirling."""
    if not isinstance(item, SamplexItem):
        return _as_rows(item.circuit_arguments)
    if "parameter_values" in item.samplex_arguments:
        return _as_rows(item.samplex_arguments["parameter_values"])
    return np.empty((1, 0))


def _operations(circuit, physical=None):
    """Each (name, physical qubits), also inside control flow."""
    index = dict(zip(circuit.qubits, physical or range(circuit.num_qubits), strict=True))
    for instruction in circuit.data:
        qubits = tuple(index[qubit] for qubit in instruction.qubits)
        if instruction.name != "barrier":
            yield instruction.name, qubits
        if instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from _operations(block, qubits)


def _describe(circuit):
    """What a circuit does, without the names and UUIDs that differ between processes."""
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    return [
        (
            step.name,
            [index[bit] for bit in (*step.qubits, *step.clbits)],
            [_describe_parameter(value) for value in step.params],
        )
        for step in circuit.data
    ]


def _describe_parameter(value):
    if isinstance(value, QuantumCircuit):
        return _describe(value)
    return str(_rounded(value) if isinstance(value, float) else value)


def _rounded(angles):
    """The content seeds the samples, and an angle's last digits differ between processors."""
    return np.round(angles, 7) + 0.0


def _digest(data):
    return hashlib.blake2b(data, digest_size=8).hexdigest()


def _work_hashes(circuit, rows):
    prefix = _digest(repr(_describe(circuit)).encode()).encode()
    return [_digest(prefix + row.tobytes()) for row in _rounded(rows)]


def _run_item(item, shots, rng, bad_starts):
    if isinstance(item, SamplexItem):
        item.samplex.finalize()
        outputs = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        values = outputs.pop("parameter_values")
    else:
        outputs, values = {}, item.circuit_arguments
    registers = sample_registers(item.circuit, _as_rows(values), shots, rng, bad_starts)
    for name, bits in registers.items():
        outputs[name] = bits.reshape(*item.shape, *bits.shape[1:])
    return outputs


def _tensors(arrays):
    return {name: CompressedTensorModel.from_numpy(array) for name, array in arrays.items()}
