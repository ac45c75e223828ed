"""IBM's usage figures as seconds, from its old fields or from resource units."""

from typing import Any

from qiskit_ibm_runtime import IBMBackend

from qkm_runtime.devices.protocol import Bill, InstanceUsage

# As Heron's bills show. IBM promises no rate, so each bill that gives both figures replaces it.
_SECONDS_A_UNIT = 60.0


class UsageReader:
    """Reads the usage of one device's jobs, sessions and instance."""

    def __init__(self) -> None:
        self._rate = _SECONDS_A_UNIT
        self._first_units: float | None = None

    def of_work(self, usage: object, seconds: object) -> Bill:
        """From the `usage` of a job or a session, and the field of `seconds` that IBM will drop."""
        units, stated = _figure(usage, "value"), _number(seconds)
        stated = _metered_seconds(usage) if stated is None else stated
        if stated and units:
            self._rate = stated / units
        if stated is None and units is not None:
            return Bill(units * self._rate, estimated=True)
        return Bill(stated)

    def of_instance(self, backend: IBMBackend) -> InstanceUsage:
        """An allocation is left out: past it, an instance goes on at a lower priority."""
        # The public call reads whichever of a service's instances was used last.
        client = getattr(backend, "_api_client", None)
        usage = getattr(client, "cloud_usage", backend.service.usage)()
        limit, used = (_figure(usage, f"usage_{name}_seconds") for name in ("limit", "consumed"))
        left, units = limit and limit - (used or 0), _figure(usage, "usage_consumed_ru")
        if not limit:
            limit = _figure(usage, "usage_limit_ru")
            left = (limit - (units or 0)) * self._rate if limit else None
        if used is None and units is not None:
            # From the first reading, so that a better rate does not move a month's usage.
            self._first_units = units if self._first_units is None else self._first_units
            used = (units - self._first_units) * self._rate
        reached = usage.get("usage_limit_reached")
        return InstanceUsage(0.0 if reached else left and max(left, 0.0), used)


def _metered_seconds(usage: object) -> float | None:
    """Each metric has its own unit, and a QPU's is seconds. Unless one is named so, all count."""
    metrics = [_field(entry, "metric") for entry in _field(usage, "details") or ()]
    named = [metric for metric in metrics if "qpu" in str(_field(metric, "id")).lower()]
    found = [n for metric in named or metrics if (n := _figure(metric, "value")) is not None]
    return sum(found) if found else None


def _field(reply: object, name: str) -> Any:
    return reply.get(name) if isinstance(reply, dict) else None


def _figure(reply: object, name: str) -> float | None:
    return _number(_field(reply, name))


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) else None
