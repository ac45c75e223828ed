"""The executor program that a job carries: decoded, measured, hashed and run."""

import hashlib
import math
from collections import Counter

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import ParamsModel, QuantumProgramResultModel
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from samplomatic.quantum_program import SamplexItem

from .simulation import sample_registers

# From IBM's guide to job limits. Each circuit also has an `init` on every qubit.
_CONTROL_INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_CONTROL_INSTRUCTIONS |= {"cx": 5, "cz": 5, "ecr": 5, "init": 50}
CHUNK_START = "2026-01-02T03:04:05+00:00"
CHUNK_STOP = "2026-01-02T03:04:07+00:00"


class Program:
    def __init__(self, params):
        self._model = ParamsModel.model_validate(params)
        program, _ = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"].decoder(self._model)
        self._items = program.items
        self.shots = program.shots
        self.rep_delay = params["options"].get("rep_delay")
        self.wants_timing = params["options"].get("scheduler_timing", False)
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

    def control_instructions(self):
        """Those of the busiest qubit, with every row counted."""
        by_qubit = Counter()
        for circuit, size in zip(self.circuits, self.sizes, strict=True):
            for name, qubits in _operations(circuit):
                for qubit in qubits:
                    by_qubit[qubit] += size * _CONTROL_INSTRUCTIONS.get(name, 0)
        return max(by_qubit.values(), default=0) + _CONTROL_INSTRUCTIONS["init"] * sum(self.sizes)

    def run(self, seed, bad_starts=0.0, random=False):
        """The body of the results reply."""
        rng = np.random.default_rng(seed)
        data = [
            {
                "results": _tensors(_run_item(item, self.shots, rng, bad_starts, random)),
                "metadata": {"scheduler_timing": _schedule(item) if self.wants_timing else None},
            }
            for item in self._items
        ]
        parts = [
            {
                "idx_item": index,
                "size": size,
                "permutation": list(range(len(item.shape))),
                "element_range": (0, size, 1),
            }
            for index, (item, size) in enumerate(zip(self._items, self.sizes, strict=True))
        ]
        return QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": [{"start": CHUNK_START, "stop": CHUNK_STOP, "parts": parts}]},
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


def _schedule(item):
    depth = item.circuit.depth()
    return {"timing": f"main,circuit,Qubit 0,0,{depth},play\n", "circuit_duration": depth}


def _run_item(item, shots, rng, bad_starts, random):
    if isinstance(item, SamplexItem):
        item.samplex.finalize()
        outputs = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        values = outputs.pop("parameter_values")
    else:
        outputs, values = {}, item.circuit_arguments
    registers = sample_registers(item.circuit, _as_rows(values), shots, rng, bad_starts)
    for name, bits in registers.items():
        if random:
            bits = rng.random(bits.shape) < 0.5
        outputs[name] = bits.reshape(*item.shape, *bits.shape[1:])
    return outputs


def _tensors(arrays):
    return {name: CompressedTensorModel.from_numpy(array) for name, array in arrays.items()}
