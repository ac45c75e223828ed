"""What IBM charges, and how it limits submissions."""

# The usage formula: a fixed charge a job, and for each execution the repetition delay, the
# circuit, and a reset that brings a short circuit on Heron to the published 0.35 ms.
SECONDS_PER_JOB = 2.0
RESET_SECONDS = 100e-6
HERON_REP_DELAY = 250e-6
FREE_PLAN_SECONDS = 600

# Recorded jobs took at least 4.5 seconds beyond their QPU time, and polling adds a little.
_LATENCY_SECONDS = 5.0
_SUBMITS_A_MINUTE = 5


def session_seconds(jobs: float, qpu_seconds: float) -> float:
    """A Session's clock for jobs that run one after another, with `qpu_seconds` in all."""
    if not jobs:
        return 0.0
    each = qpu_seconds / jobs + _LATENCY_SECONDS
    minutes, rest = divmod(max(jobs - 1, 0), _SUBMITS_A_MINUTE)
    return max(jobs * each, 60 * minutes + (rest + 1) * each)
