"""A fit's circuit, to look at or to save."""

from collections.abc import Sequence
from dataclasses import replace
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

_MOST_GATES_SHOWN = 200


class _ShapeFinder(EngineMeter):
    """Asks the device only where the circuit depends on it, as M:k's block does."""

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        if len(choices) > 1:
            return await super().prepare(choices)
        self.build(choices[0])
        return Pricing(self.shape, 1, 1.0, 1.0, noisy=False)


async def circuit_for(problem: Problem, config: RunConfig, *, transpiled: bool) -> QuantumCircuit:
    """The template, or the device's version of it on its best tile. Nothing is submitted."""
    settings, records = problem.settings, problem.records
    async with Runtime(config.backend, options=config.options, planning=True) as runtime:
        meter = (EngineMeter if transpiled else _ShapeFinder)(
            runtime, "circuit", 0, len(records), problem.comparator
        )
        await open_strategy(
            meter, settings, Frame.for_settings(records, settings).into(records), None, 0
        )
        if not transpiled:
            return meter.comparator.circuit.copy()
        calibration = await runtime.calibration()
    layout = meter.prepared.layout
    angles = meter.comparator.circuit.parameters
    named = layout.circuit.assign_parameters([angles[column] for column in layout.columns])
    return (
        widened(named, layout.tiles[0], calibration.target.num_qubits)
        if calibration.couplers
        else named
    )


def draw(circuit: QuantumCircuit, output: str, **options: Any) -> Any:
    """As `QuantumCircuit.draw`, but with the measurements last, where a reader expects them."""
    if final_measurements(circuit) is None:
        return circuit.draw(output, idle_wires=False, **options)
    ordered = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name != "measure":
            ordered.append(step)
    ordered.barrier(*{qubit for step in circuit.data for qubit in step.qubits})
    for step in circuit.data:
        if step.name == "measure":
            ordered.append(step)
    return ordered.draw(output, idle_wires=False, plot_barriers=False, **options)


def as_text(circuit: QuantumCircuit) -> str | None:
    """For a report. None if it is too long."""
    return str(draw(circuit, "text", fold=130)) if circuit.size() <= _MOST_GATES_SHOWN else None


def built_in_text(problem: Problem, summary: Summary) -> str | None:
    """`as_text` of the circuit that a finished fit had."""
    settings = replace(problem.settings, block_size=summary["circuit"]["block_size"])
    if summary["circuit"]["two_qubit_gates"] > _MOST_GATES_SHOWN:
        return None
    offline = partial(
        circuit_for, replace(problem, settings=settings), RunConfig(), transpiled=False
    )
    return as_text(run_blocking(offline))
