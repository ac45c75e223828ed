"""Exact outcome probabilities of a narrow circuit, for many rows at once, with NumPy.

The state of n qubits is a real vector: the expected values of the 4^n Pauli strings. A gate or a
noise channel is then a real matrix, its Pauli transfer matrix. All that lies between two rotations
whose angles depend on the row is multiplied into one such matrix, a block. A rotation leaves half
of the vector alone, and turns the other half in pairs, as a phase turns complex numbers.
"""

from collections.abc import Iterable, Iterator
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Operation, ParameterExpression
from qiskit.circuit.library import RYGate, RZGate, get_standard_gate_name_mapping
from qiskit.quantum_info import SuperOp, pauli_basis

from qkm_runtime.devices.expressions import Expressions, is_free
from qkm_runtime.devices.placement import operations
from qkm_runtime.devices.simulation.template import Step, Template
from qkm_runtime.utils.arrays import Floats, Ints

# With I, X, Y, Z as 0 to 3: the Pauli that each rotation turns, and the one that it turns it to.
_TURNS = {"rx": (2, 3), "ry": (3, 1), "rz": (1, 2), "p": (1, 2), "u1": (1, 2)}
_ZERO_STATE = np.array([[1.0, 0, 0, 1]])
_READ = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])
_TRACE = np.array([[1.0, 0, 0, 0]])
_STANDARD = get_standard_gate_name_mapping()
# The states of this many values stay in the processor's cache.
_VALUES_AT_ONCE = 2**16


class NotFusableError(Exception):
    """A gate's angle depends on the row, and the gate is not made of rotations."""


class Blocks:
    """A template on one tile, fused.

    Raises:
        NotFusableError: The template cannot be fused, and is for Aer.
    """

    def __init__(self, template: Template, steps: Iterable[Step]) -> None:
        fuser = _Fuser(template.circuit.num_qubits)
        self._blocks: list[Floats] = []
        turns: list[ParameterExpression] = []
        for step, qubits in (part for whole in steps for part in _as_rotations(*whole)):
            if isinstance(step, np.ndarray) or not any(map(is_free, step.params)):
                fuser.apply(_transfer_matrix(step), qubits)
            else:
                self._blocks.append(fuser.cut_before_rotation(step.name, qubits[0]))
                turns.append(step.params[0])
        self._blocks.append(fuser.cut_at_measurement(list(template.bit_of)))
        self._turns = Expressions(turns, template.angles)
        self.nbytes = sum(block.nbytes for block in self._blocks)

    def probabilities(self, angles: Floats) -> Floats:
        """From the template's angles, (angles, rows), to the shape (rows, outcomes)."""
        phases = np.exp(1j * self._turns.values(angles.T))
        first, *others = self._blocks
        step, half = _VALUES_AT_ONCE // first.size, first.size // 2
        found = np.empty((angles.shape[1], self._blocks[-1].shape[1]))
        for start in range(0, len(found), step):
            rows = slice(start, start + step)
            states = np.repeat(first, len(found[rows]), axis=0)
            for phase, block in zip(phases[:, rows], others, strict=True):
                pairs = states[:, half:].view(np.complex128)
                pairs *= phase[:, None]
                states = states @ block
            found[rows] = states
        return found


def count_rotations(template: Template) -> int | None:
    """The rotations that depend on the row, or None if the template cannot be fused."""
    try:
        parts = [part for step in operations(template.circuit) for part, _ in _as_rotations(*step)]
    except NotFusableError:
        return None
    return sum(any(map(is_free, getattr(part, "params", ()))) for part in parts)


class _Fuser:
    """Multiplies steps into a block, held with an axis for each qubit and a last for its input."""

    def __init__(self, n_qubits: int) -> None:
        self._shape = (4,) * n_qubits
        self._block: Floats = reduce(_kron, [_ZERO_STATE] * n_qubits).reshape(*self._shape, 1)
        # Runs of one-qubit steps are multiplied while they are still 4 × 4.
        self._waiting: dict[int, Floats] = {}

    def apply(self, matrix: Floats, qubits: tuple[int, ...]) -> None:
        if len(qubits) == 1:
            earlier = self._waiting.get(qubits[0])
            self._waiting[qubits[0]] = matrix if earlier is None else matrix @ earlier
            return
        # In Qiskit's matrices the first qubit is the least significant.
        axes = qubits[::-1]
        if not self._waiting.keys().isdisjoint(axes):
            matrix = matrix @ reduce(_kron, [self._waiting.pop(q, np.eye(4)) for q in axes])
        self._multiply(matrix, axes)

    def cut_before_rotation(self, name: str, qubit: int) -> Floats:
        """The block so far, with the pairs that the rotation turns in its output's second half."""
        if qubit in self._waiting:
            self._multiply(self._waiting.pop(qubit), (qubit,))
        order, back = _turned_last(len(self._shape), qubit, _TURNS[name])
        block = self._block.reshape(len(order), -1)[order].T
        self._block = back.reshape(*self._shape, -1)
        return block

    def cut_at_measurement(self, measured: list[int]) -> Floats:
        """The last block, whose output is the chance of each outcome."""
        others = [qubit for qubit in range(len(self._shape)) if qubit not in measured]
        axes = [*measured[::-1], *others]
        reads = [(_TRACE if q in others else _READ) @ self._waiting.get(q, np.eye(4)) for q in axes]
        block = self._block.transpose(*axes, -1).reshape(4 ** len(axes), -1)
        return np.ascontiguousarray((reduce(_kron, reads) @ block).T)

    def _multiply(self, matrix: Floats, axes: tuple[int, ...]) -> None:
        order = [*axes, *(axis for axis in range(self._block.ndim) if axis not in axes)]
        product = matrix @ self._block.transpose(order).reshape(len(matrix), -1)
        self._block = product.reshape(self._block.shape).transpose(np.argsort(order))


def _as_rotations(step: Operation | NDArray[Any], qubits: tuple[int, ...]) -> Iterator[Step]:
    """The step in parts, of which only those in `_TURNS` have an angle that depends on the row."""
    if isinstance(step, np.ndarray) or step.name in _TURNS or not any(map(is_free, step.params)):
        yield step, qubits
    elif step.name == "u":
        theta, phi, lam = step.params
        yield from ((gate, qubits) for gate in (RZGate(lam), RYGate(theta), RZGate(phi)))
    elif step.name in _STANDARD and step.definition is not None:
        for part, inner in operations(step.definition):
            yield from _as_rotations(part, tuple(qubits[i] for i in inner))
    else:
        raise NotFusableError(step.name)


@cache
def _turned_last(n_qubits: int, qubit: int, turn: tuple[int, int]) -> tuple[Ints, Floats]:
    """An order of the Pauli strings, and the matrix that undoes it.

    First come the strings that the rotation keeps, and then its pairs.
    """
    strings = np.moveaxis(np.arange(4**n_qubits).reshape((4,) * n_qubits), qubit, -1)
    kept = [pauli for pauli in range(4) if pauli not in turn]
    order = np.concatenate([strings[..., kept].ravel(), strings[..., list(turn)].ravel()])
    return order, np.ascontiguousarray(np.eye(len(order))[:, order])


def _transfer_matrix(step: Operation | NDArray[Any]) -> Floats:
    if isinstance(step, np.ndarray):
        paulis = _pauli_columns(len(step))
        return np.asarray((paulis.conj().T @ step @ paulis).real)
    if step.name in ("kraus", "unitary"):
        # Several times faster than through `SuperOp`, and a rough tile has dozens of these.
        return _transfer_matrix(sum(_kron(matrix.conj(), matrix) for matrix in step.params))
    if step.name == "delay":
        return np.eye(4)
    if step.name in _STANDARD and step.base_class is _STANDARD[step.name].base_class:
        return _of_standard_gate(step.name, tuple(map(float, step.params)))
    return _transfer_matrix(SuperOp(step).data)


def _kron(a: NDArray[Any], b: NDArray[Any]) -> Any:
    """`np.kron` for matrices, without the overhead that dwarfs so small a product."""
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)


@lru_cache(maxsize=1024)
def _of_standard_gate(name: str, angles: tuple[float, ...]) -> Floats:
    return _transfer_matrix(SuperOp(_STANDARD[name].base_class(*angles)).data)


@cache
def _pauli_columns(size: int) -> NDArray[np.complex128]:
    """The Pauli strings as unit columns, stacked as Qiskit's superoperators expect."""
    matrices = pauli_basis(size.bit_length() // 2).to_matrix(array=True)
    return np.asarray(matrices.transpose(2, 1, 0).reshape(size, size) / size**0.25)
