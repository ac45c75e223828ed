"""A result and a plan in words and short tables, for the terminal, notebooks and reports alike."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

from qkm_runtime.devices.address import RANDOM_DATA_WARNING, is_mock

Summary = dict[str, Any]
TableRows = Sequence[Sequence[str]]

# A label with less confidence than this is shown as doubtful.
DOUBTFUL_BELOW = 0.9
SIGNAL_LOST = "signal lost"
# The "method" in the identity and the summary of a fit of `QKernelKMeans`.
KERNEL = "kernel"
FAR_ADVICE = "If it stands for a missing value, that record's label means nothing."
# For each value of a summary's "stopped". The gap takes the number of iterations.
_ENDINGS = {
    "tol": "Converged after {}",
    "shot noise": "Converged after {}, as far as the shots can tell",
    "max_iter": "Not converged: stopped at its limit of {}",
    "shot limit": "Not converged: stopped at its limit on shots after {}",
    "target": "Not converged: stopped at its target of QPU seconds after {}",
    "callback": "Not converged: ended by its callback after {}",
    "unfinished": "Not converged: unfinished after {}",
    SIGNAL_LOST: "Not converged: noise left no signal after {}",
}
# Likewise for a kernel fit. The gap takes its landmarks and its rounds of measuring.
_KERNEL_ENDINGS = {
    "confident": "Converged with {}",
    "shot limit": "Not converged: stopped at its limit on shots, with {}",
    "flat kernel": "Not converged: the feature map cannot tell the records apart. Stopped with {}",
    SIGNAL_LOST: "Not converged: noise left no signal, with {}",
}
# What the verdict adds to its baseline, for each update.
_WITH_UPDATE = {
    "mean": "",
    "median": " with the median update",
    "spherical": " with the spherical update",
    "own": " with your own update",
}
# Two SSEs that differ by less than this share are called the same.
_SAME_SSE = 5e-4
# A custom comparator need not follow distances, so a larger share gets a remark and no warning.
_NOTABLY_UNLIKE_KMEANS = 0.1


def verdict(summary: Summary) -> str:
    """Say whether a fit converged, and how it compares with classical k-means."""
    n_iter = summary["n_iter"]
    iterations = "1 iteration" if n_iter == 1 else f"{n_iter} iterations"
    ending = _ENDINGS[summary["stopped"]].format(iterations)
    classical = summary["classical"]
    if classical is None:
        return f"{ending}."
    comparison = _compare_sse(summary["sse"], classical["sse"])
    start = "starts" if len(summary.get("starts", ())) > 1 else "start"
    baseline = f"classical k-means from the same {start}"
    if summary.get("settings", {}).get("split_merge"):
        baseline += ", which splits and merges clusters too"
    baseline += _WITH_UPDATE[_update_of(summary)]
    sentences = [
        f"{ending}, with {comparison} {baseline}.",
        f"The two give the same label to {classical['shared_labels']:.1%} of the records.",
    ]
    unlike_kmeans = summary["comparator"]["unlike_kmeans"] if _is_custom(summary) else None
    if unlike_kmeans is not None and unlike_kmeans > _NOTABLY_UNLIKE_KMEANS:
        sentences.append(
            "Even with no noise, the comparator would not choose the nearest centroid for "
            f"{unlike_kmeans:.0%} of them. If it should, check the circuit and the data's scale."
        )
    return " ".join(sentences)


def kernel_verdict(summary: Summary) -> str:
    """Say how a kernel fit ended, and how it compares with kernel k-means on the exact kernel."""
    work = f"{summary['n_landmarks']:,} landmark(s) after {summary['n_iter']} iteration(s)"
    ending = _KERNEL_ENDINGS[summary["stopped"]].format(work)
    classical = summary["classical"]
    if classical is None:
        return f"{ending}."
    comparison = _compare_sse(classical["sse_of_labels"], classical["sse"])
    records = "the records"
    if classical["records"] < len(summary["labels"]):
        records = f"a sample of {classical['records']:,} records"
    return (
        f"{ending}. On the exact kernel its labels have {comparison} classical kernel k-means, "
        f"which gives the same label to {classical['shared_labels']:.1%} of {records}."
    )


def is_kernel(summary: Summary) -> bool:
    """Return whether a summary is that of a `QKernelKMeans`."""
    return summary.get("method") == KERNEL


def cluster_count(summary: Summary) -> int:
    """Return a summary's k. A kernel fit has no centroids, and a classical one no settings."""
    return int(
        summary["settings"]["n_clusters"] if is_kernel(summary) else len(summary["centroids"])
    )


def _update_of(summary: Summary) -> str:
    # The summaries of earlier releases have no "update".
    return str(summary.get("settings", {}).get("update", "mean"))


def with_random_data_label(summary: Summary) -> Summary:
    """Return a summary that says so throughout if its counts are a mock device's random data."""
    if summary["simulated"] or not is_mock(summary["backend"]) or summary.get("random_data"):
        return summary
    message = RANDOM_DATA_WARNING.format(device=summary["backend"])
    return summary | {
        "verdict": f"{message} {summary['verdict']}",
        "random_data": True,
        "warnings": summary["warnings"] | {"labels": message},
    }


def _compare_sse(measured: float, classical: float) -> str:
    if abs(measured - classical) <= _SAME_SSE * classical:
        return "the same SSE as"
    if measured > 10 * classical:
        return "over ten times the SSE of"
    side = "above" if measured > classical else "below"
    return f"an SSE {abs(measured / classical - 1):.1%} {side} that of"


def format_optional(value: float | None, form: str) -> str:
    """Format a number by the specification `form`, or give a dash for None."""
    return "–" if value is None else format(value, form)


def format_number(value: float, digits: int = 4, *, keep_zeros: bool = False) -> str:
    """Write a number as people do: all of its whole part, and `digits` significant digits at least.

    Zeros that end a fraction are dropped, unless `keep_zeros` is true. A tiny or a vast number gets
    an exponent.
    """
    if not 1e-9 <= abs(value) < 1e15:
        # Adding 0 drops the sign of −0.
        return f"{value + 0:.{digits}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text and not keep_zeros else text


def seconds_basis(usage: Summary) -> str:
    """Say whether a usage's QPU seconds were billed or forecast."""
    return "billed by IBM" if usage["billed"] else "forecast"


def nearest_share(summary: Summary) -> float:
    """Return the share of labels that name the nearest centroid.

    For 1:2 it is that of the final labels, and for the paper's variants a mean over iterations.
    """
    key = "nearest" if summary["settings"]["variant"] == "1:2" else "agreement"
    return float(summary[key])


def adjusted_rand_index(pairs: dict[str, float]) -> float:
    """Compute scikit-learn's adjusted Rand index from a summary's `pair_confusion`.

    Every release stored those shares, so this needs neither the records nor their classes.
    """
    together = pairs["together_in_both"]
    apart = pairs["apart_in_both"]
    split = pairs["split"]
    joined = pairs["joined"]
    if split == joined == 0:
        return 1.0
    denominator = (together + split) * (split + apart) + (together + joined) * (joined + apart)
    return 2 * (together * apart - split * joined) / denominator


def result_rows(summary: Summary) -> list[tuple[str, str]]:
    """Return the main figures of a fit as the rows of a table, each a name and a value."""
    if is_kernel(summary):
        return [*_kernel_rows(summary), *_cost_rows(summary)]
    return [*_setup_rows(summary), *_quality_rows(summary), *_cost_rows(summary)]


def _is_custom(summary: Summary) -> bool:
    # The summaries of the first releases have no "comparator".
    return bool(summary.get("comparator", {}).get("name") == "own")


def _backend_row(summary: Summary) -> tuple[str, str]:
    backend = summary["backend"]
    if summary["simulated"]:
        backend += " (simulated)"
    elif is_mock(backend):
        backend += " (random data)"
    return "Backend", backend


def _doubt_row(summary: Summary) -> tuple[str, str]:
    n_doubtful = sum(confidence < DOUBTFUL_BELOW for confidence in summary["confidence"])
    return f"Labels under {DOUBTFUL_BELOW:.0%} confidence", f"{n_doubtful:,}"


def _true_class_rows(summary: Summary) -> list[tuple[str, str]]:
    if summary["v_measure"] is None:
        return []
    return [
        ("ARI against the true classes", f"{adjusted_rand_index(summary['pair_confusion']):.3f}"),
        ("V-measure against the true classes", f"{summary['v_measure']:.3f}"),
    ]


def _kernel_rows(summary: Summary) -> list[tuple[str, str]]:
    rows = [
        _backend_row(summary),
        ("Landmarks", f"{summary['n_landmarks']:,}"),
        ("Dimensions above the noise", f"{summary['n_dimensions']:,}"),
        ("Iterations", f"{summary['n_iter']}"),
        ("SSE in the feature space, as measured", format_number(summary["sse"], 4)),
    ]
    if classical := summary["classical"]:
        scope = f"on the exact kernel of {classical['records']:,} records"
        rows += [
            (f"SSE of these labels, {scope}", format_number(classical["sse_of_labels"], 5)),
            ("SSE of classical kernel k-means, likewise", format_number(classical["sse"], 5)),
        ]
    rows += _true_class_rows(summary)
    return [*rows, _doubt_row(summary)]


def _setup_rows(summary: Summary) -> list[tuple[str, str]]:
    settings = summary["settings"]
    variant = settings["variant"]
    if variant != "1:2" and not _is_custom(summary):
        variant += f", {settings['encoding']}, {settings['rule']} rule"
    rows = [_backend_row(summary), ("Variant", variant)]
    if summary.get("comparator"):
        rows.append(("Comparator", summary["comparator"]["name"]))
    if _update_of(summary) != "mean":
        rows.append(("Update", _update_of(summary)))
    return rows


def _quality_rows(summary: Summary) -> list[tuple[str, str]]:
    sse_by_name = {"SSE": summary["sse"]}
    if summary.get("classical"):
        sse_by_name["SSE of classical k-means"] = summary["classical"]["sse"]
    rows = [("Iterations", f"{summary['n_iter']}")]
    rows += [(name, format_number(sse, 5, keep_zeros=True)) for name, sse in sse_by_name.items()]
    if moves := summary.get("moves"):
        n_kept = sum(move["kept"] for move in moves)
        rows.append(("Split-and-merge moves (classical)", f"{n_kept} kept of {len(moves)} tried"))
    rows.append(("Silhouette", format_optional(summary["silhouette"], ".3f")))
    rows += _true_class_rows(summary)
    rows.append(("Labels that name the nearest centroid", f"{nearest_share(summary):.1%}"))
    if _is_custom(summary):
        comparator = summary["comparator"]
        rows += [
            ("Labels that noise changed", format_optional(comparator["changed_by_noise"], ".1%")),
            (
                "Noiseless choices unlike k-means'",
                format_optional(comparator["unlike_kmeans"], ".1%"),
            ),
        ]
    return [*rows, _doubt_row(summary)]


def _cost_rows(summary: Summary) -> list[tuple[str, str]]:
    usage = summary["usage"]
    scope = ", for all k" if "choice" in summary else ""
    return [
        (f"Jobs{scope}", f"{usage['jobs']:,}"),
        (f"Executions{scope}", f"{usage['executions']:,}"),
        (f"QPU seconds{scope}", f"{usage['qpu_seconds']:,.1f} ({seconds_basis(usage)})"),
        ("Seed", f"{summary['seed']}"),
    ]


def plan_rows(plan: Summary) -> list[list[str]]:
    """Return a plan's costs as the rows of a table: a name, the likely value and the bound."""
    keys = {
        "Iterations": "iterations",
        "Jobs": "jobs",
        "Executions": "executions",
        "QPU seconds": "qpu_seconds",
    }
    return [
        [name, f"{plan['likely'][key]:,.0f}", f"{plan['at_most'][key]:,.0f}"]
        for name, key in keys.items()
    ]


def billing_lines(billing: Summary | None) -> list[str]:
    """Say who gets the bill of a real device, and for what. A simulator has no `billing`."""
    if billing is None:
        return []
    if billing.get("mock"):
        return ["It is a mock device, which returns random data. IBM charges nothing for its jobs."]
    payer = (
        f"The bill goes to the instance {billing['instance']!r} ({billing['plan'].title()} plan)."
    )
    if billing["allowance"] is None:
        allowance = "It states no allowance."
    else:
        allowance = f"It has {billing['allowance']:,.0f} seconds left."
    if billing["mode"] == "session":
        mode = (
            "It runs in a Session, which bills its whole clock, the gaps between jobs too: about "
            f"{billing['session_seconds']:,.0f} seconds. A Batch would cost about "
            f"{billing['batch_seconds']:,.0f}, and may queue for longer (--mode batch)."
        )
    else:
        mode = f"It runs in {billing['mode']} mode, which bills QPU time alone."
    return [f"{payer} {allowance}", mode]


class _DisplayedDict(dict[str, Any]):
    """A dict that IPython shows as some sentences and a table."""

    def _sentences_and_rows(self) -> tuple[list[str], TableRows]:
        raise NotImplementedError

    def _repr_html_(self) -> str | None:
        try:
            sentences, rows = self._sentences_and_rows()
        except KeyError:
            # The user has taken entries out, and IPython then shows the plain dict.
            return None
        paragraphs = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)
        body = ""
        for row in rows:
            cells = "".join(f'<td style="text-align:left">{escape(cell)}</td>' for cell in row)
            body += f"<tr>{cells}</tr>"
        return f"{paragraphs}<table>{body}</table>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        try:
            sentences, rows = self._sentences_and_rows()
        except KeyError:
            printer.pretty(dict(self))
            return
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        printer.text("\n".join(sentences + lines))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds a plain dict, which needs nothing of this package to load.
        return dict, (dict(self),)


class SummaryDict(_DisplayedDict):
    """The dict that `QKMeans.summary` returns, which a notebook shows as a short table."""

    def _sentences_and_rows(self) -> tuple[list[str], TableRows]:
        opening = [self["verdict"]] if "verdict" in self else []
        return [*opening, *self["warnings"].values()], result_rows(self)


class PlanDict(_DisplayedDict):
    """The dict that `QKMeans.plan` returns, which a notebook shows as a short table."""

    def _sentences_and_rows(self) -> tuple[list[str], TableRows]:
        circuit = (
            f"Its {self['variant']} circuit has {self['qubits']} qubits and "
            f"{self['two_qubit_gates']:,} two-qubit gate(s), and runs on {self['tiles']} tile(s)."
        )
        sentences = [self["forecast"], *billing_lines(self.get("billing")), circuit]
        return sentences, [["", "Likely", "At most"], *plan_rows(self)]
