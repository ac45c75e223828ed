"""Asking before QPU time is spent."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qkm_runtime.cli.console import tell
from qkm_runtime.engine import EngineOptions
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.plan import Plan
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun

# The cap is this many times the likely cost, or so many seconds above it, but never past the bound.
_ROOM_FACTOR, _ROOM_SECONDS = 2.5, 30
# The bound goes by IBM's formula, and a bill is in whole seconds.
_ABOVE_THE_BOUND = 1.2


def agreed(
    config: RunConfig,
    folder: Path,
    problems: list[Problem],
    show_plans: Callable[[RunConfig], list[Plan]],
) -> RunConfig:
    """The config, held to the device, the instance and the cap that the user said yes to.

    Fits that the folder has finished cost nothing, and need no yes.
    """
    earlier = StoredRun.if_begun(folder)
    if earlier is not None and all(map(earlier.has_finished, problems)):
        return config
    plans = show_plans(
        replace(config, backend=(earlier and earlier.device) or config.backend, run_dir=folder)
    )
    likely, most = (
        sum(plan[kind]["qpu_seconds"] for plan in plans) for kind in ("likely", "at_most")
    )
    room = min(max(_ROOM_FACTOR * likely, likely + _ROOM_SECONDS), _ABOVE_THE_BOUND * most)
    spent = earlier.usage.qpu_seconds if earlier else 0.0
    if spent:
        tell(f"The cap includes the {spent:,.0f} seconds that this run has used already.")
    device, cap = plans[0]["backend"], math.ceil(spent + room)
    _ask(f"Run on {device}, with a cap of {cap:,} QPU seconds? [y/N] ")
    options = replace(config.options or EngineOptions(), instance=plans[0]["billing"]["crn"])
    return replace(config, planned_device=device, max_qpu_seconds=cap, options=options)


def _ask(question: str) -> None:
    print(question, end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin and not sys.stdin.closed else ""
    if not answer:
        tell("")
        raise InputError(
            "Nobody answered, so nothing was submitted. Give --yes or --max-qpu-seconds."
        )
    if answer.strip().lower() not in ("y", "yes"):
        raise QkmError("Declined. Nothing was submitted.")
