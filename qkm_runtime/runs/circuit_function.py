"""One template for all the circuits that a user's function builds from a record and a centroid.

Each circuit is read as a list of *steps*: standard gates, loaded states, and fixed operations such
as measurements. The *template* has the steps of a sample of the circuits, with a parameter for
every angle. It is transpiled once, and each pair then only supplies its angles.

Two things let a pair need fewer gates than the template has. A rotation that its circuit leaves
out gets the angle 0. And a loaded state always gets the same gates, from `state_preparation`,
whereas Qiskit's synthesis drops some for a basis state or a product state.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import (
    AnnotatedOperation,
    ControlledGate,
    ControlModifier,
    Operation,
    Parameter,
    ParameterVector,
    Reset,
)
from qiskit.circuit.library import (
    Initialize,
    StatePreparation,
    UGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import Statevector
from qiskit.synthesis import OneQubitEulerDecomposer

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.circuits.state_preparation import StateLoader
from qkm_runtime.devices.placement import final_measurements
from qkm_runtime.engine import Canonical, check_circuit, inlined
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats

# The standard gates that do nothing when all their angles are 0.
_ROTATIONS = frozenset(
    {"rx", "ry", "rz", "p", "r", "u", "u1", "u3", "rxx", "ryy", "rzz", "rzx"}
    | {"crx", "cry", "crz", "cp", "cu", "cu1", "cu3", "xx_plus_yy", "xx_minus_yy"}
)
_PLAIN_OPERATIONS = ("measure", "barrier", "reset")
_STATE = "state preparation"
# How Qiskit names the gates that take a state to |0>. Each inversion appends "_dg".
_UNCOMPUTE = "isometry_to_uncompute"
_STANDARD_GATES = get_standard_gate_name_mapping()
_EULER = OneQubitEulerDecomposer("U")
# Limits on the simulation that compares the template with the function's own circuits.
_MAX_CHECKED_QUBITS = 14
_CHECKED_PAIRS = 5


class _Place(NamedTuple):
    """What must agree for two circuits' steps to be the same step of a template.

    Attributes:
        detail: For a loaded state, the values of its controls and whether it is inverted. For a
            fixed operation that its name does not describe, a hash of it.
    """

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...] = ()
    detail: Any = None

    @property
    def wires(self) -> list[int]:
        """Return the qubits' indices, and a negative number for each classical bit."""
        return [*self.qubits, *(-1 - clbit for clbit in self.clbits)]


class _Step(NamedTuple):
    """An operation at its place, with a gate's angles or a state's amplitudes as its `values`."""

    place: _Place
    operation: Operation
    values: Sequence[complex] = ()


def with_template(comparator: Comparator, records: Floats, centroids: Floats) -> Comparator:
    """Return a circuit function's comparator as a template and a function for its angles.

    Args:
        comparator: One that was made from a function.
        records: A sample, with the shape (n_pairs, n_features).
        centroids: The centroid of each pair.

    Raises:
        InputError: The function fails, or its circuits for these pairs differ in structure.
    """
    assert comparator.function is not None
    template = CircuitTemplate(comparator.function, records, centroids, follows_qiskit=False)
    result = comparator.with_circuit(template.circuit, template)
    if template.loads_on_used_qubits and not _reads_as_written(result, records, centroids):
        # The reading depends on more of a state's gate than the state that it makes from |0>.
        template = CircuitTemplate(comparator.function, records, centroids, follows_qiskit=True)
        result = comparator.with_circuit(template.circuit, template)
    return result


class CircuitTemplate:
    """The template of a function's circuits. Calling it gives the angles for rows of pairs.

    Args:
        function: Builds a measured circuit from one record and one centroid.
        records: The sample that the template is made from, with the shape (n_pairs, n_features).
        centroids: The centroid of each pair.
        follows_qiskit: Whether a state that is prepared on qubits in use, or under a control, keeps
            the gates of Qiskit's synthesis.

    Attributes:
        circuit: The template.
        loads_on_used_qubits: Whether any state is prepared on qubits that may not be in |0>.
    """

    def __init__(
        self,
        function: Callable[[Floats, Floats], QuantumCircuit],
        records: Floats,
        centroids: Floats,
        *,
        follows_qiskit: bool,
    ) -> None:
        self._function = function
        self._follows_qiskit = follows_qiskit
        self.loads_on_used_qubits = False
        first = self.build(records[0], centroids[0])
        self._size = (first.num_qubits, first.num_clbits)

        sample = [self._read(*pair) for pair in zip(records, centroids, strict=True)]
        steps = max(sample, key=len)
        for other in sample:
            if _positions_in([step.place for step in steps], other) is None:
                steps = _with_rotations_of(other, steps)
        self._places = [step.place for step in steps]

        values = self._values_by_place(sample, records, centroids)
        self._loaders = {
            position: _loader_for(place, values[position])
            for position, place in enumerate(self._places)
            if place.name == _STATE
        }
        self._n_values = [len(step.values) for step in steps]
        self.circuit = self._build_template(first, steps)

    def __call__(self, records: Floats, centroids: Floats) -> Floats:
        """Return the template's angles for each pair, with the shape (n_pairs, n_parameters).

        Raises:
            InputError: The function fails for a pair, or builds a circuit of another structure.
        """
        circuits = (self._read(*pair) for pair in zip(records, centroids, strict=True))
        columns = [np.zeros((len(records), 0))]
        for position, rows in enumerate(self._values_by_place(circuits, records, centroids)):
            left_out = [0.0] * self._n_values[position]
            table = np.array([left_out if row is None else row for row in rows])
            loader = self._loaders.get(position)
            if loader is not None and not loader.has_phases and table.imag.any():
                row = int(np.argmax(table.imag.any(axis=1)))
                difference = "its amplitudes are complex, where the others' are real"
                raise _structure_error(difference, records[row], centroids[row])
            columns.append(table if loader is None else loader.angles(table))
        return np.hstack(columns)

    def build(self, record: Floats, centroid: Floats) -> QuantumCircuit:
        """Call the user's function, on copies that it may change, and check what it returns."""
        try:
            circuit = self._function(record.copy(), centroid.copy())
        except Exception as error:
            raise InputError(
                f"The comparator's function failed for the record {record} and the centroid "
                f"{centroid}: {error!r}"
            ) from error
        if not isinstance(circuit, QuantumCircuit):
            raise InputError(
                "The comparator's function must return a QuantumCircuit for one record and one "
                f"centroid; got {type(circuit).__name__}."
            )
        check_circuit(circuit)
        if circuit.num_parameters:
            raise InputError(
                f"The comparator's function left the parameter {circuit.parameters[0]} open. Give "
                "every angle a value, or use Comparator(circuit, angles)."
            )
        return circuit

    def _read(self, record: Floats, centroid: Floats) -> list[_Step]:
        """Build a pair's circuit, and return its steps."""
        circuit = self.build(record, centroid)
        if (circuit.num_qubits, circuit.num_clbits) != self._size:
            difference = (
                f"it has {circuit.num_qubits} qubit(s) and {circuit.num_clbits} bit(s), where "
                f"another has {self._size[0]} and {self._size[1]}"
            )
            raise _structure_error(difference, record, centroid)
        reader = _StepReader(self._follows_qiskit)
        reader.read(circuit, range(circuit.num_qubits), range(circuit.num_clbits))
        self.loads_on_used_qubits |= reader.loads_on_used_qubits
        return reader.steps

    def _values_by_place(
        self, circuits: Iterator[list[_Step]] | list[list[_Step]], records: Floats, others: Floats
    ) -> list[list[Any]]:
        """Return each circuit's values for each place, with None for a rotation that it lacks."""
        values: list[list[Any]] = [[None] * len(records) for _ in self._places]
        for row, steps in enumerate(circuits):
            positions = _positions_in(self._places, steps)
            if positions is None:
                difference = _describe_difference(self._places, steps)
                raise _structure_error(difference, records[row], others[row])
            for position, step in zip(positions, steps, strict=True):
                values[position][row] = step.values
        return values

    def _build_template(self, first: QuantumCircuit, steps: list[_Step]) -> QuantumCircuit:
        sizes = [
            self._loaders[position].n_angles if position in self._loaders else len(step.values)
            for position, step in enumerate(steps)
        ]
        parameters = iter(ParameterVector("θ", sum(sizes)))
        template = first.copy_empty_like()
        template.global_phase = 0
        for position, (place, operation, values) in enumerate(steps):
            angles: list[Parameter] = list(islice(parameters, sizes[position]))
            if position in self._loaders:
                gates = self._loaders[position].circuit(angles)
                _, is_inverted = place.detail
                gates = gates.inverse() if is_inverted else gates
                template.compose(gates, place.qubits, inplace=True)
            else:
                lifted = operation.base_class(*angles) if values else operation
                template.append(lifted, place.qubits, place.clbits)
        return template


class _LoadedState(NamedTuple):
    """A state that is loaded on the `targets`, if the `controls` have the `control_values`."""

    state: Initialize | StatePreparation
    targets: tuple[int, ...]
    controls: tuple[int, ...] = ()
    control_values: tuple[int, ...] = ()


class _StepReader:
    """Writes a circuit and its sub-circuits out as `steps`, with their bits as indices."""

    def __init__(self, follows_qiskit: bool) -> None:
        self.steps: list[_Step] = []
        self.loads_on_used_qubits = False
        self._follows_qiskit = follows_qiskit
        self._used: set[int] = set()

    def read(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        """Add the steps of a circuit whose bits have these indices in the outermost one."""
        index = dict(zip(chain(circuit.qubits, circuit.clbits), [*qubits, *clbits], strict=True))
        for instruction in circuit.data:
            place = _Place(
                instruction.name,
                tuple(index[qubit] for qubit in instruction.qubits),
                tuple(index[clbit] for clbit in instruction.clbits),
            )
            operation = instruction.operation
            if not place.wires:
                # A global phase changes no outcome.
                continue
            if instruction.is_standard_gate():
                self._add(place, operation, [float(angle) for angle in instruction.params])
            elif not self._read_states(operation, place.qubits):
                self._read_other(operation, place, circuit)

    def _add(self, place: _Place, operation: Operation, values: Sequence[complex] = ()) -> None:
        self.steps.append(_Step(place, operation, values))
        if place.name != "barrier":
            self._used.update(place.qubits)

    def _read_states(self, operation: Operation, qubits: tuple[int, ...]) -> bool:
        """Add the steps of an operation that only loads states, or return False for another."""
        loaded = _loaded_states(operation, qubits)
        if not loaded:
            return False
        first = loaded[0]
        if isinstance(first.state, Initialize):
            # A needless reset would rule out simulating the circuit exactly.
            for qubit in sorted(self._used.intersection(first.targets)):
                self._add(_Place("reset", (qubit,)), Reset())
        elif len(loaded) > 1 or _is_inverted(first.state) or self._used.intersection(first.targets):
            self.loads_on_used_qubits = True
            if self._follows_qiskit:
                return False
        for state, targets, controls, control_values in loaded:
            detail = (control_values, _is_inverted(state))
            for amplitudes, part in _amplitudes_by_part(state, targets):
                self._add(_Place(_STATE, (*part, *controls), detail=detail), operation, amplitudes)
        return True

    def _read_other(self, operation: Operation, place: _Place, outer: QuantumCircuit) -> None:
        """Add the steps of an operation that is no standard gate, down to the angles inside it."""
        definition = getattr(operation, "definition", None)
        if place.name in _PLAIN_OPERATIONS and definition is None:
            self._add(place, operation)
        elif operation.num_qubits == 1 and definition and hasattr(operation, "__array__"):
            angles = list(_EULER.angles(operation.to_matrix()))
            self._add(place._replace(name="u"), UGate(*angles), angles)
        elif definition is not None:
            self.read(definition, place.qubits, place.clbits)
        else:
            alone = QuantumCircuit(operation.num_qubits, operation.num_clbits)
            alone.append(operation, alone.qubits, alone.clbits)
            if isinstance(operation, AnnotatedOperation):
                gates = transpile(inlined(alone), basis_gates=["u", "cx"], optimization_level=0)
            else:
                gates = inlined(alone)
            if [each.name for each in gates.data] != [place.name]:
                self.read(gates, place.qubits, place.clbits)
            else:
                self._add(place._replace(detail=_hash_of(operation, outer)), operation)


def _hash_of(operation: Operation, outer: QuantumCircuit) -> str:
    """Hash a branch, a delay or the like. A condition names bits of the circuit that it is in."""
    step = next(step for step in outer.data if step.operation == operation)
    alone = outer.copy_empty_like()
    alone.global_phase = 0
    alone.append(step)
    return Canonical.from_circuit(alone).key


def _is_inverted(operation: Operation) -> bool:
    return str(operation.name).count("_dg") % 2 == 1


def _loaded_states(operation: Operation, qubits: tuple[int, ...]) -> list[_LoadedState]:
    """Return the states that an operation loads, under any controls, or none if it does more."""
    if isinstance(operation, Initialize | StatePreparation):
        return [_LoadedState(operation, qubits)]
    if operation.name.startswith(_UNCOMPUTE) and not operation.num_clbits:
        # `gates_to_uncompute` keeps no amplitudes, so they are read off its gates.
        loads = _is_inverted(operation)
        state = Statevector(operation if loads else operation.inverse()).data
        amplitudes = np.real_if_close(state, tol=1e-10)
        return [_LoadedState(StatePreparation(amplitudes, inverse=not loads), qubits)]

    if isinstance(operation, ControlledGate):
        base, control = operation.base_gate, operation
    elif [type(each) for each in getattr(operation, "modifiers", ())] == [ControlModifier]:
        base, control = operation.base_op, operation.modifiers[0]
    else:
        return []
    controls = qubits[: control.num_ctrl_qubits]
    values = tuple((control.ctrl_state >> bit) & 1 for bit in range(len(controls)))
    return [
        _LoadedState(
            inner.state, inner.targets, inner.controls + controls, inner.control_values + values
        )
        for inner in _states_inside(base, qubits[len(controls) :])
    ]


def _states_inside(gate: Operation, qubits: tuple[int, ...]) -> list[_LoadedState]:
    """Return the states of a gate that is one, or that wraps only such, as `to_gate` does."""
    if loaded := _loaded_states(gate, qubits):
        return loaded
    definition = getattr(gate, "definition", None)
    # Under a control, a global phase would be a gate of its own.
    if definition is None or definition.global_phase or gate.name in _STANDARD_GATES:
        return []
    index = dict(zip(definition.qubits, qubits, strict=True))
    parts = [
        _states_inside(step.operation, tuple(index[qubit] for qubit in step.qubits))
        for step in definition.data
    ]
    return list(chain.from_iterable(parts)) if all(parts) else []


def _amplitudes_by_part(
    state: Initialize | StatePreparation, qubits: tuple[int, ...]
) -> list[tuple[Sequence[complex], tuple[int, ...]]]:
    """Return a state's amplitudes and qubits. A label or an integer gives each qubit its own."""
    given = state.params
    if isinstance(given[0], str):
        labels = "".join(given)
    elif len(given) == 1:
        labels = f"{int(given[0].real):0{len(qubits)}b}"
    else:
        return [(given, qubits)]
    return [
        (Statevector.from_label(label).data.tolist(), (qubit,))
        for label, qubit in zip(reversed(labels), qubits, strict=True)
    ]


def _loader_for(place: _Place, amplitudes: list[Sequence[complex]]) -> StateLoader:
    control_values, _ = place.detail
    has_phases = bool(np.imag(amplitudes).any())
    return StateLoader(len(place.qubits) - len(control_values), has_phases, control_values)


def _positions_in(places: list[_Place], steps: list[_Step]) -> list[int] | None:
    """Return where each step lies among the places, or None unless only rotations are left over.

    Steps that share no qubit and no classical bit may come in any order.
    """
    if [step.place for step in steps] == places:
        return list(range(len(steps)))
    waiting: defaultdict[int, deque[int]] = defaultdict(deque)
    for number, step in enumerate(steps):
        for wire in step.place.wires:
            waiting[wire].append(number)

    positions = [-1] * len(steps)
    for position, place in enumerate(places):
        first_in_line = {waiting[wire][0] if waiting[wire] else -1 for wire in place.wires}
        number = min(first_in_line, default=-1)
        if len(first_in_line) == 1 and number >= 0 and steps[number].place == place:
            positions[number] = position
            for wire in place.wires:
                waiting[wire].popleft()
        elif place.name not in _ROTATIONS:
            return None
    return None if -1 in positions else positions


def _differences(places: list[_Place], steps: list[_Step]) -> list[tuple[Any, int, int, int, int]]:
    return SequenceMatcher(None, places, [step.place for step in steps], False).get_opcodes()


def _with_rotations_of(other: list[_Step], steps: list[_Step]) -> list[_Step]:
    """Return `steps`, with the rotations added that only `other` has."""
    merged = []
    for kind, start, end, other_start, other_end in _differences([s.place for s in steps], other):
        merged += steps[start:end]
        if kind != "equal":
            merged += [s for s in other[other_start:other_end] if s.place.name in _ROTATIONS]
    return merged


def _describe_difference(places: list[_Place], steps: list[_Step]) -> str:
    """Name the first operation that keeps a circuit from fitting the template."""
    extra: list[_Place] = []
    missing: list[_Place] = []
    for kind, start, end, own_start, own_end in _differences(places, steps):
        if kind != "equal":
            extra += [step.place for step in steps[own_start:own_end]]
            missing += [place for place in places[start:end] if place.name not in _ROTATIONS]
    if not extra and not missing:
        return "its operations are in another order"
    place = (extra or missing)[0]
    verb = "has" if extra else "lacks"
    return f"unlike others, it {verb} this {place.name} on the qubit(s) {list(place.qubits)}"


def _structure_error(difference: str, record: Floats, centroid: Floats) -> InputError:
    return InputError(
        "The comparator's function builds circuits that differ in structure, so they cannot share "
        f"one transpiled circuit. Take the record {record} and the centroid {centroid}: "
        f"{difference}. Only angles and loaded states may depend on the data, and only outside "
        "control flow. Write a gate that depends on a bit as a rotation, such as ry(pi * bit)."
    )


def _reads_as_written(comparator: Comparator, records: Floats, centroids: Floats) -> bool:
    """Simulate a few pairs, and return whether the template is read as their own circuits are."""
    template = comparator.angles
    assert isinstance(template, CircuitTemplate)
    bit_of_qubit = final_measurements(template.circuit)
    if bit_of_qubit is None or template.circuit.num_qubits > _MAX_CHECKED_QUBITS:
        return False
    is_set = (np.arange(2 ** len(bit_of_qubit))[:, None] >> np.arange(len(bit_of_qubit))) & 1
    shares = comparator.outcome_shares(is_set @ (1 << np.array(list(bit_of_qubit.values()))))

    def reading(circuit: QuantumCircuit) -> Floats:
        gates = circuit.copy_empty_like()
        for step in inlined(circuit).data:
            if step.name != "measure":
                gates.append(step)
        return np.asarray(Statevector(gates).probabilities(list(bit_of_qubit)) @ shares)

    for row in np.random.default_rng(0).permutation(len(records))[:_CHECKED_PAIRS]:
        (angles,) = template(records[[row]], centroids[[row]])
        as_written = reading(template.build(records[row], centroids[row]))
        if not np.allclose(as_written, reading(template.circuit.assign_parameters(angles))):
            return False
    return True
