"""A script's own comparators and simulators as a study's factors: a label, and their content."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qkm_runtime.circuits.catalogue import BUILT_IN
from qkm_runtime.devices.backends import backend_name, is_real, simulated_device
from qkm_runtime.engine import noise_name
from qkm_runtime.errors import InputError
from qkm_runtime.runs.comparing import comparator_behaviour, comparator_name, own_comparator
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, same_values


@dataclass(frozen=True, eq=False)
class Own:
    """The `label` is for tables and plots. A cell is kept by the object's content alone."""

    label: str
    value: Any

    def content(self, records: Floats) -> str:
        comparator = own_comparator(self.value, records.shape[1])
        return comparator_name(comparator, records) if comparator else self._simulator

    def angles(self, records: Floats) -> Floats | None:
        """Return a comparator's angles for fixed pairs of these records.

        Return None for a backend, and for a random function, whose angles prove nothing.
        """
        comparator = own_comparator(self.value, records.shape[1])
        if comparator is None:
            return None
        angles = comparator_behaviour(comparator, records)
        return angles if same_values(angles, comparator_behaviour(comparator, records)) else None

    @cached_property
    def _simulator(self) -> str:
        name = backend_name(self.value)
        if is_real(self.value):
            raise InputError(f"A study runs on simulators, and {name} is a real device.")
        device = simulated_device(self.value, 1.0)
        noise = device.noise and noise_name(device.noise.describe())
        return digest(name, device.calibration().exact_key, noise)


def labelled(given: Any) -> list[Any]:
    """A factor's values: names as they are, and objects as `Own`. A dict gives their labels."""
    if isinstance(given, Mapping):
        return [v if isinstance(v, str) else Own(str(label), v) for label, v in given.items()]
    found: dict[str, Any] = {}
    for value in given if isinstance(given, list | tuple) else [given]:
        if isinstance(value, str):
            found[value] = value
            continue
        # Qiskit numbers the circuits that have no name.
        name = re.sub(
            r"^circuit-.*", "own", str(getattr(getattr(value, "circuit", value), "name", "own"))
        )
        label = f"{name} {len(found) + 1}" if name in found or name in BUILT_IN else name
        found[label] = Own(label, value)
    return list(found.values())
