"""Translation of the arguments of IBM's Sampler into a backend and options for the engine."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from qiskit_ibm_runtime import SamplerOptions, Session
from qiskit_ibm_runtime.options import SamplerOptions as OlderOptions
from qiskit_ibm_runtime.options.utils import UnsetType
from qiskit_ibm_runtime.utils.default_session import get_cm_session

from qkm_runtime.devices.backends import IDEAL, Backend, backend_name, is_foreign
from qkm_runtime.devices.ibm.options import fixed_shots
from qkm_runtime.engine import EngineOptions
from qkm_runtime.errors import InputError, QkmWarning

DEFAULT_SHOTS = 1024
_MAX_JOBS_IN_CALLERS_SESSION = 100
IbmOptions = SamplerOptions | OlderOptions | Mapping[str, Any]


def resolve_backend(backend: Backend | None, mode: Backend | None) -> Backend:
    """Return what the Sampler runs on, and warn if that may not be what the caller expects.

    As at IBM, a `mode` that is the backend of an enclosing Session or Batch joins that.
    """
    if backend is not None and mode is not None:
        raise InputError("backend and mode are two names for one argument. Give one of them.")
    session = get_cm_session()
    if backend is None and mode is None:
        if session is not None:
            message = "This Sampler runs on 'aer', not in the open session. Give it mode=session."
            warnings.warn(message, QkmWarning, stacklevel=3)
        return IDEAL

    if session is not None and mode is not None and mode is session._backend:
        mode = session
    chosen: Backend = mode if backend is None else backend
    name = backend_name(chosen)
    if is_foreign(chosen):
        message = (
            f"{name} is simulated from the errors that its target lists. Its run() is not used."
        )
        warnings.warn(message, QkmWarning, stacklevel=3)
    return chosen


def resolve_engine_options(
    options: object, backend: Backend, *, given_as_mode: bool
) -> EngineOptions:
    """Return the run's options: the caller's `EngineOptions`, or defaults that suit the backend."""
    engine_options = options if isinstance(options, EngineOptions) else EngineOptions()
    if isinstance(backend, Session):
        if isinstance(options, EngineOptions):
            return options
        # `run` waits until its job is sent, and should not have to wait for earlier ones to end.
        return replace(engine_options, max_jobs_in_flight=_MAX_JOBS_IN_CALLERS_SESSION)
    if given_as_mode and engine_options.mode == "auto":
        # IBM's `mode=backend` opens no session, and a Session would bill a script's idle time.
        return replace(engine_options, mode="job")
    return engine_options


def to_ibm_options(options: object, default_shots: int | None = None) -> SamplerOptions:
    """Return any accepted form of `options` as IBM's object.

    IBM's own object is returned itself, so that later changes to it count. It is copied only if
    `default_shots` must be set in it.
    """
    overrides = {} if default_shots is None else {"default_shots": int(default_shots)}
    if isinstance(options, SamplerOptions):
        return options.model_copy(update=overrides, deep=True) if overrides else options
    if isinstance(options, OlderOptions):
        fields = {"default_shots": SamplerOptions().default_shots, **_drop_unset(asdict(options))}
    elif isinstance(options, EngineOptions):
        fields = {**options.sampler_options, "default_shots": DEFAULT_SHOTS}
    elif isinstance(options, Mapping | None):
        fields = {"default_shots": DEFAULT_SHOTS, **(options or {})}
    else:
        raise InputError(
            "options must be an EngineOptions, a qiskit_ibm_runtime.SamplerOptions or a dict; "
            f"got {options!r}."
        )
    try:
        return SamplerOptions(**(fields | overrides))
    except (TypeError, ValueError) as error:
        raise InputError(f"options are not valid for IBM's Sampler: {error}") from None


def twirling_shots(options: SamplerOptions, engine_options: EngineOptions) -> int | None:
    """Return the shots that twirling imposes on every PUB, as at IBM, or None.

    Twirling that was set in the `engine_options` leaves the shots alone.
    """
    shots = fixed_shots(options)
    if not shots or shots == fixed_shots(to_ibm_options(engine_options)):
        return None
    return shots


def changed_options(
    options: SamplerOptions, engine_options: EngineOptions
) -> dict[str, Any] | None:
    """Return a copy of `options` as they are now, or None if they are still those of the run.

    Raises:
        InputError: The engine does not support one of the options.
    """
    current = _non_default_fields(options)
    if current == _non_default_fields(to_ibm_options(engine_options)):
        return None
    # Making an `EngineOptions` checks them.
    return dict(replace(engine_options, sampler_options=current).sampler_options)


def _non_default_fields(options: SamplerOptions) -> dict[str, Any]:
    return dict(options.model_dump(exclude_defaults=True, exclude={"default_shots"}))


def _drop_unset(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the nested fields of IBM's older options, without private and unset ones."""
    result = {}
    for name, value in fields.items():
        if name.startswith("_") or isinstance(value, UnsetType | None):
            continue
        is_section = isinstance(value, dict) and name != "experimental"
        result[name] = _drop_unset(value) if is_section else value
    return result
