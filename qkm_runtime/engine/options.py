"""The options for how an engine runs its jobs, and the checks of an engine's arguments."""

import os
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from qkm_runtime.devices.address import is_mock
from qkm_runtime.devices.backends import IDEAL, NOISE_KINDS, Backend, backend_name, is_real
from qkm_runtime.devices.ibm.options import checked_options
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import Conventions
from qkm_runtime.utils.checks import check_choice, check_integer, check_number
from qkm_runtime.utils.hashing import digest

MAX_JOB_EXECUTIONS = 10_000_000


@dataclass(frozen=True, kw_only=True)
class EngineOptions:
    """The options for how an engine runs its jobs. All are keyword arguments.

    A *tile* is a patch of the device that runs one row of parameter values beside the other tiles.

    Args:
        mode: IBM's execution mode: "session", "batch" or "job". "auto" takes a Session where the
            plan allows, and otherwise a Batch.
        account: The name of a saved IBM account. Simulators ignore it.
        instance: The IBM instance to bill, by name or CRN. Simulators ignore it.
        tiling: With "auto" or True, many rows run at once, on separate tiles. With False, one does.
        tile_gap: The idle qubits between two tiles. "auto" is 1, or 0 for the 1:2 variant on Heron
            and Nighthawk devices.
        rep_delay: The pause between shots, in seconds, which is most of their price. "auto" is the
            device's default, but shorter for the 1:2 variant with probes.
        noise: A fake backend's noise: as "calibrated", "rough" as on a real device, or only the
            calibration's "readout", "gate" or "relaxation" errors.
        noise_scale: A factor on a fake backend's gate and readout errors.
        rehearse: Whether to simulate a real device on today's calibration, and submit nothing.
            `noise` and `noise_scale` then apply to it.
        sampler_options: Options for IBM's `Sampler`, as a nested dict. Simulators use only its
            `rep_delay`.
        max_jobs_in_flight: The number of jobs that may be submitted and unfinished at one time.
        max_job_executions: The maximum number of shots of the whole device in one job.
        cache_dir: The folder for transpiled circuits. The default is the user's cache folder. It
            holds at most 200 MB, and a real device's circuits are reused for at most six hours.
        retry_delay: The first wait between polls or tries, in seconds. All waits scale with it.
        call_timeout: The seconds that IBM may stay silent during one call.
        max_outage_seconds: How long to wait for an outage to end before stopping, resumably.
        session_idle_seconds: How long a Session, whose idle time is billed, waits for more work.
        on_event: A function that is called with a dict for each event. Its "event" key names the
            kind. The function is left out of a pickle. Events also go to structlog if the
            application has configured it, and otherwise to the standard logger `qkm_runtime`.

    Raises:
        InputError: An option is not valid.

    Examples:
        >>> from qkm_runtime import EngineOptions, QKMeans
        >>> events = []
        >>> options = EngineOptions(max_jobs_in_flight=1, on_event=events.append)
        >>> model = QKMeans(2, random_state=0, engine_options=options)
        >>> model = model.fit([[0, 0], [0, 1], [5, 5], [5, 6]])
        >>> events[0]["event"], events[0]["name"]
        ('device', 'aer')
        >>> EngineOptions(mode="batch", rep_delay=100e-6)
        EngineOptions(mode='batch', rep_delay=0.0001)
    """

    mode: Literal["auto", "session", "batch", "job"] = "auto"
    account: str | None = None
    instance: str | None = None
    tiling: Literal["auto"] | bool = "auto"
    tile_gap: Literal["auto"] | int = "auto"
    rep_delay: Literal["auto"] | float = "auto"
    noise: Literal["calibrated", "rough", "readout", "gate", "relaxation"] = "calibrated"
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
        check_choice("noise", self.noise, NOISE_KINDS)
        check_choice("rehearse", self.rehearse, (True, False))
        if not _is_auto(self.tile_gap):
            check_integer("tile_gap, if not 'auto',", self.tile_gap, 0)
        if not _is_auto(self.rep_delay):
            check_number("rep_delay, if not 'auto',", self.rep_delay, 0)
        check_integer("max_jobs_in_flight", self.max_jobs_in_flight, 1)
        check_integer("max_job_executions", self.max_job_executions, 1, MAX_JOB_EXECUTIONS)
        for name in ("noise_scale", "retry_delay", "max_outage_seconds", "session_idle_seconds"):
            check_number(name, getattr(self, name), 0)
        check_number("call_timeout", self.call_timeout, 0.01)
        self._check_delay(checked_options(self.sampler_options).execution.rep_delay)
        # A copy, so that a later change to the user's dict does not reach these frozen options.
        object.__setattr__(self, "sampler_options", deepcopy(dict(self.sampler_options)))
        if not isinstance(self.account, str | None) or self.account == "":
            raise InputError(
                f"account must be a saved account's name or None; got {self.account!r}."
            )
        if not isinstance(self.instance, str | None):
            raise InputError(f"instance must be a name, a CRN or None; got {self.instance!r}.")
        if not isinstance(self.cache_dir, str | os.PathLike | None):
            raise InputError(f"cache_dir must be a path or None; got {self.cache_dir!r}.")
        if not (self.on_event is None or callable(self.on_event)):
            raise InputError(f"on_event must be a function or None; got {self.on_event!r}.")

    def _check_delay(self, sampler_delay: float | None) -> None:
        if sampler_delay is not None and self.rep_delay not in ("auto", sampler_delay):
            raise InputError("rep_delay is given twice, in sampler_options too, and differs.")
        if (self.custom_delay or 0) >= 1:
            raise InputError(
                f"rep_delay is in seconds, and {self.custom_delay:g} would be billed for every "
                "shot. For 250 microseconds, give 250e-6."
            )

    @property
    def custom_delay(self) -> float | None:
        """Return the user's delay in seconds, from `rep_delay` or `sampler_options`, or None."""
        sampler_delay = dict(self.sampler_options.get("execution") or {}).get("rep_delay")
        given = sampler_delay if self.rep_delay == "auto" else self.rep_delay
        return None if given is None else float(given)

    def measurement_settings(self, conventions: Conventions) -> dict[str, Any]:
        """Return the options that change what is measured. A resume may change only the others."""
        settings = {
            "tiling": bool(self.tiling),
            "tile_gap": conventions.tile_gap if self.tile_gap == "auto" else int(self.tile_gap),
            "noise_scale": float(self.noise_scale),
            "sampler_options": digest(dict(self.sampler_options)),
        }
        # These came later. Their defaults are left out, since stored runs are named by this hash.
        if self.noise != "calibrated":
            settings["noise"] = self.noise
        if self.rep_delay != "auto":
            settings["rep_delay"] = float(self.rep_delay)
        if self.rehearse:
            settings["rehearse"] = True
        return settings

    def __repr__(self) -> str:
        defaults = vars(EngineOptions())
        changed = [
            f"{name}={value!r}" for name, value in vars(self).items() if value != defaults[name]
        ]
        return f"EngineOptions({', '.join(changed)})"

    def __deepcopy__(self, memo: object) -> "EngineOptions":
        # scikit-learn's clone would otherwise copy the object behind `on_event`.
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_stored, (options_to_dict(self),)


def check_engine_arguments(
    options: EngineOptions, backend: Backend, run_dir: object, seed: object, budget: object
) -> None:
    """Raise `InputError` if an engine's arguments are not valid, alone or together."""
    if not isinstance(options, EngineOptions):
        raise InputError(f"Engine options must be an EngineOptions; got {options!r}.")
    if not isinstance(run_dir, str | os.PathLike | None):
        raise InputError(f"run_dir must be a path or None; got {run_dir!r}.")
    if seed is not None:
        check_integer("seed", seed, 0)
    if budget is not None:
        check_number("max_qpu_seconds", budget, 0)
    paid = is_real(backend) and not options.rehearse
    if paid and options.mode == "session" and is_mock(backend_name(backend)):
        raise InputError("A mock device has no Sessions. Use mode 'auto', 'batch' or 'job'.")
    for name, default in (("noise_scale", 1), ("noise", "calibrated")):
        if getattr(options, name) != default and (paid or backend == IDEAL):
            raise InputError(
                f"{name} changes a fake backend's errors, and {backend_name(backend)} is not one. "
                "Use one such as fake_kingston, or rehearse a real device."
            )


def options_to_dict(options: EngineOptions) -> dict[str, Any]:
    """Return the options as plain values for a journal or a pickle, without `on_event`."""
    plain = replace(options, cache_dir=options.cache_dir and os.fspath(options.cache_dir))
    return {
        each.name: getattr(plain, each.name) for each in fields(plain) if each.name != "on_event"
    }


def _from_stored(stored: dict[str, Any]) -> EngineOptions:
    """Rebuild pickled options. Pickles name this function, so it must keep its name and module."""
    return EngineOptions(**stored)


def _is_auto(value: object) -> bool:
    # An array would not compare to a single truth value.
    return isinstance(value, str) and value == "auto"
