"""Asking before QPU time is spent."""

import sys

from qkm_runtime.cli.console import tell
from qkm_runtime.errors import InputError, QkmError


def ask_to_spend(backend: str, most_seconds: float) -> None:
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
