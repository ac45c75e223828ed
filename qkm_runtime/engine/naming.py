"""Name the work that is journalled and cached, and derive seeds from those names.

A name is a hash of all that determines a result. Stored runs depend on its exact value.

    circuit = its gates, bits and angle expressions
    rows    = circuit, angles, groups, shots              (one PUB, or a batch of them)
    request = circuit, angles, tiles, shots, salt         (what is sent, and paid for)

The *salt* tells apart requests of equal content, each of which must get shots of its own. A
request's *key* is what the journal stores its counts under: its name, with a suffix in the rare
case that other work has that name. `Runtime.request` makes both, and adds a shortened repetition
delay to the salt. Its two callers supply the rest:

- A fit (`runs.meter`) salts each request with the start's seed, and the number of requests that the
  start has made. A 1:2 request's key is also journalled with its design, under that number. So a
  resume finds the key by its position, even if it would now have designed another request.
- A Sampler (`sampling`) names each PUB by its rows, its options, and how many equal PUBs came
  before it. New PUBs are gathered into a batch, which is named likewise, and the journal records
  where in it each PUB is. The batch's name stands for the angles and tiles, and the salt is empty.
  So a resume goes from a PUB's name to its batch, and from that to the request.

A name finds stored work, but does not prove that it is the same work. `LayoutStore` compares a
circuit with the stored one. Angles are rounded to seven decimals before they are hashed, so that
another machine finds the same names, and `Occurrences` compares them where that is too coarse.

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

_DESCRIBED_ATTRIBUTES = (
    "name",
    "label",
    "ctrl_state",
    "unit",
    "modifiers",
    "base_op",
    "condition",
    "target",
    "params",
)


def circuit_name(circuit: QuantumCircuit, *, exact: bool = False) -> str:
    """Return a circuit's name. Its matrices are rounded as angles are, unless `exact` is set."""
    return digest(_describe(circuit, circuit, exact))


def rows_name(circuit: str, angles: Floats, groups: Ints, shots: int) -> str:
    """Return the name of some rows of angles for the circuit that has the name `circuit`."""
    return digest(circuit, rounded(angles), groups, shots)


def request_name(circuit: str, content: str | tuple[Floats, Ints], shots: int, salt: object) -> str:
    """Return a request's name.

    Args:
        circuit: The circuit's name.
        content: The rows of angles and each row's tile, or the name of a batch that has them.
        shots: The shots for each row.
        salt: Any JSON value that tells equal requests in one run apart.
    """
    if isinstance(content, str):
        return digest(circuit, content, shots, salt)
    angles, tiles = content
    return digest(circuit, rounded(angles), tiles, shots, salt)


def noise_name(description: object) -> str:
    """Return the name of a noise's description, rounded since machines differ in last digits."""

    def as_json(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return [value.real, value.imag] if isinstance(value, complex) else str(value)

    text = json.dumps(description, default=as_json)
    # Adding 0.0 turns −0.0 into 0.0.
    return digest(json.loads(text, parse_float=lambda number: round(float(number), 12) + 0.0))


def seed_from_name(name: str) -> int:
    """Return the random seed that follows from a name."""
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
    def reserve(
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
    """Describe a circuit, or anything in one, as JSON values that every process agrees on."""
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
        variables = [_describe(variable.var, circuit, exact) for variable in expr.iter_vars(value)]
        return [repr(value), variables]
    return str(value)


def _describe_steps(circuit: QuantumCircuit, exact: bool) -> Iterator[object]:
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    yield circuit.num_qubits, [len(register) for register in circuit.cregs]
    for step in circuit.data:
        if step.is_standard_gate():
            operation: object = (step.name, step.label, [str(value) for value in step.params])
        else:
            operation = _describe(step.operation, circuit, exact)
        yield operation, [index[bit] for bit in step.qubits], [index[bit] for bit in step.clbits]


def _describe_operation(operation: Operation, circuit: QuantumCircuit, exact: bool) -> object:
    attributes = {name: getattr(operation, name, None) for name in _DESCRIBED_ATTRIBUTES}
    if hasattr(operation, "cases_specifier"):
        attributes["cases"] = [values for values, _ in operation.cases_specifier()]
    # Under a control, a phase is no longer global.
    base_definition = getattr(attributes["base_op"], "definition", None)
    if phase := getattr(base_definition, "global_phase", 0):
        attributes["phase"] = phase
    # A standard gate's name says all, and a wide one is slow to expand. So does a unitary's matrix,
    # whose expansion changes with its last digits.
    operation_class = getattr(operation, "base_class", type(operation))
    is_standard = ".standard_gates." in operation_class.__module__
    is_rounded_unitary = operation_class is UnitaryGate and not exact
    if not (is_standard or is_rounded_unitary):
        attributes["definition"] = getattr(operation, "definition", None)
        if attributes["definition"] is not None:
            # Unnamed sub-circuits are numbered in the order that the process made them.
            attributes["name"] = type(operation).__name__
        elif hasattr(operation, "to_dict"):
            attributes["content"] = {k: v for k, v in operation.to_dict().items() if k != "id"}
    return {name: _describe(value, circuit, exact) for name, value in attributes.items()}
