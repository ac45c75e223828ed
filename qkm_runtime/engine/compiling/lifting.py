"""Taking the angles out of circuits, so that those which differ in nothing else are one circuit."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitError, Parameter, ParameterVector

from qkm_runtime.devices.expressions import Expressions, is_free
from qkm_runtime.devices.placement import operations
from qkm_runtime.engine.compiling.inlining import inlined, is_plain
from qkm_runtime.engine.compiling.structure import Canonical, describe_value
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats, Ints

_REMEMBERED = 256


@dataclass(frozen=True, eq=False)
class Lifted:
    """A template with a parameter for each angle, and its `angles` for some of a caller's rows."""

    template: Canonical
    angles: Floats
    rows: Ints


class Lifter:
    """Lifts circuits, and builds each template only once."""

    def __init__(self) -> None:
        self._templates: OrderedDict[object, Canonical] = OrderedDict()

    def lift(self, circuit: QuantumCircuit, rows: Floats, *, pinned: bool = False) -> list[Lifted]:
        """One part, unless a delay's length is a parameter. Then there is one for each length.

        Args:
            rows: Values for `circuit.parameters`, as (rows, parameters).

        Raises:
            InputError: A row gives some angle no real value, or some delay no valid length.
        """
        columns, parts = list(circuit.parameters), []
        for fixed, chosen in _with_delays_bound(inlined(circuit), columns, rows):
            shape, slots = _outline(fixed)
            angles = _values(slots, columns, rows[chosen])
            for row in chosen[~np.isfinite(angles).all(axis=1)][:1]:
                raise InputError(
                    f"Parameter row {row} gives one of the circuit's angles no real value."
                )
            key = (pinned, shape)
            if key not in self._templates:
                self._templates[key] = Canonical(_template(fixed), pinned=pinned)
            self._templates.move_to_end(key)
            parts.append(Lifted(self._templates[key], angles, chosen))
            if len(self._templates) > _REMEMBERED:
                self._templates.popitem(last=False)
        return parts


def measures(circuit: QuantumCircuit) -> bool:
    if any(step.clbits and not step.is_control_flow() for step in reversed(circuit.data)):
        return True
    return any(op.name.startswith("measure") for op, _ in operations(inlined(circuit)))


def _with_delays_bound(
    circuit: QuantumCircuit, columns: list[Parameter], rows: Floats
) -> Iterator[tuple[QuantumCircuit, Ints]]:
    """A device takes no parameter in a delay, and its noise depends on the length."""
    timed = []
    if columns and ("delay" in circuit.count_ops() or circuit.has_control_flow_op()):
        lengths = [op.params[0] for op, _ in operations(circuit) if op.name == "delay"]
        used = {p for length in lengths if is_free(length) for p in length.parameters}
        timed = [i for i, parameter in enumerate(columns) if parameter in used]
    if not timed:
        yield circuit, np.arange(len(rows))
        return
    distinct, which = np.unique(rows[:, timed], axis=0, return_inverse=True)
    for number, values in enumerate(distinct.tolist()):
        given = {
            columns[i]: int(v) if v.is_integer() else v for i, v in zip(timed, values, strict=True)
        }
        try:
            bound = circuit.assign_parameters(given)
            # Qiskit checks a length only when its delay is looked at.
            list(operations(bound))
        except CircuitError as error:
            raise InputError(f"A delay cannot last for {values}: {error.message}") from error
        yield bound, np.flatnonzero(which == number)


def _outline(circuit: QuantumCircuit) -> tuple[object, list[Any]]:
    """All of a circuit but its angles; and those, in the order of the template's parameters."""
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    registers = tuple(tuple(map(index.get, register)) for register in circuit.cregs)
    steps: list[object] = [circuit.num_qubits, circuit.num_clbits, registers]
    slots, nested = [], False
    for step in circuit.data:
        if step.is_standard_gate():
            what: object = (step.name, step.label)
            slots += step.params
        elif step.name != "delay" and is_plain(step.operation):
            what = step.name
        else:
            what, nested = repr(describe_value(step.operation, circuit)), True
        steps.append((what, *map(index.get, step.qubits), *map(index.get, step.clbits)))
    return tuple(steps), slots + (_unlifted(circuit) if nested else [])


def _unlifted(circuit: QuantumCircuit) -> list[Parameter]:
    """The parameters inside branches and other wholes. They stay parameters."""
    rest = circuit.copy_empty_like()
    rest.global_phase = 0
    for step in circuit.data:
        if not step.is_standard_gate():
            rest.append(step, copy=False)
    return list(rest.parameters)


def _template(circuit: QuantumCircuit) -> QuantumCircuit:
    kept = _unlifted(circuit)
    n_slots = sum(len(step.params) for step in circuit.data if step.is_standard_gate())
    angles = ParameterVector("qkm_slot", n_slots + len(kept))
    fresh, template = iter(angles), circuit.copy_empty_like()
    template.global_phase = 0
    for step in circuit.data:
        operation = step.operation
        if step.is_standard_gate() and step.params:
            operation = operation.base_class(*(next(fresh) for _ in step.params), label=step.label)
        template.append(operation, step.qubits, step.clbits)
    return template.assign_parameters(dict(zip(kept, fresh, strict=True)))


def _values(slots: list[Any], columns: list[Parameter], rows: Floats) -> Floats:
    free = [i for i, slot in enumerate(slots) if is_free(slot)]
    angles = np.tile([0.0 if is_free(slot) else float(slot) for slot in slots], (len(rows), 1))
    if free:
        angles[:, free] = Expressions([slots[i] for i in free], columns).values(rows).T
    return angles
