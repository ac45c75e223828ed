"""A kernel fit on a runtime, and its summary. `runs.fit` finds it in the journal, or calls this."""

from dataclasses import asdict

import numpy as np

from qkm_runtime.clustering.centroids import degeneracy_warning
from qkm_runtime.clustering.kernel.exact import MAX_EXACT_RECORDS, compare_with_exact
from qkm_runtime.clustering.kernel.fit import KernelFit, Round
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.clustering.metrics import count_correct_labels, scores_against_truth
from qkm_runtime.clustering.strategy import Spending
from qkm_runtime.engine import Runtime
from qkm_runtime.runs.fit import GetUsage
from qkm_runtime.runs.kernel.feature_maps import StateSimulator
from qkm_runtime.runs.meter import BudgetShare, EngineMeter
from qkm_runtime.runs.problem import KernelProblem
from qkm_runtime.runs.stored import StoredFit
from qkm_runtime.runs.summary import Summary, circuit_summary, ledger_summary
from qkm_runtime.runs.wording import KERNEL, kernel_verdict, with_random_data_label
from qkm_runtime.utils.arrays import Ints


async def run_kernel_fit(
    simulator: StateSimulator | None,
    fit: StoredFit,
    runtime: Runtime,
    share: BudgetShare | None,
    get_usage: GetUsage,
) -> Summary:
    """Run a kernel fit, report each round as an iteration, and store the summary.

    Args:
        simulator: That of the feature map, for the summary's comparison alone.
    """
    problem = fit.problem
    assert isinstance(problem, KernelProblem)
    meter = EngineMeter(
        runtime,
        problem.comparator,
        name=f"{fit.id}/0",
        salt=problem.seed,
        n_records=len(problem.records),
        share=share,
        collision=fit.collision,
    )
    kernel_fit = await open_kernel_fit(problem, meter)
    iterations: list[Summary] = []
    spending = Spending()
    last: Round | None = None
    async for state in kernel_fit.rounds():
        iterations.append(_iteration_summary(state, last, meter))
        _report(fit, runtime, iterations[-1])
        spending += state.assignment.spending
        last = state
        meter.iteration = state.number + 1
    assert last is not None

    usage = await get_usage(meter.request_keys)
    # IBM's figures for each iteration arrive with the bill.
    for iteration, key in zip(iterations, meter.request_keys, strict=True):
        iteration["usage"] = asdict(runtime.usage([key]))
    summary = {
        **_result_summary(problem, last),
        "classical": _classical_comparison(problem, simulator, last.assignment.labels),
        "usage": usage,
        **ledger_summary(spending),
        "iterations": iterations,
        "circuit": circuit_summary(meter)
        | {"layout": list(map(list, meter.prepared.layout.tiles))},
        "backend": meter.device,
        "simulated": not runtime.is_paid,
    }
    summary = with_random_data_label({"verdict": kernel_verdict(summary), **summary})
    runtime.tasks.finish(fit.id, summary)
    return summary


async def open_kernel_fit(problem: KernelProblem, meter: Meter) -> KernelFit:
    """Prepare the problem's circuit on a meter, and return its fit, not yet begun."""
    return await KernelFit.open(
        meter,
        problem.settings,
        problem.records,
        problem.weights,
        problem.comparator.circuit.num_clbits,
        problem.seed or 0,
    )


def _iteration_summary(state: Round, before: Round | None, meter: EngineMeter) -> Summary:
    assignment = state.assignment
    changed = len(assignment.labels)
    if before is not None:
        # A new start can give the same clusters other numbers.
        changed -= count_correct_labels(before.assignment.labels, assignment.labels)
    return {
        "iteration": state.number,
        "n_landmarks": len(state.landmarks),
        "changed": changed,
        "sse": state.objective,
        "mean_confidence": float(assignment.confidence.mean()),
        "rounds": [
            {"circuits": rows, "shots": shots} for rows, shots in assignment.spending.rounds
        ],
        "contrast": assignment.spending.contrast,
        **ledger_summary(assignment.spending),
        "usage": asdict(meter.runtime.usage(meter.request_keys[-1:])),
    }


def _report(fit: StoredFit, runtime: Runtime, iteration: Summary) -> None:
    """Journal an iteration's figures for `qkm status`, and tell those who follow the events."""
    runtime.tasks.put_step(fit.id, iteration["iteration"], iteration)
    runtime.events.emit(
        "iteration",
        fit=fit.id,
        **{name: iteration[name] for name in ("iteration", "changed", "sse", "n_landmarks")},
        n_clusters=fit.problem.settings.n_clusters,
        start=0,
        starts=1,
    )


def _result_summary(problem: KernelProblem, last: Round) -> Summary:
    labels = last.assignment.labels
    warnings = {}
    if last.assignment.caution:
        warnings["labels"] = last.assignment.caution
    elif message := degeneracy_warning(problem.records, labels, problem.settings.n_clusters):
        warnings["clusters"] = message
    centres = None
    if last.centres is not None:
        centres = {name: values.tolist() for name, values in vars(last.centres).items()}
    return {
        "method": KERNEL,
        "labels": labels.tolist(),
        "confidence": last.assignment.confidence.tolist(),
        "n_features": problem.records.shape[1],
        "landmarks": last.landmarks.tolist(),
        "n_landmarks": len(last.landmarks),
        "n_dimensions": last.n_dimensions,
        "centres": centres,
        "sse": last.objective,
        "n_iter": last.number,
        "stopped": last.stopped,
        **scores_against_truth(problem.truth, labels),
        "settings": asdict(problem.settings),
        "seed": problem.seed,
        "warnings": warnings,
    }


def _classical_comparison(
    problem: KernelProblem, simulator: StateSimulator | None, labels: Ints
) -> Summary | None:
    """Compare the labels with kernel k-means on the exact kernel, if the map can be simulated."""
    if simulator is None:
        return None
    weights = np.ones(len(labels)) if problem.weights is None else problem.weights
    size = min(MAX_EXACT_RECORDS, simulator.max_records)
    sample = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(weights))[:size])
    states = simulator.states(problem.records[sample])
    return compare_with_exact(states, weights[sample], labels[sample], problem.settings.n_clusters)
