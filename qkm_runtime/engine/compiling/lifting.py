"""Taking the angles out of circuits, so that those which differ in nothing else are one circuit."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitError, Parameter, ParameterVector

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.expressions import Expressions, is_free
from qkm_runtime.devices.placement import operations, with_parameters
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.inlining import inlined, is_plain, undefined_until_bound
from qkm_runtime.engine.compiling.transpile import transpile_narrow
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Bools, Floats, Ints

_KEPT_TEMPLATES = 256
# So many circuits are transpiled with their angles in, to see what that saves.
_TRIED_VARIANTS = 4
_templates: dict[object, Canonical] = {}


@dataclass(frozen=True, eq=False)
class Lifted:
    """A template with a parameter for each angle, and its `angles` for some of a caller's rows.

    The angles that are `fixed` were numbers in the caller's circuit. It shares nothing with that.
    """

    template: Canonical
    angles: Floats
    fixed: Bools
    rows: Ints


@dataclass(frozen=True, eq=False)
class Relifted:
    """A new template. Its angle i is the old one's `source[i]`, or `values[i]` where that is −1."""

    template: Canonical
    source: Ints
    values: Floats


def relift(circuit: QuantumCircuit) -> Relifted:
    """For a template's circuit that has been rewritten, and still has its bare parameters."""
    numbers = np.array([parameter.index + 1.0 for parameter in circuit.parameters])
    (part,) = lift(circuit, np.outer([0, 1], numbers))
    at_zero, numbered = part.angles
    return Relifted(part.template, np.rint(numbered - at_zero).astype(np.int64) - 1, at_zero)


def lift(circuit: QuantumCircuit, rows: Floats) -> list[Lifted]:
    """One part, unless a parameter is a delay's length or a state's amplitude: then one for each.

    Args:
        rows: Values for `circuit.parameters`, as (rows, parameters).

    Raises:
        InputError: A row gives some angle no real value, or some delay no valid length.
    """
    columns, parts = list(circuit.parameters), []
    whole = _bound(circuit, undefined_until_bound(circuit), columns, rows, np.arange(len(rows)))
    flat = ((inlined(each), chosen) for each, chosen in whole)
    for timed, chosen in (p for c, r in flat for p in _bound(c, _in_delays(c), columns, rows, r)):
        outline, slots = _outline(timed)
        angles = _values(slots, columns, rows[chosen])
        for row in chosen[~np.isfinite(angles).all(axis=1)][:1]:
            raise InputError(
                f"Parameter row {row} gives one of the circuit's angles no real value."
            )
        template = _templates.get(outline) or Canonical.of(_template(timed))
        if len(_templates) > _KEPT_TEMPLATES:
            _templates.clear()
        if outline is not None:
            _templates[outline] = template
        parts.append(Lifted(template, angles, ~np.array([*map(is_free, slots)], bool), chosen))
    return parts


def lifting_pays(
    template: Canonical,
    variants: Sequence[tuple[Bools, Floats]],
    n_circuits: int,
    device: Device,
    calibration: Calibration,
) -> bool:
    """Whether `n_circuits` should share the template, of which `variants` has some fixed angles.

    The transpiler merges and cancels gates whose angles it knows. Sharing saves up to all but one
    n-th of the executions, since the circuits then run side by side. It may add that share of
    two-qubit gates, and no more.
    """

    def gates(circuit: Canonical) -> int:
        narrow, _ = transpile_narrow(circuit.circuit, device, calibration, seeds=1)
        return sum(len(qubits) > 1 for _, qubits in operations(narrow))

    if not calibration.couplers or not (shared := gates(template)):
        return True
    tried = variants[:: -(-len(variants) // _TRIED_VARIANTS)]
    return any(shared <= gates(template.bound(*each)) * (2 - 1 / n_circuits) for each in tried)


def check_circuit(circuit: object) -> None:
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"circuit must be a QuantumCircuit; got {type(circuit).__name__}.")
    # Aer aborts the whole process on a variable.
    if circuit.num_vars or circuit.num_stretches:
        raise InputError(
            "The circuit declares classical variables or stretches, which the engine does not "
            "run. Branch on classical bits, and give delays a length."
        )


def measures(circuit: QuantumCircuit) -> bool:
    if any(step.clbits and not step.is_control_flow() for step in reversed(circuit.data)):
        return True
    return any(op.name.startswith("measure") for op, _ in operations(inlined(circuit)))


def _in_delays(circuit: QuantumCircuit) -> set[Parameter]:
    """A device takes no parameter in a delay, and its noise depends on the length."""
    if not (
        circuit.parameters and ("delay" in circuit.count_ops() or circuit.has_control_flow_op())
    ):
        return set()
    lengths = [op.params[0] for op, _ in operations(circuit) if op.name == "delay"]
    return {p for length in lengths if is_free(length) for p in length.parameters}


def _bound(
    circuit: QuantumCircuit, used: set[Parameter], columns: list[Parameter], rows: Floats, of: Ints
) -> Iterator[tuple[QuantumCircuit, Ints]]:
    """A circuit for each value that the `used` parameters have in the rows `of`, and its rows."""
    if not (needed := [i for i, parameter in enumerate(columns) if used and parameter in used]):
        yield circuit, of
        return
    distinct, which = np.unique(rows[of][:, needed], axis=0, return_inverse=True)
    for number, values in enumerate(distinct.tolist()):
        given = {
            columns[i]: int(v) if v.is_integer() else v for i, v in zip(needed, values, strict=True)
        }
        try:
            bound = with_parameters(circuit, given)
            # Qiskit checks a length only when its delay is looked at.
            list(operations(bound))
        except CircuitError as error:
            problem = (
                "A delay cannot last for" if used & _in_delays(circuit) else "A gate cannot take"
            )
            raise InputError(f"{problem} {values}: {error.message}") from error
        yield bound, of[which == number]


def _outline(circuit: QuantumCircuit) -> tuple[object, list[Any]]:
    """All but the angles, if the circuit is of plain gates alone; and the template's angles."""
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    registers = tuple(tuple(map(index.get, register)) for register in circuit.cregs)
    steps: list[object] = [circuit.num_qubits, circuit.num_clbits, registers]
    slots, plain = [], True
    for step in circuit.data:
        if step.is_standard_gate():
            slots += step.params
        else:
            plain &= step.name != "delay" and is_plain(step.operation)
        steps.append((step.name, step.label, *map(index.get, step.qubits + step.clbits)))
    return (tuple(steps), slots) if plain else (None, slots + _unlifted(circuit))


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
    template.global_phase, template.metadata = 0, {}
    for step in circuit.data:
        operation = step.operation
        if step.is_standard_gate() and step.params:
            operation = operation.base_class(*(next(fresh) for _ in step.params), label=step.label)
        template.append(
            operation if step.is_standard_gate() else deepcopy(operation), step.qubits, step.clbits
        )
    return template.assign_parameters(dict(zip(kept, fresh, strict=True)))


def _values(slots: list[Any], columns: list[Parameter], rows: Floats) -> Floats:
    free = [i for i, slot in enumerate(slots) if is_free(slot)]
    angles = np.tile([0.0 if is_free(slot) else float(slot) for slot in slots], (len(rows), 1))
    if free:
        angles[:, free] = Expressions([slots[i] for i in free], columns).values(rows).T
    return angles
