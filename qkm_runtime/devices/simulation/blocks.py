"""Compute the exact outcome probabilities of a small circuit for many rows at once, with NumPy.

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

from qkm_runtime.devices.expressions import Expressions, free_arguments
from qkm_runtime.devices.placement import operations
from qkm_runtime.devices.simulation.template import Step, Template
from qkm_runtime.utils.arrays import Floats, Ints

# I, X, Y and Z are numbered 0 to 3. Each rotation turns the first of these to the other.
_TURNS = {"rx": (2, 3), "ry": (3, 1), "rz": (1, 2), "p": (1, 2), "u1": (1, 2)}
_ZERO_STATE = np.array([[1.0, 0, 0, 1]])
# These give the probabilities of reading 0 and 1, and trace out a qubit that is not read.
_READ = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])
_TRACE = np.array([[1.0, 0, 0, 0]])
_STANDARD = get_standard_gate_name_mapping()
# The states of this many values stay in the processor's cache.
_VALUES_AT_ONCE = 2**16


class NotFusableError(Exception):
    """A gate's angle depends on the row, and the gate is not made of rotations."""


class Blocks:
    """A template on one tile, as a block before, between and after its row-dependent rotations.

    Args:
        template: The circuit.
        steps: Its gates and noise channels on the tile, from `Template.steps`.

    Raises:
        NotFusableError: The template cannot be fused, so Aer must run it.
    """

    def __init__(self, template: Template, steps: Iterable[Step]) -> None:
        fuser = _Fuser(template.circuit.num_qubits)
        self._blocks: list[Floats] = []
        rotation_angles: list[ParameterExpression] = []
        for step, qubits in (part for whole in steps for part in _as_rotations(*whole)):
            if isinstance(step, np.ndarray) or not free_arguments(step):
                fuser.apply(_transfer_matrix(step), qubits)
            else:
                self._blocks.append(fuser.cut_before_rotation(step.name, qubits[0]))
                rotation_angles.append(step.params[0])
        self._blocks.append(fuser.cut_at_measurement(list(template.bit_of)))
        self._rotation_angles = Expressions(rotation_angles, template.angles)
        self.nbytes = sum(block.nbytes for block in self._blocks)

    def probabilities(self, angles: Floats) -> Floats:
        """Return the probabilities as (rows, outcomes), given the angles as (angles, rows)."""
        phases = np.exp(1j * self._rotation_angles.values(angles.T))
        # Nothing before the first rotation depends on the row, so the first block is a state.
        first_state, *later_blocks = self._blocks
        state_size = first_state.size
        rows_at_once = _VALUES_AT_ONCE // state_size
        result = np.empty((angles.shape[1], self._blocks[-1].shape[1]))
        for start in range(0, len(result), rows_at_once):
            rows = slice(start, start + rows_at_once)
            states = np.repeat(first_state, len(result[rows]), axis=0)
            for phase, block in zip(phases[:, rows], later_blocks, strict=True):
                # Viewed as complex numbers, the pairs are turned in place by one product.
                pairs = states[:, state_size // 2 :].view(np.complex128)
                pairs *= phase[:, None]
                states = states @ block
            result[rows] = states
        return result


def count_rotations(template: Template) -> int | None:
    """Return the number of row-dependent rotations, or None if the template cannot be fused."""
    try:
        parts = [part for step in operations(template.circuit) for part, _ in _as_rotations(*step)]
    except NotFusableError:
        return None
    return sum(1 for part in parts if free_arguments(part))


class _Fuser:
    """A block in the making. It has an axis for each qubit of its output, and one for its input."""

    def __init__(self, n_qubits: int) -> None:
        self._shape = (4,) * n_qubits
        self._block: Floats = reduce(_kron, [_ZERO_STATE] * n_qubits).reshape(*self._shape, 1)
        # Runs of one-qubit steps are multiplied while they are still 4 × 4.
        self._pending: dict[int, Floats] = {}

    def apply(self, matrix: Floats, qubits: tuple[int, ...]) -> None:
        """Add a step, given as its Pauli transfer matrix."""
        if len(qubits) == 1:
            earlier = self._pending.get(qubits[0])
            self._pending[qubits[0]] = matrix if earlier is None else matrix @ earlier
            return
        # In Qiskit's matrices the first qubit is the least significant.
        axes = qubits[::-1]
        if not self._pending.keys().isdisjoint(axes):
            matrix = matrix @ reduce(_kron, [self._pending.pop(q, np.eye(4)) for q in axes])
        self._multiply(matrix, axes)

    def cut_before_rotation(self, name: str, qubit: int) -> Floats:
        """Return the block so far, and start the next.

        The second half of the block's output holds the pairs that the rotation turns. The next
        block starts by putting them back in order.
        """
        if qubit in self._pending:
            self._multiply(self._pending.pop(qubit), (qubit,))
        order, undo_order = _rotation_order(len(self._shape), qubit, _TURNS[name])
        block = self._block.reshape(len(order), -1)[order].T
        self._block = undo_order.reshape(*self._shape, -1)
        return block

    def cut_at_measurement(self, measured: list[int]) -> Floats:
        """Return the last block, whose output is the probability of each outcome."""
        unread = [qubit for qubit in range(len(self._shape)) if qubit not in measured]
        axes = [*measured[::-1], *unread]
        reads = [(_TRACE if q in unread else _READ) @ self._pending.get(q, np.eye(4)) for q in axes]
        block = self._block.transpose(*axes, -1).reshape(4 ** len(axes), -1)
        return np.ascontiguousarray((reduce(_kron, reads) @ block).T)

    def _multiply(self, matrix: Floats, axes: tuple[int, ...]) -> None:
        order = [*axes, *(axis for axis in range(self._block.ndim) if axis not in axes)]
        product = matrix @ self._block.transpose(order).reshape(len(matrix), -1)
        self._block = product.reshape(self._block.shape).transpose(np.argsort(order))


def _as_rotations(step: Operation | NDArray[Any], qubits: tuple[int, ...]) -> Iterator[Step]:
    """Yield the step in parts, of which only the rotations in `_TURNS` depend on the row."""
    if isinstance(step, np.ndarray) or step.name in _TURNS or not free_arguments(step):
        yield step, qubits
    elif step.name == "u":
        theta, phi, lam = step.params
        yield from ((gate, qubits) for gate in (RZGate(lam), RYGate(theta), RZGate(phi)))
    elif step.name in _STANDARD and step.definition is not None:
        for part, positions in operations(step.definition):
            yield from _as_rotations(part, tuple(qubits[i] for i in positions))
    else:
        raise NotFusableError(step.name)


@cache
def _rotation_order(n_qubits: int, qubit: int, turn: tuple[int, int]) -> tuple[Ints, Floats]:
    """Return an order of the Pauli strings, and the matrix that undoes it.

    First come the strings that the rotation leaves alone, and then its pairs.
    """
    strings = np.moveaxis(np.arange(4**n_qubits).reshape((4,) * n_qubits), qubit, -1)
    unchanged = [pauli for pauli in range(4) if pauli not in turn]
    order = np.concatenate([strings[..., unchanged].ravel(), strings[..., list(turn)].ravel()])
    return order, np.ascontiguousarray(np.eye(len(order))[:, order])


def _transfer_matrix(step: Operation | NDArray[Any]) -> Floats:
    """Return the Pauli transfer matrix of an operation or a superoperator."""
    if isinstance(step, np.ndarray):
        paulis = _pauli_columns(len(step))
        return np.asarray((paulis.conj().T @ step @ paulis).real)
    if step.name in ("kraus", "unitary"):
        # This is several times faster than through `SuperOp`, and a rough tile has dozens of these.
        return _transfer_matrix(sum(_kron(matrix.conj(), matrix) for matrix in step.params))
    if step.name == "delay":
        return np.eye(4)
    if step.name in _STANDARD and step.base_class is _STANDARD[step.name].base_class:
        return _standard_transfer_matrix(step.name, tuple(map(float, step.params)))
    return _transfer_matrix(SuperOp(step).data)


def _kron(a: NDArray[Any], b: NDArray[Any]) -> Any:
    """Return `np.kron` of two matrices, without the overhead that dwarfs so small a product."""
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)


@lru_cache(maxsize=1024)
def _standard_transfer_matrix(name: str, angles: tuple[float, ...]) -> Floats:
    return _transfer_matrix(SuperOp(_STANDARD[name].base_class(*angles)).data)


@cache
def _pauli_columns(size: int) -> NDArray[np.complex128]:
    """Return the Pauli strings as unit columns, stacked as Qiskit's superoperators expect."""
    matrices = pauli_basis(size.bit_length() // 2).to_matrix(array=True)
    return np.asarray(matrices.transpose(2, 1, 0).reshape(size, size) / size**0.25)
