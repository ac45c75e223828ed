"""The arguments of IBM's Sampler, in our terms."""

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
_JOBS_IN_A_SESSION = 100
IbmOptions = SamplerOptions | OlderOptions | Mapping[str, Any]


def chosen_backend(backend: Backend | None, mode: Backend | None) -> Backend:
    """As at IBM, a `mode` that is the backend of an enclosing Session or Batch joins that."""
    if backend is not None and mode is not None:
        raise InputError("backend and mode are two names for one argument. Give one of them.")
    session = get_cm_session()
    if session is not None and mode is not None and mode is session._backend:
        mode = session
    chosen = next((given for given in (backend, mode) if given is not None), IDEAL)
    name, message = backend_name(chosen), None
    if session is not None and backend is None and mode is None:
        message = "This Sampler runs on 'aer', not in the open session. Give it mode=session."
    elif is_foreign(chosen):
        message = (
            f"{name} is simulated from the errors that its target lists. Its run() is not used."
        )
    if message is not None:
        warnings.warn(message, QkmWarning, stacklevel=3)
    return chosen


def engine_options(options: object, backend: Backend, as_mode: bool) -> EngineOptions:
    ours = options if isinstance(options, EngineOptions) else EngineOptions()
    if isinstance(backend, Session):
        # `run` waits until its job is sent, and should not have to wait for earlier ones to end.
        return ours if ours is options else replace(ours, max_jobs_in_flight=_JOBS_IN_A_SESSION)
    # IBM's `mode=backend` opens no session, and a Session would bill a script's idle time.
    return replace(ours, mode="job") if as_mode and ours.mode == "auto" else ours


def ibm_options(given: object, default_shots: int | None = None) -> SamplerOptions:
    """IBM's own object is kept, so that later changes to it count, unless we must change it."""
    chosen = {} if default_shots is None else {"default_shots": default_shots}
    if isinstance(given, SamplerOptions):
        return given.model_copy(update=chosen, deep=True) if chosen else given
    if isinstance(given, OlderOptions):
        given = {"default_shots": SamplerOptions().default_shots, **_set_in(asdict(given))}
    if isinstance(given, EngineOptions):
        given = {**given.sampler_options, "default_shots": DEFAULT_SHOTS}
    if not isinstance(given, Mapping | None):
        raise InputError(
            "options must be an EngineOptions, a qiskit_ibm_runtime.SamplerOptions or a dict; "
            f"got {given!r}."
        )
    try:
        return SamplerOptions(**{"default_shots": DEFAULT_SHOTS, **(given or {}), **chosen})
    except (TypeError, ValueError) as error:
        raise InputError(f"options are not valid for IBM's Sampler: {error}") from None


def twirled_shots(options: SamplerOptions, own: EngineOptions) -> int | None:
    """The shots that twirling sets for every PUB, as at IBM. The engine's `own` sets none."""
    shots = fixed_shots(options)
    return shots if shots and shots != fixed_shots(ibm_options(own)) else None


def changed(options: SamplerOptions, own: EngineOptions) -> dict[str, Any] | None:
    """A copy of the `options` as they are now, or None if they are still the run's `own`."""
    now, before = (
        dict(each.model_dump(exclude_defaults=True, exclude={"default_shots"}))
        for each in (options, ibm_options(own))
    )
    # Making them checks them.
    return None if now == before else dict(replace(own, sampler_options=now).sampler_options)


def _set_in(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _set_in(value) if isinstance(value, dict) and name != "experimental" else value
        for name, value in fields.items()
        if not (name.startswith("_") or isinstance(value, UnsetType | None))
    }
