"""What a plot needs, from a fitted model, a summary or a run's folder."""

from typing import Any

from qkm_runtime.errors import InputError
from qkm_runtime.runs.stored import StoredRun
from qkm_runtime.runs.summary import Summary


def is_model(given: object) -> bool:
    return hasattr(given, "__sklearn_is_fitted__") and hasattr(given, "summary")


def summary_of(given: Any, needed: str) -> Summary:
    summary = given.summary() if is_model(given) else given
    if not isinstance(summary, dict) or needed not in summary:
        raise InputError(f"This plot needs a fitted QKMeans, or a summary with {needed!r}.")
    return summary


def history_of(given: Any) -> tuple[dict[str, Any], Summary | None]:
    """The device's map and the jobs, as in `Runtime.history`, and the first finished summary."""
    if is_model(given):
        summary = summary_of(given, "circuit")
        return getattr(given, "_history", None) or StoredRun(summary["run_dir"]).history, summary
    run = StoredRun(given)
    return run.history, next((task.result for task, _ in run.tasks if task.result), None)
