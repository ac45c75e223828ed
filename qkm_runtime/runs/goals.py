"""Going on with a stored fit towards another goal: a larger target or a smaller `label_error`.

A goal is no part of a fit's identity, so a call with another goal finds the same fit. The journal
keeps the list of goals that the fit has had. A resume replays each in turn, finds its jobs paid
for, and then measures only what the last goal adds.
"""

import math

from qkm_runtime.clustering.margins.doubt import final_limit
from qkm_runtime.clustering.strategy import Goal
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.summary import Summary


def goals_to_run(stored: Problem, summary: Summary | None, goal: Goal) -> tuple[Goal, ...] | None:
    """Return the goals that a stored fit must run through for a call with `goal`.

    Args:
        stored: The fit's problem, with the goals that it has had.
        summary: Its result, or None if it is unfinished.
        goal: What this call asks for.

    Returns:
        None if the stored result already gives what the call asks for.
    """
    if summary is None or summary["stopped"] == "callback":
        # The last goal was never reached, so the new one takes its place.
        return (*stored.earlier_goals, goal)
    if not _asks_for_more(goal, stored.settings.goal, summary["stopped"]):
        return None
    if not stored.settings.uses_margins:
        # The paper's variants make the same requests under any target, until it cuts them off.
        return (goal,)
    return (*stored.earlier_goals, stored.settings.goal, goal)


def _asks_for_more(goal: Goal, reached: Goal, stopped: str) -> bool:
    if stopped == "target":
        return (goal.target_qpu_seconds or math.inf) > (reached.target_qpu_seconds or math.inf)
    if stopped == "signal lost":
        return False
    return final_limit(goal.label_error).label_error < final_limit(reached.label_error).label_error
