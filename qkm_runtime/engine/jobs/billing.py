"""Who gets the bill, and how it is calculated."""

from dataclasses import dataclass
from typing import Any

from qkm_runtime.devices.prices import session_seconds
from qkm_runtime.devices.protocol import BilledDevice, Instance
from qkm_runtime.engine.jobs.context import RunContext


@dataclass(frozen=True)
class Billing:
    """The terms on which a run is billed.

    Attributes:
        instance: The IBM instance that pays.
        allowance: The seconds that the instance has left, if it has a limit and reports it.
        mode: "session", "batch" or "job".
    """

    instance: Instance
    allowance: float | None
    mode: str

    def billed(self, jobs: float, qpu_seconds: float) -> float:
        """Return the seconds to expect on the bill, which for a Session are those of its clock."""
        return session_seconds(jobs, qpu_seconds) if self.mode == "session" else qpu_seconds

    def quote(self, jobs: float, qpu_seconds: float) -> dict[str, Any]:
        """Return the `billing` entry of a plan with so many jobs and QPU seconds."""
        return {
            "instance": self.instance.name,
            "crn": self.instance.id,
            "plan": self.instance.plan,
            "allowance": self.allowance,
            "mode": self.mode,
            "session_seconds": session_seconds(jobs, qpu_seconds),
            "batch_seconds": qpu_seconds,
        }


async def read_billing(device: BilledDevice, run: RunContext) -> Billing:
    """Ask IBM for the instance's allowance, and work out which mode the run will use."""
    usage = await run.caller.call("read the instance's usage", device.usage)
    mode: str = run.options.mode
    if device.callers_session:
        _, mode = device.callers_session
    if mode == "auto":
        mode = "batch" if device.instance.plan == "open" else "session"
    return Billing(device.instance, usage.left, mode)
