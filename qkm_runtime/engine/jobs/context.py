"""The objects that every part of an open run works with."""

from dataclasses import dataclass

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.accounting.costs import Costs
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.retries import DeviceCaller


@dataclass(frozen=True)
class RunContext:
    """One run's journal and costs, its way of calling the device, its events and its options.

    In a `dry_run`, IBM validates and prices each job without running it.
    """

    journal: Journal
    costs: Costs
    caller: DeviceCaller
    events: Events
    options: EngineOptions
    dry_run: bool = False

    async def calibration(self, device: Device) -> Calibration:
        """Return the device's current calibration, which a real device may have to download."""
        if device.simulated:
            return device.calibration()
        return await self.caller.call("read the calibration", device.calibration, large=True)
