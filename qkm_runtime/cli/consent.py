"""Show what a run will cost, and ask before any QPU time is spent.

A yes holds the run to the device and the instance that the question named, and to a *cap*: a
budget that leaves room above the likely cost.
"""

import math
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from qkm_runtime.checkup.running import quote_checkup
from qkm_runtime.cli.console import notify, spinner
from qkm_runtime.cli.inputs import with_engine_options
from qkm_runtime.engine import run_blocking
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.reports.tables import plan_parts
from qkm_runtime.reports.text_table import TextTable, table
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.plan import Plan, forecast_sentence, plan
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.wording import billing_lines
from qkm_runtime.utils.flag_names import use_flag_names

# A fit's cap is this many times its likely cost, or this many seconds above it if that is more.
_CAP_FACTOR = 2.5
_CAP_EXTRA_SECONDS = 30
# It is never more than this many times the plan's bound. The factor is above 1 because the bound
# goes by the price model, and a bill is in whole seconds.
_MAX_CAP_OVER_BOUND = 1.2
# A checkup's cap is this many times its forecast, which on Heron makes 20 seconds.
_CHECKUP_CAP_FACTOR = 1.6


def confirm_fits(config: RunConfig, folder: Path, problems: list[Problem]) -> RunConfig:
    """Show the fits' plans, ask whether to run them, and return the config that was agreed to.

    If the run in `folder` has finished them all, they cost nothing and nothing is asked. Nor
    is anything asked for a mock device, which is free.

    Raises:
        QkmError: The user declined, or nobody answered.
    """
    earlier_run = StoredRun.read_if_begun(folder)
    if config.runtime().is_mock:
        return config
    if earlier_run is not None and all(map(earlier_run.has_finished, problems)):
        return config
    plans = make_plans(problems, replace(config, run_dir=folder))
    notify(*describe_plans(problems, plans))
    likely = _total(plans, "likely", "qpu_seconds")
    bound = _total(plans, "at_most", "qpu_seconds")
    allowed_seconds = max(_CAP_FACTOR * likely, likely + _CAP_EXTRA_SECONDS)
    allowed_seconds = min(allowed_seconds, _MAX_CAP_OVER_BOUND * bound)
    return _confirm_cap(config, plans[0], allowed_seconds, earlier_run)


def confirm_checkup(config: RunConfig, folder: Path) -> RunConfig:
    """Do as `confirm_fits` does, for a checkup."""
    earlier_run = StoredRun.read_if_begun(folder)
    if config.runtime().is_mock or (earlier_run is not None and earlier_run.finished):
        return config
    with spinner("Planning"):
        quote = run_blocking(partial(quote_checkup, config, folder))
    notify(
        f"On {quote['backend']} the checkup will take about {quote['qpu_seconds']:,.0f} QPU "
        f"seconds, in {quote['jobs']} jobs.",
        *billing_lines(quote["billing"]),
    )
    return _confirm_cap(config, quote, _CHECKUP_CAP_FACTOR * quote["qpu_seconds"], earlier_run)


def make_plans(problems: list[Problem], config: RunConfig) -> list[Plan]:
    """Forecast each fit. The plan of a single fit also compares the variants."""
    plans = []
    with spinner("Planning"):
        for problem in problems:
            plans.append(run_blocking(partial(plan, problem, config, compare=len(problems) == 1)))
            # "least-busy" must stand for the same device in every plan.
            config = replace(config, backend=plans[-1]["backend"])
    return plans


def describe_plans(problems: list[Problem], plans: list[Plan]) -> list[TextTable | str]:
    """Return the lines and tables of one fit's whole plan, or of the costs of several fits."""
    parts = plan_parts(plans[0]) if len(plans) == 1 else _describe_shared_plans(problems, plans)
    return [use_flag_names(part) if isinstance(part, str) else part for part in parts]


def _describe_shared_plans(problems: list[Problem], plans: list[Plan]) -> list[TextTable | str]:
    forecast = forecast_sentence(
        plans[0]["backend"],
        _total(plans, "likely", "qpu_seconds"),
        _total(plans, "at_most", "qpu_seconds"),
        f"these {len(plans)} fits",
    )
    billing = plans[0].get("billing")
    if billing:
        billing = billing | {
            key: _total(plans, "billing", key) for key in ("session_seconds", "batch_seconds")
        }
    header = ("k", "Variant", "Encoding", "Likely", "At most")
    rows = [
        (
            problem.settings.n_clusters,
            problem.settings.variant,
            problem.settings.encoding,
            f"{fit_plan['likely']['qpu_seconds']:,.0f}",
            f"{fit_plan['at_most']['qpu_seconds']:,.0f}",
        )
        for problem, fit_plan in zip(problems, plans, strict=True)
    ]
    return [
        forecast,
        *billing_lines(billing),
        "The fits share jobs, so together they should take less than this sum.",
        "",
        table("QPU seconds of each fit alone", header, rows, text_columns=3),
    ]


def _total(plans: list[Plan], section: str, key: str) -> float:
    return float(sum(fit_plan[section][key] for fit_plan in plans))


def _confirm_cap(
    config: RunConfig, quote: Plan, allowed_seconds: float, earlier_run: StoredRun | None
) -> RunConfig:
    """Ask whether the quote's device and instance may be used for this many more seconds."""
    spent_seconds = earlier_run.usage.qpu_seconds if earlier_run else 0.0
    if spent_seconds:
        notify(f"The cap includes the {spent_seconds:,.0f} seconds that this run has used already.")
    cap = math.ceil(spent_seconds + allowed_seconds)
    _require_yes(f"Run on {quote['backend']}, with a cap of {cap:,} QPU seconds? [y/N] ")
    config = with_engine_options(config, instance=quote["billing"]["crn"])
    return replace(config, planned_device=quote["backend"], max_qpu_seconds=cap)


def _require_yes(question: str) -> None:
    print(question, end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin and not sys.stdin.closed else ""
    if not answer:
        notify("")
        raise InputError(
            "Nobody answered, so nothing was submitted. Give --yes or --max-qpu-seconds."
        )
    if answer.strip().lower() not in ("y", "yes"):
        raise QkmError("Declined. Nothing was submitted.")
