"""What a checkup's bills say of the prices, and the sentences for it."""

from typing import Any

from qkm_runtime.clustering.margins.design import FEWEST_SHOTS
from qkm_runtime.devices.prices import SECONDS_PER_ROW, session_seconds

Findings = dict[str, Any]

DEFAULT_JOB, SHORT_JOB, ROWS_JOB = "default delay", "short delay", "short rows"
# Seconds of a bill that say nothing: it is rounded up, and its fixed part is known to a second.
_SLACK = 1.5


def row_price(found: Findings) -> float | None:
    """Ours, unless the short rows' bill is clearly further above its forecast than the first's."""
    first, rows = found["jobs"][0], found["jobs"][-1]
    if ROWS_JOB in found["unchecked"] or first["billed"] is None or rows["billed"] is None:
        return None
    ratio = max(first["billed"] / first["forecast"], 1)
    excess = rows["billed"] - ratio * rows["forecast"]
    return SECONDS_PER_ROW + (excess / found["short_rows"] if excess > _SLACK else 0.0)


def shot_price(setting: Findings, per_row: float) -> float:
    return float(setting["seconds_per_execution"] + per_row / FEWEST_SHOTS)


def on_bills(found: Findings, advised: Findings) -> list[str]:
    jobs = found["jobs"]
    forecast, billed = (sum(job[key] or 0 for job in jobs) for key in ("forecast", "billed"))
    if found["simulated"]:
        return [f"This was simulated, so it has no bill. The forecast is {forecast:.0f} seconds."]
    if any(job["billed"] is None for job in jobs):
        return [
            "IBM's bills are late or cannot be read, so the prices are unchecked. `qkm resume` on "
            "this run looks for them again" + ", at no cost" * (not found["unchecked"]) + "."
        ]
    total, excesses = _total(found, billed, forecast), _excesses(found, advised, billed, forecast)
    advice = "Give every fit --max-qpu-seconds."
    if found["bills_estimated"]:
        caveat = (
            "IBM gave its bills in resource units alone, so the prices are unchecked: compare "
            "IBM's platform. What follows counts about a minute a unit, which IBM does not promise."
        )
        supposed = [f"At that rate, {each[0].lower()}{each[1:]}" for each in excesses]
        return [caveat, f"At that rate the bill is {total}.", *supposed, advice]
    if excesses:
        return [f"IBM billed {total}.", *excesses, advice]
    other = found["other_seconds"]
    whole = other and other["unused_jobs"] <= _SLACK and not found["unchecked"]
    return [f"IBM billed {total}, so the quotes hold{' for the finished jobs' * (not whole)}."]


def _total(found: Findings, billed: float, forecast: float) -> str:
    """The whole bill, with its parts if it has more than the jobs that were forecast."""
    other, against = found["other_seconds"], f"against a forecast of {forecast:.0f}"
    if other is None:
        return f"{billed:.0f} seconds {against}, besides a part that is late or cannot be read"
    names = {"session_gaps": "a Session's gaps", "unused_jobs": "failed or unfinished work"}
    parts = [f"{other[key]:.0f} for {name}" for key, name in names.items() if other[key] > 0.5]
    if not parts:
        return f"{billed:.0f} seconds, {against}"
    return (
        f"{found['usage']['qpu_seconds']:.0f} seconds: {', '.join(parts)}, and {billed:.0f} for "
        f"the finished jobs {against}"
    )


def _excesses(found: Findings, advised: Findings, billed: float, forecast: float) -> list[str]:
    """A sentence for each price that is clearly above ours."""
    per_row, n_jobs = found["seconds_per_row"] or SECONDS_PER_ROW, len(found["jobs"])
    rows, said = (per_row - SECONDS_PER_ROW) * found["short_rows"], []
    if billed - rows > forecast + _SLACK * n_jobs:
        said.append(f"Jobs cost {(billed - rows) / forecast:.1f} times what quotes here say.")
    if rows:
        factor = shot_price(advised, per_row) / shot_price(advised, SECONDS_PER_ROW)
        said.append(
            f"Rows are dear: each costs about {per_row * 1e3:.1f} ms, "
            f"{per_row / SECONDS_PER_ROW:.0f} times our price, so a fit of many records may "
            f"cost up to {factor:.1f} times its quote."
        )
    gaps = found["other_seconds"]["session_gaps"] if found["other_seconds"] else 0.0
    if gaps > (quoted := session_seconds(n_jobs, forecast) - forecast) + _SLACK * n_jobs:
        said.append(
            f"A Session's gaps cost {gaps / quoted:.1f} times what quotes here say, and "
            "--mode batch does not pay for them."
        )
    return said
