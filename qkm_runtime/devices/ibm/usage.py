"""Read IBM's usage figures as seconds, from its older fields or from resource units."""

from typing import Any

from qiskit_ibm_runtime import IBMBackend

from qkm_runtime.devices.prices import SECONDS_PER_RESOURCE_UNIT
from qkm_runtime.devices.protocol import Bill, InstanceUsage


class UsageReader:
    """A reader of the usage of one device's jobs, sessions and instance.

    Attributes:
        seconds_per_unit: The rate of a resource unit, from the last bill that had both figures.
    """

    def __init__(self) -> None:
        self.seconds_per_unit = SECONDS_PER_RESOURCE_UNIT
        self._first_units: float | None = None

    def read_bill(self, usage: object, seconds_field: object) -> Bill:
        """Return the bill for a job or a session.

        Args:
            usage: The `usage` part of IBM's reply.
            seconds_field: The reply's older field of seconds, which IBM will drop.
        """
        units = _number_field(usage, "value")
        seconds = _number(seconds_field)
        if seconds is None:
            seconds = _metered_seconds(usage)
        if seconds and units:
            self.seconds_per_unit = seconds / units
        if seconds is None and units is not None:
            return Bill(units * self.seconds_per_unit, estimated=True)
        return Bill(seconds)

    def read_instance_usage(self, backend: IBMBackend) -> InstanceUsage:
        """Fetch the seconds that the backend's instance has used, and has left under its limit.

        An allocation is no limit: past it, an instance goes on at a lower priority.
        """
        # The public call reads whichever of a service's instances was used last.
        client = getattr(backend, "_api_client", None)
        usage = getattr(client, "cloud_usage", backend.service.usage)()
        used = _number_field(usage, "usage_consumed_seconds")
        used_units = _number_field(usage, "usage_consumed_ru")

        left: float | None = None
        if usage.get("usage_limit_reached"):
            left = 0.0
        elif limit := _number_field(usage, "usage_limit_seconds"):
            left = max(limit - (used or 0), 0.0)
        elif unit_limit := _number_field(usage, "usage_limit_ru"):
            left = max((unit_limit - (used_units or 0)) * self.seconds_per_unit, 0.0)

        if used is None and used_units is not None:
            # Count from the first reading, so that a better rate does not move a month's usage.
            if self._first_units is None:
                self._first_units = used_units
            used = (used_units - self._first_units) * self.seconds_per_unit
        return InstanceUsage(left, used)


def _metered_seconds(usage: object) -> float | None:
    """Sum the QPU's metrics, whose unit is seconds. If none is named for a QPU, sum them all."""
    metrics = [_field(entry, "metric") for entry in _field(usage, "details") or ()]
    qpu_metrics = [metric for metric in metrics if "qpu" in str(_field(metric, "id")).lower()]
    values = [_number_field(metric, "value") for metric in qpu_metrics or metrics]
    numbers = [value for value in values if value is not None]
    return sum(numbers) if numbers else None


def _field(reply: object, name: str) -> Any:
    return reply.get(name) if isinstance(reply, dict) else None


def _number_field(reply: object, name: str) -> float | None:
    return _number(_field(reply, name))


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) else None
