"""The built-in comparators by name, and the circuit that each has for a shape."""

from functools import lru_cache
from importlib import import_module

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector, Qubit

from qkm_runtime.circuits.angles import angle_rows
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.tallies import Tallies, tally
from qkm_runtime.circuits.templates import template
from qkm_runtime.utils.arrays import Floats, Ints

BUILT_IN: dict[str, BuiltIn] = {
    name: import_module(f"qkm_runtime.circuits.{name.replace('-', '_')}").COMPARATOR
    for name in (
        "hadamard",
        "swap",
        "inversion",
        "one-qubit",
    )
}
DEFAULT = "hadamard"


@lru_cache(maxsize=32)
def comparator_for(built_in: BuiltIn, shape: Shape, *, prune: bool = True) -> Comparator:
    if not shape.is_one_pair:
        return _Indexed(shape)
    whole = built_in.build(shape.n_dims)
    return _pruned(whole) if prune else whole


class _Indexed(Comparator):
    """One of the paper's larger circuits. Its outcomes also say which vectors a shot compared."""

    def __init__(self, shape: Shape) -> None:
        self.circuit, self._shape = template(shape), shape

    def angle_rows(self, records: Floats, centroids: Floats) -> Floats:
        return angle_rows(self._shape, records, centroids)

    def tally(self, n_rows: int, rows: Ints, outcomes: Ints, counts: Ints) -> Tallies:
        return tally(self._shape, n_rows, rows, outcomes, counts)


def _pruned(whole: Comparator) -> Comparator:
    """Without the gates from which no path leads to a measurement, or their angles."""
    circuit: QuantumCircuit = whole.circuit.copy_empty_like()
    reaching: set[Qubit] = set()
    kept = []
    for step in reversed(whole.circuit.data):
        if step.clbits or not reaching.isdisjoint(step.qubits):
            reaching |= set(step.qubits)
            kept.append(step)
    for step in reversed(kept):
        circuit.append(step)
    column_of = {parameter: i for i, parameter in enumerate(whole.circuit.parameters)}
    columns = [column_of[parameter] for parameter in circuit.parameters]
    circuit.assign_parameters(ParameterVector("θ", len(columns)), inplace=True)
    return Comparator(
        circuit, lambda x, c: np.asarray(whole.angles(x, c))[:, columns], whole.alike, whole.discard
    )
