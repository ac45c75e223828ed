"""Compare a checkup's bills with our prices, and say in sentences what they show."""

from typing import Any

from qkm_runtime.clustering.margins.design import MIN_ROW_SHOTS
from qkm_runtime.devices.prices import SECONDS_PER_ROW, session_seconds

Findings = dict[str, Any]
"""A checkup's result, or a part of it such as one setting, as plain JSON values."""

# The names of the three jobs in the findings.
DEFAULT_JOB = "default delay"
SHORT_JOB = "short delay"
ROWS_JOB = "short rows"
# A bill may exceed its forecast by this many seconds and show nothing: it is rounded up, and its
# fixed part is known only to a second.
_BILL_TOLERANCE = 1.5


def measured_row_price(findings: Findings) -> float | None:
    """Return the seconds that a parameter row costs, or None if the bills cannot tell.

    It is our own price, unless the bill of the short rows is clearly further above its forecast
    than that of the first job.
    """
    first_job = findings["jobs"][0]
    rows_job = findings["jobs"][-1]
    if ROWS_JOB in findings["unchecked"] or None in (first_job["billed"], rows_job["billed"]):
        return None
    ratio = max(first_job["billed"] / first_job["forecast"], 1)
    excess = rows_job["billed"] - ratio * rows_job["forecast"]
    if excess <= _BILL_TOLERANCE:
        return SECONDS_PER_ROW
    return float(SECONDS_PER_ROW + excess / findings["short_rows"])


def shot_price(setting: Findings, seconds_per_row: float) -> float:
    """Return the seconds of one shot, with its share of the price of a fit's shortest row."""
    return float(setting["seconds_per_execution"] + seconds_per_row / MIN_ROW_SHOTS)


def describe_bills(findings: Findings, advised: Findings) -> list[str]:
    """Return the verdict's sentences on whether our quotes hold, for the `advised` setting."""
    jobs = findings["jobs"]
    forecast = sum(job["forecast"] for job in jobs)
    if findings["simulated"]:
        return [f"This was simulated, so it has no bill. The forecast is {forecast:.0f} seconds."]
    if any(job["billed"] is None for job in jobs):
        cost = "" if findings["unchecked"] else ", at no cost"
        return [
            "IBM's bills are late or cannot be read, so the prices are unchecked. `qkm resume` on "
            f"this run looks for them again{cost}."
        ]

    billed = sum(job["billed"] for job in jobs)
    if findings.get("random_data"):
        return [
            f"IBM priced the jobs at {billed:.0f} seconds, against a forecast of {forecast:.0f}."
        ]
    total = _describe_total(findings, billed, forecast)
    excesses = _describe_excesses(findings, advised, billed, forecast)
    advice = "Give every fit --max-qpu-seconds."
    if findings["bills_estimated"]:
        caveat = (
            "IBM gave its bills in resource units alone, so the prices are unchecked: compare "
            "IBM's platform. What follows counts about a minute a unit, which IBM does not promise."
        )
        excesses = [f"At that rate, {text[0].lower()}{text[1:]}" for text in excesses]
        return [caveat, f"At that rate the bill is {total}.", *excesses, advice]
    if excesses:
        return [f"IBM billed {total}.", *excesses, advice]
    other = findings["other_seconds"]
    if other and other["unused_jobs"] <= _BILL_TOLERANCE and not findings["unchecked"]:
        return [f"IBM billed {total}, so the quotes hold."]
    return [f"IBM billed {total}, so the quotes hold for the finished jobs."]


def _describe_total(findings: Findings, billed: float, forecast: float) -> str:
    """Return the whole bill in words, with its parts if it covers more than the finished jobs."""
    other = findings["other_seconds"]
    against = f"against a forecast of {forecast:.0f}"
    if other is None:
        return f"{billed:.0f} seconds {against}, besides a part that is late or cannot be read"
    names = {"session_gaps": "a Session's gaps", "unused_jobs": "failed or unfinished work"}
    parts = [f"{other[key]:.0f} for {name}" for key, name in names.items() if other[key] > 0.5]
    if not parts:
        return f"{billed:.0f} seconds, {against}"
    return (
        f"{findings['usage']['qpu_seconds']:.0f} seconds: {', '.join(parts)}, and {billed:.0f} for "
        f"the finished jobs {against}"
    )


def _describe_excesses(
    findings: Findings, advised: Findings, billed: float, forecast: float
) -> list[str]:
    """Return a sentence for each price that is clearly above ours: of jobs, rows and a Session."""
    sentences = []
    n_jobs = len(findings["jobs"])
    tolerance = _BILL_TOLERANCE * n_jobs
    row_price = findings["seconds_per_row"] or SECONDS_PER_ROW
    row_excess = (row_price - SECONDS_PER_ROW) * findings["short_rows"]

    if billed - row_excess > forecast + tolerance:
        factor = (billed - row_excess) / forecast
        sentences.append(f"Jobs cost {factor:.1f} times what quotes here say.")
    if row_excess:
        factor = shot_price(advised, row_price) / shot_price(advised, SECONDS_PER_ROW)
        sentences.append(
            f"Each parameter row costs more than we forecast: about {row_price * 1e3:.1f} ms, "
            f"{row_price / SECONDS_PER_ROW:.0f} times our price, so a fit of many records may "
            f"cost up to {factor:.1f} times its quote."
        )
    gaps = findings["other_seconds"]["session_gaps"] if findings["other_seconds"] else 0.0
    quoted_gaps = session_seconds(n_jobs, forecast) - forecast
    if gaps > quoted_gaps + tolerance:
        sentences.append(
            f"A Session's gaps cost {gaps / quoted_gaps:.1f} times what quotes here say, and "
            "--mode batch does not pay for them."
        )
    return sentences
