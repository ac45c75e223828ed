"""What IBM charges, and how it limits submissions."""

# From public bills on Heron: a charge for each job, for each row of parameters, and for each
# execution the repetition delay, the circuit's duration and a little more.
SECONDS_PER_JOB = 2.6
SECONDS_PER_ROW = 100e-6
EXECUTION_OVERHEAD = 9e-6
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
