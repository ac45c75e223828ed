"""Showing what a run will cost, and asking before QPU time is spent."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from qkm_runtime.cli.console import tell, working
from qkm_runtime.cli.inputs import with_options
from qkm_runtime.engine import run_blocking
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.reports.tables import plan_parts
from qkm_runtime.reports.text_table import TextTable, table
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.plan import Plan, plan, sentence
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.wording import billing_lines
from qkm_runtime.utils.flag_names import with_flags

# The cap is this many times the likely cost, or so many seconds above it, but never past the bound.
_ROOM_FACTOR, _ROOM_SECONDS = 2.5, 30
# The bound goes by IBM's formula, and a bill is in whole seconds.
_ABOVE_THE_BOUND = 1.2


def show_plans(
    problems: list[Problem], config: RunConfig, say: Callable[..., None] = tell
) -> list[Plan]:
    """One fit's plan in full, or the costs of several that will share their jobs."""
    plans, alone = [], len(problems) == 1
    with working("Planning"):
        for problem in problems:
            plans.append(run_blocking(partial(plan, problem, config, compare=alone)))
            config = replace(config, backend=plans[-1]["backend"])
    parts = plan_parts(plans[0]) if alone else shared_plan_parts(problems, plans)
    say(*(with_flags(part) if isinstance(part, str) else part for part in parts))
    return plans


def shared_plan_parts(problems: list[Problem], plans: list[Plan]) -> list[TextTable | str]:
    def total(part: str, key: str) -> float:
        return float(sum(each[part][key] for each in plans))

    rows = [
        (
            p.settings.n_clusters,
            p.settings.variant,
            p.settings.encoding,
            *(f"{each[kind]['qpu_seconds']:,.0f}" for kind in ("likely", "at_most")),
        )
        for p, each in zip(problems, plans, strict=True)
    ]
    billing = plans[0].get("billing")
    if billing:
        billing = billing | {
            key: total("billing", key) for key in ("session_seconds", "batch_seconds")
        }
    return [
        sentence(
            plans[0]["backend"],
            total("likely", "qpu_seconds"),
            total("at_most", "qpu_seconds"),
            f"these {len(plans)} fits",
        ),
        *billing_lines(billing),
        "The fits share jobs, so together they should take less than this sum.",
        "",
        table(
            "QPU seconds of each fit alone",
            ("k", "Variant", "Encoding", "Likely", "At most"),
            rows,
            left=3,
        ),
    ]


def agreed(config: RunConfig, folder: Path, problems: list[Problem]) -> RunConfig:
    """The config, held to the device, the instance and the cap that the user said yes to.

    Fits that the folder has finished cost nothing, and need no yes.
    """
    earlier = StoredRun.if_begun(folder)
    if earlier is not None and all(map(earlier.has_finished, problems)):
        return config
    plans = show_plans(
        problems,
        replace(config, backend=(earlier and earlier.device) or config.backend, run_dir=folder),
    )
    likely, most = (
        sum(each[kind]["qpu_seconds"] for each in plans) for kind in ("likely", "at_most")
    )
    room = min(max(_ROOM_FACTOR * likely, likely + _ROOM_SECONDS), _ABOVE_THE_BOUND * most)
    return held_to(config, plans[0], room, earlier)


def held_to(config: RunConfig, quote: Plan, room: float, earlier: StoredRun | None) -> RunConfig:
    """Ask whether the quote's device and instance may be used, for `room` more seconds."""
    spent = earlier.usage.qpu_seconds if earlier else 0.0
    if spent:
        tell(f"The cap includes the {spent:,.0f} seconds that this run has used already.")
    device, cap = quote["backend"], math.ceil(spent + room)
    _ask(f"Run on {device}, with a cap of {cap:,} QPU seconds? [y/N] ")
    config = with_options(config, instance=quote["billing"]["crn"])
    return replace(config, planned_device=device, max_qpu_seconds=cap)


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
