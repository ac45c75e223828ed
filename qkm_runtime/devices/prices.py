"""State what IBM charges, in seconds, and how it limits submissions."""

# From public bills on Heron: a charge for each job, for each row of parameters, and for each
# execution the repetition delay, the circuit's duration and a little more.
SECONDS_PER_JOB = 2.6
SECONDS_PER_ROW = 100e-6
EXECUTION_OVERHEAD = 9e-6
HERON_REP_DELAY = 250e-6
FREE_PLAN_SECONDS = 600
# This is what Heron's bills show. IBM promises no rate.
SECONDS_PER_RESOURCE_UNIT = 60.0

# Recorded jobs took at least 4.5 seconds beyond their QPU time, and polling adds a little.
_LATENCY_SECONDS = 5.0
SUBMITS_PER_MINUTE = 5


def session_seconds(jobs: float, qpu_seconds: float, gap: float = _LATENCY_SECONDS) -> float:
    """Estimate a Session's wall-clock seconds for consecutive jobs of `qpu_seconds` in all.

    Each job adds a `gap`, in seconds, and the limit on submissions may add more.
    """
    if not jobs:
        return 0.0
    per_job = qpu_seconds / jobs + gap
    minutes, extra_jobs = divmod(max(jobs - 1, 0), SUBMITS_PER_MINUTE)
    return max(jobs * per_job, 60 * minutes + (extra_jobs + 1) * per_job)
