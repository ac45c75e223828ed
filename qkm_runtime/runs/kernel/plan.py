"""What a kernel fit or prediction would cost, with nothing submitted.

The likely cost comes from dry runs of the algorithm, on counts that are made up from the feature
map's simulated states. If it cannot be simulated, the bound stands in.
"""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.clustering.kernel.exact import States, exact_kernel
from qkm_runtime.clustering.kernel.fidelities import PROBE
from qkm_runtime.clustering.kernel.spread import flat_kernel_warning
from qkm_runtime.clustering.meter import Rows
from qkm_runtime.clustering.strategy import Cost
from qkm_runtime.engine import Runtime
from qkm_runtime.errors import QkmError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.dry_run import DryMeter
from qkm_runtime.runs.kernel.feature_maps import StateSimulator
from qkm_runtime.runs.kernel.fit import open_kernel_fit
from qkm_runtime.runs.kernel.predicting import KernelPredictor
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.plan import Plan, finish_plan, likely_contrast, priced
from qkm_runtime.runs.problem import KernelProblem
from qkm_runtime.runs.summary import circuit_summary
from qkm_runtime.runs.wording import KERNEL
from qkm_runtime.utils.arrays import Floats

# The landmarks that a fit ends with vary by chance, so a small fit gets several dry runs.
_N_RUNS = 3
_MAX_RECORDS_FOR_SEVERAL_RUNS = 5000
# The records whose exact fidelities show whether the kernel is flat.
_SPREAD_SAMPLE = 200


class _KernelDryMeter(DryMeter):
    """A dry meter whose counts follow the fidelities of the records' simulated `states`."""

    def __init__(
        self, real_meter: EngineMeter, simulator: StateSimulator, states: States, seed: int
    ) -> None:
        super().__init__(real_meter, likely_contrast(real_meter), seed)
        self._simulator = simulator
        self._states = states

    def draw(self, rows: Rows) -> Tallies:
        assert rows.design is not None
        landmark = rows.design["landmark"]
        _, first_row, column = np.unique(landmark, return_index=True, return_inverse=True)
        landmark_states = self._simulator.states(rows.centroids[first_row, 0])
        overlaps = (self._states @ landmark_states.conj().T)[rows.design["record"], column]
        fidelity = np.where(landmark == PROBE, 1, np.abs(overlaps) ** 2)
        match_rate = self.contrast * fidelity + (1 - self.contrast) / self._simulator.n_amplitudes
        matches = self.rng.binomial(rows.shots, match_rate.clip(0, 1))
        none_lost = np.zeros(len(matches), dtype=np.int64)
        counts = np.stack([matches, rows.shots - matches], axis=-1)
        return Tallies(counts[:, None, None], none_lost, none_lost)


async def plan_fit(
    problem: KernelProblem,
    simulator: StateSimulator | None,
    config: RunConfig,
    fitted_in: Path | None,
) -> Plan:
    """Forecast a kernel fit, and warn if its labels are going to be unreliable.

    Args:
        fitted_in: The folder of the model's last fit, whose prices apply if no run has begun.
    """
    folder = config.folder_for(problem)
    async with Runtime.for_plan(
        config.backend, config.options, folder, prices_from=fitted_in
    ) as runtime:
        meter = EngineMeter(
            runtime, problem.comparator, name="plan", salt="plan", n_records=len(problem.records)
        )
        bound = (await open_kernel_fit(problem, meter)).max_cost()
        costs: list[Cost] = []
        warning = None
        if simulator is not None and len(problem.records) <= simulator.max_records:
            costs, warning = await _dry_fits(problem, meter, simulator)
        if simulator is not None:
            warning = _spread_warning(problem, simulator) or warning
        return await finish_plan(meter, _figures(meter, bound, costs), "fit", warning)


async def plan_prediction(
    predictor: KernelPredictor,
    method: str,
    records: Floats,
    simulator: StateSimulator | None,
    config: RunConfig,
    fitted_in: Path | None,
) -> Plan:
    """Forecast "predict" or "transform" on new records. The rest is as for `plan_fit`."""
    folder = replace(config, run_dir=predictor.folder(config)).runtime().run_dir
    async with Runtime.for_plan(
        config.backend, config.options, folder, prices_from=fitted_in
    ) as runtime:
        meter = EngineMeter(
            runtime, predictor.comparator, name="plan", salt="plan", n_records=len(records)
        )
        bound = (await predictor.open(meter, records, 0)).max_cost(method)
        costs = []
        if simulator is not None and len(records) <= simulator.max_records:
            dry_meter = _KernelDryMeter(meter, simulator, simulator.states(records), 0)
            prediction = await predictor.open(dry_meter, records, 0)
            # A call that loses its signal has a cost too.
            with suppress(QkmError):
                await (prediction.assign() if method == "predict" else prediction.distances())
            costs.append(dry_meter.cost)
        return await finish_plan(meter, _figures(meter, bound, costs), method, None)


async def _dry_fits(
    problem: KernelProblem, meter: EngineMeter, simulator: StateSimulator
) -> tuple[list[Cost], str | None]:
    """Return the cost of each dry run, and a warning if most ended with unreliable labels."""
    states = simulator.states(problem.records)
    n_runs = _N_RUNS if len(states) <= _MAX_RECORDS_FOR_SEVERAL_RUNS else 1
    costs = []
    cautions = []
    for number in range(n_runs):
        dry_meter = _KernelDryMeter(meter, simulator, states, number)
        seeded = problem if problem.seed is not None else replace(problem, seed=number)
        async for state in (await open_kernel_fit(seeded, dry_meter)).rounds():
            if state.assignment.caution and state.stopped != "flat kernel":
                cautions.append(state.assignment.caution)
        costs.append(dry_meter.cost)
    if 2 * len(cautions) > n_runs:
        return costs, f"A dry run ended with unreliable labels. {cautions[0]}"
    return costs, None


def _spread_warning(problem: KernelProblem, simulator: StateSimulator) -> str | None:
    """Warn if the exact fidelities of some distinct records are all near 0 or all near 1."""
    counted = problem.records if problem.weights is None else problem.records[problem.weights > 0]
    distinct = np.unique(counted, axis=0)
    if len(distinct) <= problem.settings.n_clusters:
        return None
    sample = np.random.default_rng(0).permutation(distinct)[:_SPREAD_SAMPLE]
    kernel = exact_kernel(simulator.states(sample))
    return flat_kernel_warning(kernel[np.triu_indices(len(sample), 1)])


def _figures(meter: EngineMeter, bound: Cost, dry_costs: list[Cost]) -> Plan:
    """Return the circuit's figures, the bound, and the mean of the dry runs as the likely cost."""
    max_job_executions = meter.runtime.options.max_job_executions

    def with_price(n_requests: float, passes: float, executions: float) -> Plan:
        # A large request takes several jobs.
        jobs = n_requests + math.ceil(executions / max_job_executions) - 1
        return priced(meter, n_requests, jobs, passes, executions)

    return {
        "variant": KERNEL,
        **circuit_summary(meter),
        "at_most": with_price(*bound),
        "likely": with_price(*np.mean(dry_costs or [bound], axis=0).tolist()),
    }
