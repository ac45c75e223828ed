"""A fit's circuit, to look at or to save."""

from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import template
from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.meter import Pricing, Workload
from qkm_runtime.clustering.space import Frame
from qkm_runtime.devices.placement import widened
from qkm_runtime.engine import Runtime
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.meter import EngineMeter, check_size
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.summary import Summary


class _ShapeFinder(EngineMeter):
    """Asks the device only where the circuit depends on it, as M:k's block does."""

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        if len(choices) > 1:
            return await super().prepare(choices)
        check_size(choices[0])
        self.shape = choices[0].shape
        return Pricing(self.shape, 1, 1.0, 1.0, noisy=False)


async def circuit_for(problem: Problem, config: RunConfig, *, transpiled: bool) -> QuantumCircuit:
    """The template, or the device's version of it on its best tile. Nothing is submitted."""
    settings, records = problem.settings, problem.records
    async with Runtime(config.backend, options=config.options, planning=True) as runtime:
        meter = (EngineMeter if transpiled else _ShapeFinder)(runtime, "circuit", 0, len(records))
        await open_strategy(
            meter, settings, Frame.for_settings(records, settings).into(records), None, 0
        )
        if not transpiled:
            return template(meter.shape).copy()
        calibration = await runtime.calibration()
    layout = meter.prepared.layout
    angles = ParameterVector("θ", template(meter.shape).num_parameters)
    named = layout.circuit.assign_parameters([angles[column] for column in layout.columns])
    return (
        widened(named, layout.tiles[0], calibration.target.num_qubits)
        if calibration.couplers
        else named
    )


def draw(circuit: QuantumCircuit, output: str, **options: Any) -> Any:
    """As `QuantumCircuit.draw`, but with the measurements last, where a reader expects them."""
    ordered = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name != "measure":
            ordered.append(step)
    ordered.barrier(*{qubit for step in circuit.data for qubit in step.qubits})
    for step in circuit.data:
        if step.name == "measure":
            ordered.append(step)
    return ordered.draw(output, idle_wires=False, plot_barriers=False, **options)


def shape_of(summary: Summary) -> Shape:
    """That of a finished fit's circuit."""
    settings, circuit = summary["settings"], summary["circuit"]
    if settings["variant"] == "1:2":
        return Shape("direct", 2 if circuit["qubits"] == 2 else 4)
    n_dims = len(summary["centroids"][0]) + (settings["embedding"] == "isp")
    n_centroids = 1 if settings["variant"] == "1:1" else settings["n_clusters"]
    return Shape(settings["encoding"], n_dims, circuit["block_size"], n_centroids)
