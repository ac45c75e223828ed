"""Choosing k: fits for several values in shared jobs, and which of them to keep."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

from qkm_runtime.engine import gather
from qkm_runtime.errors import InputError
from qkm_runtime.runs.config import RunConfig
from qkm_runtime.runs.fit import fit_shared
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import Notes, StoredFit, StoredRun, check_same_fit, identities
from qkm_runtime.runs.summary import Summary
from qkm_runtime.runs.wording import SIGNAL_LOST


async def sweep(problems: Sequence[Problem], notes: Notes, config: RunConfig) -> Summary:
    """The kept fit's summary, with the whole folder's usage, and the others under "choice".

    The problems differ only in k. A folder may hold them for other values of k.
    """
    async with config.open(config.run_dir) as runtime:
        wanted = problems[0].under(runtime.conventions, identities(runtime))
        for task in runtime.tasks.find():
            settings = replace(wanted.settings, n_clusters=task.settings["identity"]["n_clusters"])
            check_same_fit(runtime.run_dir, [task], replace(wanted, settings=settings))
        notes = notes | {"sweep": [problem.settings.n_clusters for problem in problems]}
        try:
            outcomes = await gather([partial(fit_shared, p, notes, runtime) for p in problems])
        except InputError:
            runtime.tasks.forget_unless_paid()
            raise
    summaries = {len(each.summary["centroids"]): each.summary for each in outcomes}
    choice = choose(list(summaries.values()))
    return summaries[choice["kept"]] | {"usage": asdict(runtime.usage()), "choice": choice}


def choose(summaries: Sequence[Summary]) -> Summary:
    """Choose a k, and return it as `kept`, with the `reason` and a few figures of all the `fits`.

    A fit whose signal was lost is kept only if that of every fit was.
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
        for summary in sorted(summaries, key=lambda summary: len(summary["centroids"]))
    ]
    sound = [fit for fit in fits if fit["stopped"] != SIGNAL_LOST]
    candidates = sound or fits
    scored = [fit for fit in candidates if fit["silhouette"] is not None]
    if scored:
        best = max(scored, key=lambda fit: fit["silhouette"])
        reason = (
            f"Kept k={best['k']}, since its silhouette of {best['silhouette']:.3f} is the highest: "
            "its clusters are the most distinct. The SSE falls with every k, so look there for an "
            "elbow."
        )
    else:
        best = candidates[0]
        reason = f"Kept k={best['k']}, the least, since none has a silhouette."
    if not sound:
        reason = (
            f"Noise left no signal for any k, so the choice of k={best['k']} means nothing. Try a "
            "less noisy backend."
        )
    elif len(sound) < len(fits):
        lost = ", ".join(str(fit["k"]) for fit in fits if fit not in sound)
        reason += f" Noise left no signal for k={lost}, which took no part in the choice."
    if sound and not best["reliable"]:
        reason += " Its labels are unreliable, so the choice may be too."
    return {"kept": best["k"], "reason": reason, "fits": fits}


def swept_fits(run: StoredRun) -> list[StoredFit]:
    """The fits of all the run's sweeps, which count as one. Empty if it has no sweep."""
    ks = {k for fit in run.fits for k in fit.notes.get("sweep", [])}
    return [fit for fit in run.fits if fit.problem.settings.n_clusters in ks]


def kept_fit(run: StoredRun, n_clusters: int | None = None) -> StoredFit:
    """The run's one fit, the one that its sweep kept, or the one with `n_clusters`.

    Raises:
        InputError: There is no such fit, there are several, or it is unfinished.
    """
    fits, swept = run.fits, swept_fits(run)
    if n_clusters is None and swept:
        fits = [fit for fit in swept if fit.summary is None][:1] or swept
        if fits is swept:
            n_clusters = choose([fit.summary or {} for fit in swept])["kept"]
    fits = [fit for fit in fits if n_clusters in (None, fit.problem.settings.n_clusters)]
    if len(fits) != 1:
        held = ", ".join(str(fit.problem.settings.n_clusters) for fit in run.fits)
        raise InputError(
            f"{run.folder} holds fits with k = {held}. Choose one with n_clusters."
            if held
            else f"{run.folder} holds no fit."
        )
    if fits[0].summary is None:
        raise InputError(f"The fit in {run.folder} is unfinished. Resume it first.")
    return fits[0]
