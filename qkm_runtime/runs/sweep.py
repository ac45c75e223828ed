"""Choosing k: a *sweep* fits several values of k in shared jobs, and keeps one of them."""

import reprlib
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

from qkm_runtime.engine import Runtime, gather
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.fit import fit_shared, recover_progress
from qkm_runtime.runs.problem import KernelProblem, Problem
from qkm_runtime.runs.stored import (
    Notes,
    StoredFit,
    StoredRun,
    check_same_fit,
    stored_identities,
    with_stored_digits,
)
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.wording import SIGNAL_LOST, format_number
from qkm_runtime.utils.checks import check_integer

_MAX_FITS_LISTED = 20


async def sweep(problems: Sequence[Problem], notes: Notes, config: RunConfig) -> Summary:
    """Fit problems that differ only in k, and return the summary of the one that is kept.

    Its usage is the whole folder's, and "choice" holds the result of `choose_k`.

    Raises:
        InputError: The folder holds a fit that differs from these in more than k.
    """
    notes = notes | {"sweep": [problem.settings.n_clusters for problem in problems]}
    async with config.open(config.run_dir) as runtime:
        _check_only_k_differs(runtime, problems[0])
        try:
            fits = [partial(fit_shared, problem, notes, runtime) for problem in problems]
            results = await gather(fits)
        except InputError:
            # The corrected call should find the folder free.
            runtime.tasks.clear_journal_if_unpaid()
            raise
    summary_by_k = {len(result.summary["centroids"]): result.summary for result in results}
    choice = choose_k(list(summary_by_k.values()))
    return summary_by_k[choice["kept"]] | {"usage": asdict(runtime.usage()), "choice": choice}


def _check_only_k_differs(runtime: Runtime, problem: Problem) -> None:
    problem = problem.with_conventions(runtime.conventions, stored_identities(runtime))
    for task in runtime.tasks.find():
        same_k = problem.with_settings(n_clusters=task.settings["identity"]["n_clusters"])
        same_k = with_stored_digits(runtime.run_dir, [task], same_k)
        check_same_fit(runtime.run_dir, [task], same_k)


def choose_k(summaries: Sequence[Summary]) -> Summary:
    """Choose the k with the highest silhouette. A fit that lost its signal is the last resort.

    Returns:
        The k that is `kept`, the `reason` in words, and a few figures of each of the `fits`.
    """
    fits = [
        {
            "k": len(summary["centroids"]),
            "sse": summary["sse"],
            "silhouette": summary["silhouette"],
            "qpu_seconds": summary["usage"]["qpu_seconds"],
            "stopped": summary["stopped"],
            "reliable": "labels" not in summary["warnings"],
        }
        for summary in summaries
    ]
    fits.sort(key=lambda fit: fit["k"])
    candidates = [fit for fit in fits if fit["stopped"] != SIGNAL_LOST] or fits
    scored = [fit for fit in candidates if fit["silhouette"] is not None]
    best = max(scored, key=lambda fit: fit["silhouette"], default=candidates[0])
    return {"kept": best["k"], "reason": _reason_for(best, fits), "fits": fits}


def _reason_for(best: Summary, fits: list[Summary]) -> str:
    if best["stopped"] == SIGNAL_LOST:
        return (
            f"Noise left no signal for any k, so the choice of k={best['k']} means nothing. Try a "
            "less noisy backend."
        )
    if best["silhouette"] is None:
        reason = f"Kept k={best['k']}, the least, since none has a silhouette."
    else:
        reason = (
            f"Kept k={best['k']}, since its silhouette of {best['silhouette']:.3f} is the highest: "
            "its clusters are the most distinct. The SSE falls with every k, so look there for an "
            "elbow."
        )
    lost = [str(fit["k"]) for fit in fits if fit["stopped"] == SIGNAL_LOST]
    if lost:
        reason += (
            f" Noise left no signal for k={', '.join(lost)}, which took no part in the choice."
        )
    if not best["reliable"]:
        reason += " Its labels are unreliable, so the choice may be too."
    return reason


def swept_fits(run: StoredRun) -> list[StoredFit]:
    """Return the fits of all the run's sweeps, which count as one sweep. There may be none."""
    swept_ks = {k for fit in run.fits for k in fit.notes.get("sweep", [])}
    fits = [fit for fit in run.fits if not isinstance(fit.problem, KernelProblem)]
    return [fit for fit in fits if fit.problem.settings.n_clusters in swept_ks]


def select_fit(
    run: StoredRun,
    n_clusters: int | None = None,
    number: int | None = None,
    *,
    unfinished: bool = False,
    kernel: bool = False,
) -> StoredFit:
    """Return the run's fit that has `n_clusters` and this `number`, where those are given.

    With neither, return its only fit, or the one that its sweep kept.

    Args:
        unfinished: Whether a stopped fit will do. It gets the summary of its last iteration.
        kernel: Whether the fit must be one of `QKernelKMeans`, or must not be.

    Raises:
        InputError: There is no such fit, there are several, or it is unfinished.
    """
    swept = swept_fits(run)
    if number is not None:
        check_integer("fit", number, 1)
    elif n_clusters is None and swept:
        summaries = [fit.summary for fit in swept if fit.summary is not None]
        if len(summaries) < len(swept):
            raise InputError(
                f"The sweep in {run.folder} is unfinished. Resume it first, or choose one of its "
                "fits with n_clusters."
            )
        n_clusters = choose_k(summaries)["kept"]

    if not run.fits:
        raise InputError(f"{run.folder} holds no fit.")
    matching = [
        fit
        for fit in run.fits
        if n_clusters in (None, fit.problem.settings.n_clusters)
        and number in (None, run.fit_numbers[fit.id])
    ]
    if len(matching) != 1:
        raise InputError(_advice_on_choosing(run, by_number=number is not None))
    _check_estimator(run, matching[0], kernel=kernel)
    if matching[0].summary is not None:
        return matching[0]
    if not unfinished:
        raise InputError(
            f"The fit in {run.folder} is unfinished. Resume it first, or get its labels so far "
            "with QKMeans.load(folder, unfinished=True)."
        )
    (fit,) = matching
    return run.as_it_stands(fit, run.progress[fit.id] or recover_progress(run, fit))


def kernel_fit_error(run: StoredRun, fit: StoredFit) -> InputError:
    """Return the error for a use of a kernel fit that only `QKernelKMeans` has."""
    if fit.summary is None:
        advice = "It is unfinished. Run the script that made it again, which resumes it."
    else:
        advice = "It is finished. From Python, QKernelKMeans.load(folder) gives its model."
    return InputError(f"{run.folder} holds a fit of QKernelKMeans. {advice}")


def _check_estimator(run: StoredRun, fit: StoredFit, *, kernel: bool) -> None:
    """Refuse the other estimator's fit, and a kernel fit that is unfinished."""
    if isinstance(fit.problem, KernelProblem):
        if not kernel or fit.summary is None:
            raise kernel_fit_error(run, fit)
    elif kernel:
        raise InputError(f"{run.folder} holds a fit of QKMeans. Use QKMeans.load.")


def _advice_on_choosing(run: StoredRun, *, by_number: bool) -> str:
    """Say which fits a run holds. If k does not tell them apart, list what else does."""
    settings = [vars(fit.problem.settings) | {"seed": fit.problem.seed} for fit in run.fits]
    ks = [str(each["n_clusters"]) for each in settings]
    if len(set(ks)) == len(ks) and not by_number:
        return f"{run.folder} holds fits with k = {', '.join(ks)}. Choose one with n_clusters."

    differing = [
        name
        for name, value in settings[0].items()
        if name not in ("n_clusters", "random_state")
        and any(each.get(name) != value for each in settings)
    ]
    first = run.fit_numbers[run.fits[0].id]
    lines = [f"{run.folder} holds {len(ks)} fit(s). Choose one by its number, as in fit={first}."]
    for fit, each in zip(run.fits[:_MAX_FITS_LISTED], settings, strict=False):
        traits = [f"k = {each['n_clusters']}", f"{len(fit.problem.records):,} records"]
        traits += [f"{name} {reprlib.repr(each[name])}" for name in differing if name in each]
        traits.append(
            f"SSE {format_number(fit.summary['sse'], 5)}" if fit.summary else "unfinished"
        )
        lines.append(f"  {run.fit_numbers[fit.id]}: {', '.join(traits)}")
    if len(ks) > _MAX_FITS_LISTED:
        lines.append("`qkm status` and list_fits show the rest.")
    return "\n".join(lines)
