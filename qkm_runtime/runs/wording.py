"""A result and a plan in words and short rows, for the terminal, notebooks and reports alike."""

import math
from typing import Any

Summary = dict[str, Any]

DOUBTFUL_BELOW = 0.9
SIGNAL_LOST = "signal lost"
FAR_ADVICE = "If it stands for a missing value, that record's label means nothing."
_ENDINGS = {
    "tol": "Converged after {}",
    "shot noise": "Converged after {}, as far as the shots can tell",
    "max_iter": "Not converged: stopped at its limit of {}",
    "shot limit": "Not converged: stopped at its limit on shots after {}",
    SIGNAL_LOST: "Not converged: noise left no signal after {}",
}


def verdict(summary: Summary) -> str:
    """Whether the fit converged, and how it compares with classical k-means."""
    n, classical = summary["n_iter"], summary["classical"]
    ending = _ENDINGS[summary["stopped"]].format(f"{n} iteration{'s' * (n != 1)}")
    if classical is None:
        return f"{ending}."
    ours, theirs = summary["sse"], classical["sse"]
    if abs(ours - theirs) <= 5e-4 * theirs:
        gap = "the same SSE as"
    elif ours > 10 * theirs:
        gap = "over ten times the SSE of"
    else:
        gap = f"an SSE {abs(ours / theirs - 1):.1%} {'above' if ours > theirs else 'below'} that of"
    start = "starts" if len(summary.get("starts", ())) > 1 else "start"
    return (
        f"{ending}, with {gap} classical k-means from the same {start}, and the same label for "
        f"{classical['shared_labels']:.1%} of the records."
    )


def figure(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def amount(value: float, digits: int = 4) -> str:
    """A number as people write it: its whole part, and at least `digits` significant ones."""
    if not 1e-9 <= abs(value) < 1e15:
        return f"{value + 0:.{digits}g}"  # adding 0 drops the sign of −0
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def seconds_basis(usage: Summary) -> str:
    return "billed by IBM" if usage["billed"] else "forecast"


def nearest_share(summary: Summary) -> float:
    """For 1:2, of the final labels. For the paper's variants, their mean over iterations."""
    return float(summary["nearest" if summary["settings"]["variant"] == "1:2" else "agreement"])


def result_rows(summary: Summary) -> list[tuple[str, str]]:
    usage, settings = summary["usage"], summary["settings"]
    doubtful = sum(confidence < DOUBTFUL_BELOW for confidence in summary["confidence"])
    choices = f", {settings['encoding']}, {settings['rule']} rule"
    comparator = summary.get("comparator", {})
    own = comparator.get("name") == "own"
    whose = ", for all k" * ("choice" in summary)
    classical, truth = summary.get("classical"), summary["v_measure"]
    return [
        ("Backend", summary["backend"] + " (simulated)" * summary["simulated"]),
        ("Variant", settings["variant"] + choices * (settings["variant"] != "1:2" and not own)),
        *([("Comparator", comparator["name"])] if comparator else []),
        ("Iterations", f"{summary['n_iter']}"),
        ("SSE", amount(summary["sse"], 5)),
        *([("SSE of classical k-means", amount(classical["sse"], 5))] if classical else []),
        ("Silhouette", figure(summary["silhouette"], ".3f")),
        *([] if truth is None else [("V-measure against the true classes", f"{truth:.3f}")]),
        ("Labels that name the nearest centroid", f"{nearest_share(summary):.1%}"),
        *(
            [
                ("Labels that noise changed", figure(comparator["changed_by_noise"], ".1%")),
                ("Noiseless choices unlike k-means'", figure(comparator["unlike_kmeans"], ".1%")),
            ]
            if own
            else []
        ),
        (f"Labels under {DOUBTFUL_BELOW:.0%} confidence", f"{doubtful:,}"),
        ("Jobs" + whose, f"{usage['jobs']:,}"),
        ("Executions" + whose, f"{usage['executions']:,}"),
        ("QPU seconds" + whose, f"{usage['qpu_seconds']:,.1f} ({seconds_basis(usage)})"),
        ("Seed", f"{summary['seed']}"),
    ]


def plan_rows(plan: Summary) -> list[list[str]]:
    """Under the header: nothing, "Likely", "At most"."""
    names = {
        "Iterations": "iterations",
        "Jobs": "jobs",
        "Executions": "executions",
        "QPU seconds": "qpu_seconds",
    }
    return [
        [name, *(f"{plan[kind][key]:,.0f}" for kind in ("likely", "at_most"))]
        for name, key in names.items()
    ]


def billing_lines(billing: Summary | None) -> list[str]:
    """Who gets the bill of a real device, and for what."""
    if billing is None:
        return []
    left = billing["allowance"]
    allowance = "It states no allowance." if left is None else f"It has {left:,.0f} seconds left."
    how = f"It runs in {billing['mode']} mode, which bills QPU time alone."
    if billing["mode"] == "session":
        how = (
            "It runs in a Session, which bills its whole clock, the gaps between jobs too: about "
            f"{billing['session_seconds']:,.0f} seconds. A Batch would cost about "
            f"{billing['batch_seconds']:,.0f}, and may queue for longer (--mode batch)."
        )
    payer = (
        f"The bill goes to the instance {billing['instance']!r} ({billing['plan'].title()} plan)."
    )
    return [f"{payer} {allowance}", how]
