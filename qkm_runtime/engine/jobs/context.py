"""What every part of an open engine works with."""

from dataclasses import dataclass

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.protocol import Device
from qkm_runtime.engine.events import Events
from qkm_runtime.engine.jobs.retries import Caller
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.options import EngineOptions


@dataclass(frozen=True)
class RunContext:
    """One run's journal, its way of calling the device, its events and its options."""

    journal: Journal
    caller: Caller
    events: Events
    options: EngineOptions

    async def calibration(self, device: Device) -> Calibration:
        if device.simulated:
            return device.calibration()
        return await self.caller.patiently("read the calibration", device.calibration, bulk=True)
