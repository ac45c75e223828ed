"""Who gets the bill, and how it is reckoned."""

from dataclasses import dataclass
from typing import Any

from qkm_runtime.devices.prices import session_seconds
from qkm_runtime.devices.protocol import BilledDevice, Instance
from qkm_runtime.engine.jobs.context import RunContext


@dataclass(frozen=True)
class Billing:
    """`allowance` is the instance's seconds that are left, if it has a limit and says so."""

    instance: Instance
    allowance: float | None
    mode: str

    def billed(self, jobs: float, qpu_seconds: float) -> float:
        """The seconds to expect on the bill, which for a Session are those of its clock."""
        return session_seconds(jobs, qpu_seconds) if self.mode == "session" else qpu_seconds

    def quote(self, jobs: float, qpu_seconds: float) -> dict[str, Any]:
        """A plan's `billing`."""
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
    usage = await run.caller.patiently("read the instance's usage", device.usage)
    mode: str = device.callers_session[1] if device.callers_session else run.options.mode
    if mode == "auto":
        mode = "batch" if device.instance.plan == "open" else "session"
    return Billing(device.instance, usage.left, mode)
