"""Recognise and name failed measurements: fits that finished with labels not to be trusted."""

from collections.abc import Iterable, Mapping
from typing import Any

SIGNAL_LOST = "signal lost"
UNRELIABLE = "unreliable labels"


def is_reliable(summary: Mapping[str, Any]) -> bool:
    """Return whether a fit kept its signal and gave no `UnreliableLabelsWarning`."""
    return summary.get("stopped") != SIGNAL_LOST and "labels" not in summary.get("warnings", {})


def measurement_failure(result: Mapping[str, Any]) -> str | None:
    """Return `SIGNAL_LOST` or `UNRELIABLE` if a fit's measurement failed, and otherwise None.

    `result` is a fit's summary, a study's row, or one of the `fits` of a sweep over k.
    """
    if result.get("stopped") == SIGNAL_LOST:
        return SIGNAL_LOST
    if result.get("reliable") is False or not is_reliable(result):
        return UNRELIABLE
    return None


def with_failure(text: str, result: Mapping[str, Any]) -> str:
    """Return `text`, followed in brackets by the way in which the measurement failed, if it did."""
    failure = measurement_failure(result)
    return f"{text} ({failure})" if failure else text


def failure_notes(named_results: Iterable[tuple[str, Mapping[str, Any]]]) -> list[str]:
    """Return a sentence for each kind of failed measurement, naming the results that had it."""
    failures = dict.fromkeys((name, measurement_failure(result)) for name, result in named_results)
    notes = []
    for kind in (SIGNAL_LOST, UNRELIABLE):
        if names := [name for name, failure in failures if failure == kind]:
            notes.append(f"Ended with {kind}: {'; '.join(names)}.")
    return notes
