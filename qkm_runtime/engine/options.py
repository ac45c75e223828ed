"""How an engine runs its jobs."""

import os
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from qkm_runtime.devices.backends import IDEAL, Backend, backend_name, is_real
from qkm_runtime.devices.ibm.options import checked_options
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import Conventions
from qkm_runtime.utils.checks import check_choice, check_integer, check_number
from qkm_runtime.utils.hashing import digest

MAX_JOB_EXECUTIONS = 10_000_000


@dataclass(frozen=True, kw_only=True)
class EngineOptions:
    """How an engine runs its jobs.

    Attributes:
        mode: IBM's execution mode. "auto" takes a Session where the plan allows, else a Batch.
        instance: The IBM instance to bill, by name or CRN. Simulators ignore it.
        tiling: "auto" runs many rows at once on separate patches of the device. False does not.
        tile_gap: Idle qubits between two patches. "auto" is 1, or 0 for 1:2 on newer devices.
        rep_delay: The pause between shots, in seconds, which is most of their price. "auto" is the
            device's default, but short for 1:2 with probes.
        noise: A fake backend's noise as "calibrated", or "rough" as on a real device.
        noise_scale: A factor on a fake backend's gate and readout errors.
        rehearse: Simulate a real device on its calibration of today, and submit nothing.
        sampler_options: Passed to IBM's `Sampler`, as a nested dict. Simulators heed only a delay.
        max_jobs_in_flight: Jobs that may be submitted and unfinished at one time.
        max_job_executions: Rows times shots in one job.
        cache_dir: Where transpiled circuits are kept. The default is the user's cache folder.
        retry_delay: The first wait between polls or tries, in seconds. All waits scale with it.
        call_timeout: Seconds that IBM may stay silent during one call.
        max_outage_seconds: How long to ride out an outage before stopping, resumably.
        session_idle_seconds: How long a Session, whose idle time is billed, waits for more work.
        on_event: Called with a dict for each event. Its "event" key names the kind.
    """

    mode: Literal["auto", "session", "batch", "job"] = "auto"
    instance: str | None = None
    tiling: Literal["auto"] | bool = "auto"
    tile_gap: Literal["auto"] | int = "auto"
    rep_delay: Literal["auto"] | float = "auto"
    noise: Literal["calibrated", "rough"] = "calibrated"
    noise_scale: float = 1.0
    rehearse: bool = False
    sampler_options: Mapping[str, Any] = field(default_factory=dict)
    max_jobs_in_flight: int = 3
    max_job_executions: int = MAX_JOB_EXECUTIONS
    cache_dir: str | os.PathLike[str] | None = None
    retry_delay: float = 0.25
    call_timeout: float = 30.0
    max_outage_seconds: float = 6 * 3600.0
    session_idle_seconds: float = 20.0
    on_event: Callable[[dict[str, Any]], object] | None = None

    def __post_init__(self) -> None:
        check_choice("mode", self.mode, ("auto", "session", "batch", "job"))
        check_choice("tiling", self.tiling, ("auto", True, False))
        check_choice("noise", self.noise, ("calibrated", "rough"))
        check_choice("rehearse", self.rehearse, (True, False))
        for name, check in (("tile_gap", check_integer), ("rep_delay", check_number)):
            if not (isinstance(value := getattr(self, name), str) and value == "auto"):
                check(f"{name}, if not 'auto',", value, 0)
        check_integer("max_jobs_in_flight", self.max_jobs_in_flight, 1)
        check_integer("max_job_executions", self.max_job_executions, 1, MAX_JOB_EXECUTIONS)
        for name in ("noise_scale", "retry_delay", "max_outage_seconds", "session_idle_seconds"):
            check_number(name, getattr(self, name), 0)
        check_number("call_timeout", self.call_timeout, 0.01)
        self._check_delay(checked_options(self.sampler_options).execution.rep_delay)
        object.__setattr__(self, "sampler_options", deepcopy(dict(self.sampler_options)))
        if not isinstance(self.instance, str | None):
            raise InputError(f"instance must be a name, a CRN or None; got {self.instance!r}.")
        if not isinstance(self.cache_dir, str | os.PathLike | None):
            raise InputError(f"cache_dir must be a path or None; got {self.cache_dir!r}.")
        if not (self.on_event is None or callable(self.on_event)):
            raise InputError(f"on_event must be a function or None; got {self.on_event!r}.")

    def _check_delay(self, passed_on: float | None) -> None:
        if passed_on is not None and self.rep_delay not in ("auto", passed_on):
            raise InputError("rep_delay is given twice, in sampler_options too, and differs.")
        if (self.own_delay or 0) >= 1:
            raise InputError(
                f"rep_delay is in seconds, and {self.own_delay:g} would be billed for every shot. "
                "For 250 microseconds, give 250e-6."
            )

    @property
    def own_delay(self) -> float | None:
        """The user's own `rep_delay`, given in either way."""
        passed_on = dict(self.sampler_options.get("execution") or {}).get("rep_delay")
        given = passed_on if self.rep_delay == "auto" else self.rep_delay
        return None if given is None else float(given)

    def measuring(self, conventions: Conventions) -> dict[str, Any]:
        """The options that change what is measured. The others may change between attempts."""
        return {
            "tiling": bool(self.tiling),
            "tile_gap": conventions.tile_gap if self.tile_gap == "auto" else int(self.tile_gap),
            "noise_scale": float(self.noise_scale),
            "sampler_options": digest(dict(self.sampler_options)),
            # Left out by default, since the names of stored runs' folders are hashes of these.
            **({} if self.noise == "calibrated" else {"noise": self.noise}),
            **({} if self.rep_delay == "auto" else {"rep_delay": float(self.rep_delay)}),
            **({"rehearse": True} if self.rehearse else {}),
        }

    def __repr__(self) -> str:
        usual = vars(EngineOptions())
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value != usual[name])
        return f"EngineOptions({', '.join(given)})"

    def __deepcopy__(self, memo: object) -> "EngineOptions":
        # scikit-learn's clone would otherwise copy the object behind `on_event`.
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_stored, (storable(self),)


def check_arguments(
    options: EngineOptions, backend: Backend, run_dir: object, seed: object, budget: object
) -> None:
    """Those of an engine, each by itself and all together."""
    if not isinstance(options, EngineOptions):
        raise InputError(f"Engine options must be an EngineOptions; got {options!r}.")
    if not isinstance(run_dir, str | os.PathLike | None):
        raise InputError(f"run_dir must be a path or None; got {run_dir!r}.")
    if seed is not None:
        check_integer("seed", seed, 0)
    if budget is not None:
        check_number("max_qpu_seconds", budget, 0)
    paid = is_real(backend) and not options.rehearse
    for name, usual in (("noise_scale", 1), ("noise", "calibrated")):
        if getattr(options, name) != usual and (paid or backend == IDEAL):
            raise InputError(
                f"{name} changes a fake backend's errors, and {backend_name(backend)} is not one. "
                "Use one such as fake_kingston, or rehearse a real device."
            )


def storable(options: EngineOptions) -> dict[str, Any]:
    """The options as plain values, without the hook."""
    plain = replace(options, cache_dir=options.cache_dir and os.fspath(options.cache_dir))
    return {f.name: getattr(plain, f.name) for f in fields(plain) if f.name != "on_event"}


def _from_stored(stored: dict[str, Any]) -> EngineOptions:
    return EngineOptions(**stored)
