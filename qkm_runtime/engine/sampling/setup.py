"""The options for IBM's Sampler that one call runs under, which may not be the run's own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from qkm_runtime.devices.ibm.options import checked_options
from qkm_runtime.engine.compiling.layout import Prepared
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.utils.hashing import digest

# These change no counts, so a script that changes them still finds its paid jobs.
_CLERICAL = {"default_shots", "environment", "max_execution_time"}


@dataclass(frozen=True)
class Setup:
    """A call's options, and what they add to the names of its work.

    Attributes:
        suffix: Empty, unless they measure otherwise than the run's own.
        seed: Any JSON value. With a name, it seeds simulated shots.
    """

    options: EngineOptions
    suffix: str
    seed: object

    @classmethod
    def of(cls, runtime: Runtime, sampler_options: Mapping[str, Any] | None = None) -> Self:
        """Raises `InputError` for options that cannot work."""
        own = runtime.options
        if sampler_options is None:
            return cls(own, "", runtime.run_seed)
        options = replace(own, sampler_options=sampler_options)
        if _measuring(options) == _measuring(own):
            return cls(options, "", runtime.run_seed)
        given = sampler_options.get("simulator", {}).get("seed_simulator")
        suffix = f":{digest(_measuring(options))}"
        return cls(options, suffix, [runtime.run_seed if given is None else given, suffix])

    @property
    def resets_qubits(self) -> bool:
        return bool(checked_options(self.options.sampler_options).execution.init_qubits)

    def applied_to(self, prepared: Prepared, own: EngineOptions) -> Prepared:
        if self.options is own:
            return prepared
        delayed = prepared.at(self.options.own_delay)
        return replace(delayed, sampler_options=self.options.sampler_options)


def _measuring(options: EngineOptions) -> dict[str, Any]:
    full = checked_options(options.sampler_options)
    return dict(full.model_dump(exclude_defaults=True, exclude=_CLERICAL))
