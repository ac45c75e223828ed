"""How many executions a job may hold: fewer after IBM finds one too large, and then more again."""

from qkm_runtime.engine.journal.journal import Journal

_FACT = "max_job_executions"
# Over a half, so that the work of a job that was too large fits in two.
_SHRINK = 0.6
_FIRST_PATIENCE = 3


def smaller_than(executions: int) -> int:
    return max(1, int(executions * _SHRINK))


class JobSize:
    """It doubles after some jobs have succeeded. Each time that fails, it waits 4 times longer."""

    def __init__(self, journal: Journal, most: int) -> None:
        self._journal, self._most = journal, most
        self._successes, self._patience, self._grown = 0, _FIRST_PATIENCE, False

    @property
    def executions(self) -> int:
        return int(min(self._most, self._journal.fact(_FACT) or self._most))

    def was_too_large(self, executions: int) -> None:
        self._journal.put_fact(_FACT, min(smaller_than(executions), self.executions))
        self._patience *= 4 if self._grown else 1
        self._successes, self._grown = 0, False

    def succeeded(self) -> None:
        self._successes += 1
        if self._successes >= self._patience and (size := self.executions) < self._most:
            self._journal.put_fact(_FACT, 2 * size if 2 * size < self._most else None)
            self._successes, self._grown = 0, True
