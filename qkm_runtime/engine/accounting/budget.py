"""Deciding whether a job may be sent, by the user's budget and the instance's usage limit."""

from qkm_runtime.devices.errors import QUOTA_MESSAGE, QuotaError
from qkm_runtime.devices.protocol import Instance
from qkm_runtime.engine.accounting.bills import BillReader
from qkm_runtime.engine.accounting.costs import Costs
from qkm_runtime.errors import BudgetError


def check_budget(used: float, forecast: float, budget: float) -> None:
    """Raise `BudgetError` if a job's forecast does not fit in what is left. All are QPU seconds."""
    if used + forecast > budget:
        raise BudgetError(
            f"Stopped within the budget: {used:.1f} QPU seconds are used, the next job needs about "
            f"{forecast:.1f}, and max_qpu_seconds is {budget:g}. Raise it to go on.",
            used,
        )


class Budget:
    """The limit on a simulated run. A `forecast` is a job's QPU seconds by the price model.

    Attributes:
        seconds: The user's `max_qpu_seconds`, or None for no limit.
    """

    def __init__(self, costs: Costs, seconds: float | None) -> None:
        self.seconds = seconds
        self._costs = costs

    def left(self) -> float | None:
        """Return the seconds that are neither spent nor promised, or None if there is no limit."""
        return None if self.seconds is None else self.seconds - self._costs.spent()

    def check(self, forecast: float) -> None:
        """Raise `RunStoppedError` unless a job with this forecast may be sent."""
        if self.seconds is not None:
            check_budget(self._costs.spent(), self._costs.prices.seconds(forecast), self.seconds)


class BilledBudget(Budget):
    """The limits on a run at IBM, where bills may be late and the instance has a limit too.

    It checks a job against the worst case, so that only the last job can pass the budget.
    """

    def __init__(
        self, costs: Costs, seconds: float | None, bills: BillReader, instance: Instance
    ) -> None:
        super().__init__(costs, seconds)
        self._bills = bills
        self._instance = instance
        # The seconds that are left under the instance's usage limit, if it has one.
        self._allowance: float | None = None

    def worst_case(self) -> float:
        """Return the maximum that the run can have spent once its open jobs have ended."""
        return self._costs.spent() + self._possible_overrun()

    async def refresh(self, forecast: float, *, may_wait: bool) -> None:
        """Read the instance's allowance, and any missing bill that keeps the next job back.

        With `may_wait`, bills that could make room for the job are given about half a minute.
        """
        self._allowance = await self._bills.read_allowance()
        if self.seconds is None:
            return
        shortfall = self.worst_case() + self._costs.prices.seconds(forecast) - self.seconds
        unbilled_overrun = self._bills.possible_overrun()
        if shortfall > 0 and unbilled_overrun:
            await self._bills.read_remaining(wait=may_wait and shortfall <= unbilled_overrun)
            self._allowance = await self._bills.read_allowance()

    def check(self, forecast: float) -> None:
        """Raise `RunStoppedError` unless the job fits both the budget and the allowance."""
        needed = self._costs.prices.seconds(forecast)
        if self.seconds is not None and self._possible_overrun():
            self._check_worst_case(needed, self.seconds)
        super().check(forecast)
        if self._allowance is not None:
            self._check_allowance(needed, self._allowance)

    def _possible_overrun(self) -> float:
        """Return the seconds that open and unbilled jobs may cost beyond their forecasts."""
        costs = self._costs
        caps = sum(costs.prices.cap(job.forecast) for job in costs.journal.open_jobs.values())
        return caps - costs.promised() + self._bills.possible_overrun()

    def _check_worst_case(self, needed: float, budget: float) -> None:
        worst_case = self.worst_case()
        if worst_case + needed <= budget:
            return
        if self._costs.journal.open_jobs:
            jobs = "jobs that are under way, or whose bills are missing"
            advice = "run `qkm cancel`"
        else:
            jobs = "jobs whose bills are missing"
            advice = "resume once IBM has billed them"
        raise BudgetError(
            f"Stopped within the budget: {jobs} may bring the QPU seconds to {worst_case:.1f}, "
            f"the next job needs about {needed:.1f}, and max_qpu_seconds is {budget:g}. "
            f"Raise it to go on, or {advice}.",
            worst_case,
        )

    def _check_allowance(self, needed: float, allowance: float) -> None:
        if allowance == 0:
            raise QuotaError(QUOTA_MESSAGE)
        left = allowance - self._costs.promised()
        if left < needed:
            raise QuotaError(
                f"The IBM instance {self._instance} has {max(left, 0):,.0f} seconds left "
                f"under its usage limit, and the next job needs about {needed:,.0f}, so it was not "
                "sent. Resume the run when the instance has time again, or with --instance."
            )
