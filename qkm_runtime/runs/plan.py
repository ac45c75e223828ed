"""What a fit would cost, with nothing submitted."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from qkm_runtime._arrays import Floats
from qkm_runtime.circuits.angles import n_angles
from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.settings import VARIANTS, Settings
from qkm_runtime.clustering.space import Frame
from qkm_runtime.devices.calibration import SECONDS_PER_JOB
from qkm_runtime.engine import Engine, ForecastingEngine
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.summary import circuit_summary

Plan = dict[str, Any]


async def plan(problem: Problem, config: RunConfig, *, compare: bool = True) -> Plan:
    """The chosen variant's figures, and under "variants" those of each, if `compare`."""
    settings, chosen = problem.settings, problem.settings.variant
    points = Frame.for_rule(problem.records, settings.rule).into(problem.records)
    async with ForecastingEngine(config.backend, options=config.options) as engine:
        own = await _forecast(engine, settings, points)
        variants = dict.fromkeys(VARIANTS if compare else [chosen], own)
        for other in [variant for variant in variants if variant != chosen]:
            try:
                variants[other] = await _forecast(engine, replace(settings, variant=other), points)
            except InputError as error:
                variants[other] = {"error": str(error)}
        backend = (await engine.connect()).device.name
    return {"backend": backend, "variant": chosen, **own, "variants": variants}


async def _forecast(engine: Engine, settings: Settings, points: Floats) -> Plan:
    meter = EngineMeter(engine, "plan", len(points))
    outlook = (await open_strategy(meter, settings, points, "plan")).outlook()
    # The angles' values change nothing of the cost.
    rows = np.zeros((len(outlook.tiles), n_angles(meter.shape)))
    request = engine.request(meter.prepared, rows, outlook.tiles, outlook.shots, "plan")
    first = await engine.forecast(request)

    executions = math.ceil(first.executions * outlook.growth)
    by_size = math.ceil(executions / engine.options.max_job_executions)
    jobs = max(first.jobs, by_size) + outlook.rounds - 1
    seconds = jobs * SECONDS_PER_JOB + executions * meter.prepared.profile.seconds_per_execution
    each = {"iterations": 1, "jobs": jobs, "executions": executions, "qpu_seconds": seconds}
    return {
        **circuit_summary(meter),
        **{name: getattr(outlook, name) for name in ("circuits", "shots", "rounds")},
        **asdict(first),
        "at_most": {name: most * settings.max_iter for name, most in each.items()},
    }
