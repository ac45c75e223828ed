"""Take the angles out of circuits, so that those which differ in nothing else are one circuit.

To *lift* a circuit is to give every angle of its standard gates a parameter of its own, whether the
caller wrote a number or an expression there. The result is a *template*, and a table of angles for
it. Circuits with the same template share one transpilation, and run side by side on its tiles.
"""

import math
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
from qkm_runtime.engine.compiling.inlining import inlined, is_basic, undefined_until_bound
from qkm_runtime.engine.compiling.transpile import transpile_narrow
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Bools, Floats, Ints

# Up to this many circuits are transpiled with their angles in, to see what that saves.
_MAX_TRIED_VARIANTS = 4
_MAX_CACHED_TEMPLATES = 256
_templates_by_outline: dict[object, Canonical] = {}


@dataclass(frozen=True, eq=False)
class Lifted:
    """A template, and its angles for some of a caller's rows.

    It shares no object with the caller's circuit, so later edits to that do not reach it.

    Attributes:
        template: The circuit, with a parameter for each angle.
        angles: Shape (rows, the template's parameters).
        fixed: For each of those parameters, whether the caller's circuit had a number there.
        rows: The indices of the caller's rows that this covers.
    """

    template: Canonical
    angles: Floats
    fixed: Bools
    rows: Ints


@dataclass(frozen=True, eq=False)
class Relifted:
    """The template of a rewritten template, and where its angles come from.

    Attributes:
        template: The new template.
        source: For each of its parameters, the old template's parameter, or −1 for a constant.
        values: For each of its parameters, the constant, where it is one.
    """

    template: Canonical
    source: Ints
    values: Floats


def check_circuit(circuit: object) -> None:
    """Raise `InputError` unless this is a circuit of a kind that the engine runs."""
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"circuit must be a QuantumCircuit; got {type(circuit).__name__}.")
    # Aer aborts the whole process on a variable.
    if circuit.num_vars or circuit.num_stretches:
        raise InputError(
            "The circuit declares classical variables or stretches, which the engine does not "
            "run. Branch on classical bits, and give delays a length."
        )


def has_measurement(circuit: QuantumCircuit) -> bool:
    """Tell whether the circuit measures anything, in a branch or a sub-circuit too."""
    if any(step.clbits and not step.is_control_flow() for step in reversed(circuit.data)):
        return True
    return any(op.name.startswith("measure") for op, _ in operations(inlined(circuit)))


def lift(circuit: QuantumCircuit, rows: Floats) -> list[Lifted]:
    """Return the circuit's template, and the angles that each row gives it.

    There is usually one part. Some parameters cannot stay parameters, such as a delay's length or
    a `HamiltonianGate`'s time, and then there is a part for each of their values.

    Args:
        circuit: The caller's circuit.
        rows: Values for `circuit.parameters`, with the shape (rows, parameters).

    Raises:
        InputError: A row gives some angle no real value, or some delay no valid length.
    """
    columns = list(circuit.parameters)
    parts = []
    for flat, indices in _flat_variants(circuit, rows):
        slots = _standard_angles(flat)
        outline = _outline(flat)
        if outline is None:
            slots += _unliftable_parameters(flat)
        angles = _slot_values(slots, columns, rows[indices])
        bad_rows = indices[~np.isfinite(angles).all(axis=1)]
        if len(bad_rows):
            raise InputError(
                f"Parameter row {bad_rows[0]} gives one of the circuit's angles no real value."
            )
        fixed = np.array([not is_free(slot) for slot in slots], dtype=bool)
        parts.append(Lifted(_cached_template(flat, outline), angles, fixed, indices))
    return parts


def relift(circuit: QuantumCircuit) -> Relifted:
    """Lift a template's circuit again, after it was rewritten with its parameters left bare."""
    # In the first row every old parameter is 0, and in the second, parameter i is i + 1. So the
    # difference between the rows' angles says which parameter each new angle came from.
    numbers = np.array([parameter.index + 1.0 for parameter in circuit.parameters])
    (part,) = lift(circuit, np.outer([0, 1], numbers))
    constants, numbered = part.angles
    source = np.rint(numbered - constants).astype(np.int64) - 1
    return Relifted(part.template, source, constants)


def is_worth_lifting(
    template: Canonical,
    variants: Sequence[tuple[Bools, Floats]],
    n_circuits: int,
    device: Device,
    calibration: Calibration,
) -> bool:
    """Tell whether circuits should share a template, and not each keep its fixed angles.

    The transpiler merges and cancels gates whose angles it knows, so a template may need more
    gates. But n circuits that share it run side by side, which saves up to 1 − 1/n of the
    executions. Sharing may add that same share of two-qubit gates, and no more.

    Args:
        template: The shared template.
        variants: For some of the circuits, which angles are fixed, and a row of all the angles.
        n_circuits: How many circuits would share the template.
        device: The device to transpile for.
        calibration: Its calibration.
    """

    def count_gates(circuit: Canonical) -> int:
        narrow, _ = transpile_narrow(circuit.circuit, device, calibration, seeds=1)
        return sum(len(qubits) > 1 for _, qubits in operations(narrow))

    if not calibration.couplers:
        return True
    shared_gates = count_gates(template)
    if shared_gates == 0:
        return True
    stride = math.ceil(len(variants) / _MAX_TRIED_VARIANTS)
    allowed_ratio = 2 - 1 / n_circuits
    return any(
        shared_gates <= count_gates(template.with_fixed_angles(fixed, angles)) * allowed_ratio
        for fixed, angles in variants[::stride]
    )


def _flat_variants(circuit: QuantumCircuit, rows: Floats) -> Iterator[tuple[QuantumCircuit, Ints]]:
    """Yield inlined circuits in which all is bound that must be, each with its rows' indices."""
    columns = list(circuit.parameters)

    def bind(
        circuit: QuantumCircuit, parameters: set[Parameter], indices: Ints, problem: str
    ) -> Iterator[tuple[QuantumCircuit, Ints]]:
        """Yield a circuit for each distinct value of the `parameters` among the given rows."""
        needed = (
            [i for i, column in enumerate(columns) if column in parameters] if parameters else []
        )
        if not needed:
            yield circuit, indices
            return
        distinct, variant_of_row = np.unique(rows[indices][:, needed], axis=0, return_inverse=True)
        for variant, values in enumerate(distinct.tolist()):
            # A delay in units of dt takes only an int.
            bindings = {
                columns[i]: int(value) if value.is_integer() else value
                for i, value in zip(needed, values, strict=True)
            }
            try:
                bound = with_parameters(circuit, bindings)
                # Qiskit checks a value only when its operation is looked at.
                list(operations(bound))
            except CircuitError as error:
                raise InputError(f"{problem} {values}: {error.message}") from error
            yield bound, indices[variant_of_row == variant]

    all_rows = np.arange(len(rows))
    undefined = undefined_until_bound(circuit) if columns else set()
    for defined, indices in bind(circuit, undefined, all_rows, "A gate cannot take"):
        # Inlining needs every definition, and brings out the delays inside sub-circuits.
        flat = inlined(defined)
        yield from bind(flat, _delay_parameters(flat), indices, "A delay cannot last for")


def _delay_parameters(circuit: QuantumCircuit) -> set[Parameter]:
    """Return the parameters in delays. A device takes none there, and noise depends on them."""
    may_have_delays = "delay" in circuit.count_ops() or circuit.has_control_flow_op()
    if not (circuit.num_parameters and may_have_delays):
        return set()
    lengths = [op.params[0] for op, _ in operations(circuit) if op.name == "delay"]
    return {parameter for length in lengths if is_free(length) for parameter in length.parameters}


def _standard_angles(circuit: QuantumCircuit) -> list[Any]:
    """Return the numbers and expressions in the standard gates, which are a template's slots."""
    return [angle for step in circuit.data if step.is_standard_gate() for angle in step.params]


def _unliftable_parameters(circuit: QuantumCircuit) -> list[Parameter]:
    """Return the parameters inside branches and other operations that are not standard gates.

    Each gets one slot at the end of the template, and its expressions stay as they are.
    """
    others = circuit.copy_empty_like()
    others.global_phase = 0
    for step in circuit.data:
        if not step.is_standard_gate():
            others.append(step, copy=False)
    return list(others.parameters)


def _outline(circuit: QuantumCircuit) -> object | None:
    """Return a hashable summary of all but the circuit's angles, or None if there is none.

    Only standard gates, measurements, barriers and resets are fully described by their names.
    """
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    registers = tuple(tuple(map(index.get, register)) for register in circuit.cregs)
    outline: list[object] = [circuit.num_qubits, circuit.num_clbits, registers]
    for step in circuit.data:
        if not step.is_standard_gate() and (step.name == "delay" or not is_basic(step.operation)):
            return None
        outline.append((step.name, step.label, *map(index.get, step.qubits + step.clbits)))
    return tuple(outline)


def _cached_template(circuit: QuantumCircuit, outline: object | None) -> Canonical:
    """Return the circuit's template. Building one is slow, so those with an outline are cached."""
    template = _templates_by_outline.get(outline) or Canonical.from_circuit(
        _build_template(circuit)
    )
    if len(_templates_by_outline) > _MAX_CACHED_TEMPLATES:
        _templates_by_outline.clear()
    if outline is not None:
        _templates_by_outline[outline] = template
    return template


def _build_template(circuit: QuantumCircuit) -> QuantumCircuit:
    unliftable = _unliftable_parameters(circuit)
    slots = iter(ParameterVector("qkm_slot", len(_standard_angles(circuit)) + len(unliftable)))
    template = circuit.copy_empty_like()
    template.global_phase = 0
    template.metadata = {}
    for step in circuit.data:
        operation = step.operation
        if not step.is_standard_gate():
            operation = deepcopy(operation)
        elif step.params:
            operation = operation.base_class(*(next(slots) for _ in step.params), label=step.label)
        template.append(operation, step.qubits, step.clbits)
    return template.assign_parameters(dict(zip(unliftable, slots, strict=True)))


def _slot_values(slots: list[Any], columns: list[Parameter], rows: Floats) -> Floats:
    """Evaluate each slot's number or expression, and return the shape (rows, slots)."""
    constants = [0.0 if is_free(slot) else float(slot) for slot in slots]
    angles = np.tile(constants, (len(rows), 1))
    free = [i for i, slot in enumerate(slots) if is_free(slot)]
    if free:
        angles[:, free] = Expressions([slots[i] for i in free], columns).values(rows).T
    return angles
