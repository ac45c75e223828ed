"""What a fit would cost, with nothing submitted."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from qkm_runtime.circuits.angles import n_angles
from qkm_runtime.clustering.circuit_choice import set_up
from qkm_runtime.clustering.problem import Problem
from qkm_runtime.clustering.settings import VARIANTS, Settings
from qkm_runtime.clustering.shots import MAX_ROUNDS
from qkm_runtime.clustering.venue import Venue
from qkm_runtime.devices.calibration import SECONDS_PER_JOB
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.errors import InputError

Plan = dict[str, Any]


async def plan(problem: Problem, venue: Venue, *, compare: bool = True) -> Plan:
    """The chosen variant's figures, and under "variants" those of all three."""
    chosen = problem.settings.variant
    async with venue.forecaster() as runtime:
        own = await _forecast(runtime, problem.settings, problem.records.shape)
        variants = {}
        for variant in VARIANTS if compare else (chosen,):
            try:
                settings = replace(problem.settings, variant=variant)
                variants[variant] = (
                    own
                    if variant == chosen
                    else await _forecast(runtime, settings, problem.records.shape)
                )
            except InputError as error:
                variants[variant] = {"error": str(error)}
        backend = (await runtime.device()).name
    return {"backend": backend, "variant": chosen, **own, "variants": variants}


async def _forecast(runtime: Runtime, settings: Settings, size: tuple[int, ...]) -> Plan:
    setup = await set_up(runtime, settings, size)
    profile, pairs = setup.prepared.profile, (size[0], settings.n_clusters)
    first = setup.policy.first(np.ones(pairs, dtype=bool))
    # The angles' values change nothing of the cost.
    rows = np.zeros((len(first.all_lanes), n_angles(setup.shape)))
    request, _ = runtime.request(setup.prepared, rows, first.all_lanes, first.shots, "plan")
    iteration = await runtime.forecast(request)

    rounds = 1 if setup.policy.fixed else MAX_ROUNDS
    growth = setup.policy.allowance(pairs) / first.executions
    executions = math.ceil(iteration.executions * growth)
    by_size = math.ceil(executions / runtime.options.max_job_executions)
    jobs = max(iteration.jobs, by_size) + rounds - 1
    seconds = jobs * SECONDS_PER_JOB + executions * profile.seconds_per_execution
    return {
        **asdict(profile),
        "block_size": setup.shape.n_records,
        "circuits": len(first.records),
        "shots": first.shots,
        "rounds": rounds,
        **asdict(iteration),
        "at_most": {
            "iterations": settings.max_iter,
            "jobs": jobs * settings.max_iter,
            "executions": executions * settings.max_iter,
            "qpu_seconds": seconds * settings.max_iter,
        },
    }
