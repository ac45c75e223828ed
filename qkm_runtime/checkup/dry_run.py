"""IBM's free dry run of a job as large as the engine's largest, before any QPU time is spent.

It shows whether IBM takes such a job, and what IBM would bill for it.
"""

import anyio

from qkm_runtime.checkup.bills import Findings
from qkm_runtime.checkup.jobs import largest_request
from qkm_runtime.devices.errors import DeviceError, InvalidJobError, TooLargeError
from qkm_runtime.devices.ibm.account import NoDryRunError
from qkm_runtime.engine import Runtime
from qkm_runtime.errors import RunStoppedError

# The checkup goes on without a dry run that takes longer than this.
_MAX_SECONDS = 1800
# IBM's price counts as ours if it is within this share of it.
_PRICE_TOLERANCE = 0.1


async def dry_run_largest_job(runtime: Runtime) -> Findings | None:
    """Return the findings of the dry run, or None if the instance offers none.

    They are the job's `rows`, `executions` and `forecast`, and IBM's `seconds` or an `error`.

    Raises:
        InvalidJobError: IBM found the circuit invalid, as it would in a job that is paid for.
    """
    if not runtime.is_paid or runtime.address is None:
        return None
    async with Runtime.for_dry_run(runtime.address, runtime.options, None) as dry_runtime:
        try:
            request = await largest_request(dry_runtime)
        except NoDryRunError:
            return None
        forecast = await dry_runtime.forecast(request)
        findings: Findings = {
            "rows": forecast.executions // request.shots,
            "executions": forecast.executions,
            "forecast": round(forecast.qpu_seconds, 3),
            "seconds": None,
            "error": None,
        }
        runtime.events.emit("dry_run", message="IBM is validating our largest job, for free.")
        try:
            with anyio.move_on_after(_MAX_SECONDS):
                findings["seconds"] = await dry_runtime.price(request)
        except InvalidJobError as error:
            raise InvalidJobError(
                f"IBM's dry run found the checkup's circuit invalid, so no QPU time was spent. "
                f"{error}"
            ) from None
        except (DeviceError, RunStoppedError) as error:
            # The findings name no account, and a message may.
            runtime.events.notice("dry_run", f"The dry run failed: {error}")
            findings["error"] = "too large" if isinstance(error, TooLargeError) else "failed"
    return findings


def describe_dry_run(findings: Findings | None) -> list[str]:
    """Return the verdict's sentence on the dry run, if there was one."""
    if findings is None:
        return []
    job = f"our largest job, of {findings['rows']:,} rows and {findings['executions']:,} executions"
    if findings["error"] == "too large":
        return [f"In a free dry run, IBM found {job}, too large. A run splits a job that fails so."]
    if findings["seconds"] is None:
        return [f"A free dry run of {job}, gave no price."]
    ratio = findings["seconds"] / findings["forecast"]
    comparison = "as we forecast"
    if abs(ratio - 1) > _PRICE_TOLERANCE:
        comparison = f"{ratio:.1f} times our forecast"
    return [
        f"In a free dry run, IBM accepted {job}, and priced it at {findings['seconds']:,.0f} "
        f"seconds, {comparison}."
    ]
