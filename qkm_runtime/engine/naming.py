"""The names under which work is journalled and cached, and the seeds that follow from them.

A name is a hash of all that determines a result. Stored runs depend on its exact value.

    circuit = its gates, bits and angle expressions       (checked against the circuit itself)
    rows    = circuit, angles, groups, shots              (one PUB, or a batch of them)
    request = circuit, angles, tiles, shots, place        (what is sent, and paid for)

The backend, its noise and the run's seed are named once for a whole folder, which refuses others.
"""

import bisect
import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Clbit, Operation
from qiskit.circuit.classical import expr
from qiskit.circuit.library import UnitaryGate

from qkm_runtime.devices.expressions import GateAngles
from qkm_runtime.utils.arrays import Arrays, Floats, Ints
from qkm_runtime.utils.hashing import digest, rounded

CircuitRows = tuple[GateAngles, Floats]
"""A circuit's gate angles, and parameter rows for it with the shape (rows, parameters)."""

_DESCRIBING = ("name", "label", "ctrl_state", "unit", "modifiers", "base_op", "condition", "target")


def circuit_name(circuit: QuantumCircuit, *, exact: bool = False) -> str:
    """Matrices are rounded as angles are, unless the name is `exact`."""
    return digest(_describe(circuit, circuit, exact))


def rows_name(circuit: str, angles: Floats, groups: Ints, shots: int) -> str:
    return digest(circuit, rounded(angles), groups, shots)


def request_name(
    circuit: str, content: str | tuple[Floats, Ints], shots: int, place: object
) -> str:
    """`content` is the angles and their tiles, or the name of a batch that stands for them."""
    parts = [content] if isinstance(content, str) else [rounded(content[0]), content[1]]
    return digest(circuit, *parts, shots, place)


def noise_name(description: object) -> str:
    """Of a noise model's `description`, whose last digits may differ between machines."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return [value.real, value.imag] if isinstance(value, complex) else str(value)

    text = json.dumps(description, default=plain)
    return digest(json.loads(text, parse_float=lambda number: round(float(number), 12) + 0.0))


def seed_of(name: str) -> int:
    return int(name[:32], 16)


class Occurrences:
    """The count of how often each name has been asked for, since repeated work is new work.

    It also confirms that a name stands for the caller's rows. Names hash rounded parameter values,
    so where a circuit magnifies its parameters, the first rows under each name are journalled and
    later ones are compared with them.

    Args:
        remember: Called as `remember(key, rows=rows)`. It journals the arrays unless the key has
            some already, and returns those that the key has.
    """

    def __init__(self, remember: Callable[..., Arrays] | None = None) -> None:
        self._remember = remember
        self._next_number: dict[str, Iterator[int]] = defaultdict(itertools.count)
        # The numbers that were given back or passed over, in ascending order.
        self._unused: dict[str, list[int]] = defaultdict(list)

    def take(self, name: str, rows: CircuitRows | None = None) -> int:
        """Take the name's lowest unused number that does not belong to other `rows`."""
        unused = self._unused.get(name, [])
        for number in unused:
            if self._claim(f"{name}/{number}", rows):
                unused.remove(number)
                return number
        while True:
            number = next(self._next_number[name])
            if self._claim(f"{name}/{number}", rows):
                return number
            self._unused[name].append(number)

    @contextmanager
    def of(
        self, names: Sequence[str], rows: Sequence[CircuitRows | None] | None = None
    ) -> Iterator[list[int]]:
        """Take a number for each name, given the `rows` that each name was made from.

        A block that fails gives its numbers back, so that repeating it picks up its paid jobs.
        """
        numbers = list(map(self.take, names, rows or [None] * len(names)))
        try:
            yield numbers
        except BaseException:
            for name, number in zip(names, numbers, strict=True):
                bisect.insort(self._unused[name], number)
            raise

    def confirm(self, name: str, rows: CircuitRows) -> str:
        """Return `name`, or one that follows from it if it belongs to other `rows`."""
        while not self._claim(name, rows):
            name = digest(name)
        return name

    def _claim(self, name: str, rows: CircuitRows | None) -> bool:
        """Reserve a name for these rows, and tell whether it is theirs."""
        if rows is None or self._remember is None:
            return True
        gate_angles, values = rows
        if not gate_angles.magnifies_rounding:
            return True
        first_values = self._remember(f"rows:{name}", rows=values)["rows"]
        return gate_angles.agree(first_values, values)


def _describe(value: object, circuit: QuantumCircuit, exact: bool) -> object:
    """A circuit, or anything in one, as JSON values that are the same in every process."""
    if isinstance(value, QuantumCircuit):
        return list(_describe_steps(value, exact))
    if isinstance(value, Operation):
        return _describe_operation(value, circuit, exact)
    if isinstance(value, np.ndarray):
        return digest(value if exact or value.dtype.kind not in "fc" else rounded(value))
    if isinstance(value, Clbit):
        return circuit.find_bit(value).index
    if isinstance(value, ClassicalRegister | list | tuple):
        return [_describe(item, circuit, exact) for item in value]
    if isinstance(value, expr.Expr):
        return [repr(value), [_describe(v.var, circuit, exact) for v in expr.iter_vars(value)]]
    return str(value)


def _describe_steps(circuit: QuantumCircuit, exact: bool) -> Iterator[object]:
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    yield circuit.num_qubits, [len(register) for register in circuit.cregs]
    for step in circuit.data:
        if step.is_standard_gate():
            what: object = (step.name, step.label, [str(value) for value in step.params])
        else:
            what = _describe(step.operation, circuit, exact)
        yield what, [index[bit] for bit in step.qubits], [index[bit] for bit in step.clbits]


def _describe_operation(operation: Operation, circuit: QuantumCircuit, exact: bool) -> object:
    facts = {name: getattr(operation, name, None) for name in (*_DESCRIBING, "params")}
    if hasattr(operation, "cases_specifier"):
        facts["cases"] = [values for values, _ in operation.cases_specifier()]
    # Under a control, a phase is no longer global.
    if phase := getattr(getattr(facts["base_op"], "definition", None), "global_phase", 0):
        facts["phase"] = phase
    # A standard gate's name says all, and a wide one is slow to expand. So does a unitary's matrix,
    # whose expansion changes with its last digits.
    kind = getattr(operation, "base_class", type(operation))
    if ".standard_gates." not in kind.__module__ and (exact or kind is not UnitaryGate):
        facts["definition"] = getattr(operation, "definition", None)
        if facts["definition"] is not None:
            # Unnamed sub-circuits are numbered in the order that the process made them.
            facts["name"] = type(operation).__name__
        elif hasattr(operation, "to_dict"):
            facts["content"] = {k: v for k, v in operation.to_dict().items() if k != "id"}
    return {name: _describe(value, circuit, exact) for name, value in facts.items()}
