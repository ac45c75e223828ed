"""Asking before QPU time is spent."""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qkm_runtime.cli.console import tell
from qkm_runtime.errors import InputError, QkmError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import StoredRun


def agreed(
    config: RunConfig,
    folder: Path,
    problems: list[Problem],
    show_forecast: Callable[[RunConfig], tuple[str, float]],
) -> RunConfig:
    """The config, held to the device that the user said yes to. A finished run costs nothing.

    `show_forecast` returns the device that it priced, and the most seconds that the run may take.
    """
    earlier = StoredRun.if_begun(folder)
    if earlier is not None and all(map(earlier.has_finished, problems)):
        return config
    device = (earlier and earlier.device) or config.backend
    planned, most_seconds = show_forecast(replace(config, backend=device, run_dir=folder))
    _ask_to_spend(planned, most_seconds)
    return replace(config, planned_device=planned)


def _ask_to_spend(backend: str, most_seconds: float) -> None:
    question = f"Run on {backend}, for up to about {most_seconds:,.0f} QPU seconds? [y/N] "
    print(question, end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin and not sys.stdin.closed else ""
    if not answer:
        tell("")
        raise InputError(
            "Nobody answered, so nothing was submitted. Give --yes or --max-qpu-seconds."
        )
    if answer.strip().lower() not in ("y", "yes"):
        raise QkmError("Declined. Nothing was submitted.")
