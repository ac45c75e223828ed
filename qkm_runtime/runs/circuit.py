"""A fit's circuit, to look at or to save."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from qiskit import QuantumCircuit

from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.meter import Pricing, Workload
from qkm_runtime.clustering.space import Frame
from qkm_runtime.devices.placement import final_measurements, widened
from qkm_runtime.engine import Runtime, run_blocking
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.summary import Summary

_MAX_GATES_DRAWN = 200


class _UntranspiledMeter(EngineMeter):
    """A meter that only builds its circuit, unless the device must choose it, as for M:k."""

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        if len(choices) > 1:
            return await super().prepare(choices)
        self.build(choices[0])
        # Nothing is measured, so any prices will do.
        return Pricing(self.shape, 1, 1.0, 1.0, noisy=False)


async def circuit_for(problem: Problem, config: RunConfig, *, transpiled: bool) -> QuantumCircuit:
    """Return the circuit that a fit runs, with its angles as parameters. Nothing is submitted.

    If `transpiled`, it is in the device's gates and on the best of its tiles.
    """
    points = Frame.for_settings(problem.records, problem.settings).to_points(problem.records)
    meter_class = EngineMeter if transpiled else _UntranspiledMeter
    async with Runtime.for_plan(config.backend, config.options) as runtime:
        meter = meter_class(
            runtime, problem.comparator, name="circuit", salt=0, n_records=len(points)
        )
        # Opening a strategy has the meter prepare that strategy's circuit.
        await open_strategy(meter, problem.settings, points, None, 0)
        if not transpiled:
            return meter.comparator.circuit.copy()
        calibration = await runtime.calibration()

    # The engine numbers the parameters, and the user should see the comparator's names for them.
    layout = meter.prepared.layout
    parameters = meter.comparator.circuit.parameters
    circuit = layout.circuit.assign_parameters([parameters[column] for column in layout.columns])
    if not calibration.couplers:
        return circuit
    return widened(circuit, layout.tiles[0], calibration.target.num_qubits)


def draw(circuit: QuantumCircuit, output: str, **options: Any) -> Any:
    """Draw as `QuantumCircuit.draw` does, but with the final measurements in the last columns."""
    if final_measurements(circuit) is None:
        return circuit.draw(output, idle_wires=False, **options)
    ordered = circuit.copy_empty_like()
    for instruction in circuit.data:
        if instruction.name != "measure":
            ordered.append(instruction)
    ordered.barrier(*{qubit for instruction in circuit.data for qubit in instruction.qubits})
    for instruction in circuit.data:
        if instruction.name == "measure":
            ordered.append(instruction)
    return ordered.draw(output, idle_wires=False, plot_barriers=False, **options)


def text_drawing(circuit: QuantumCircuit) -> str | None:
    """Draw a circuit as text for a report, or return None if it is too long."""
    if circuit.size() > _MAX_GATES_DRAWN:
        return None
    return str(draw(circuit, "text", fold=130))


def draw_built_in_circuit(problem: Problem, summary: Summary) -> str | None:
    """Draw the built-in circuit of a finished fit as text, or return None if it is too long."""
    if summary["circuit"]["two_qubit_gates"] > _MAX_GATES_DRAWN:
        return None
    # With the block size that the fit had, no device is needed.
    problem = problem.with_settings(block_size=summary["circuit"]["block_size"])
    return text_drawing(run_blocking(partial(circuit_for, problem, RunConfig(), transpiled=False)))
