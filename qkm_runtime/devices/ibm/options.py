"""The Sampler options that a user passes through."""

import json
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots
from qiskit_ibm_runtime.options_models import SamplerOptions

from qkm_runtime.errors import InputError

_MAX_TAGS = 8
_MAX_TAG_LENGTH = 86


def checked_options(given: Mapping[str, Any]) -> SamplerOptions:
    try:
        # Through JSON, since the journal must be able to hold them.
        options = SamplerOptions(**json.loads(json.dumps(dict(given))))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"sampler_options are not valid for IBM's Sampler, as a dict of plain values: {error}"
        ) from None
    tags = options.environment.job_tags
    if len(tags) >= _MAX_TAGS or any(len(tag) > _MAX_TAG_LENGTH for tag in tags):
        raise InputError(
            f"sampler_options may give {_MAX_TAGS - 1} job tags of {_MAX_TAG_LENGTH} characters: "
            "IBM allows one more, and the journal needs it."
        )
    if (options.execution.rep_delay or 0) >= 1:
        raise InputError(
            f"rep_delay is in seconds, and {options.execution.rep_delay:g} would be billed for "
            "every shot. For 250 microseconds, give 250e-6."
        )
    if options.environment.private:
        raise InputError(
            "sampler_options ask for private jobs, whose results can be read only once, so a "
            "crash could lose them. Leave `private` off."
        )
    if options.execution.meas_type != "classified":
        raise InputError("sampler_options must leave meas_type 'classified': counts need bits.")
    return options


def check_rep_delay(options: SamplerOptions, backend: IBMBackend) -> None:
    if (delay := options.execution.rep_delay) is None:
        return
    allowed = getattr(backend, "rep_delay_range", None)
    if allowed and not allowed[0] <= delay <= allowed[1] * (1 + 1e-9):
        raise InputError(
            f"rep_delay is {delay:g} seconds, and {backend.name} takes from "
            f"{allowed[0]:g} to {allowed[1]:g}."
        )


def for_job(options: SamplerOptions, tag: str, cap: int | None) -> SamplerOptions:
    """With our tag, and our cap on its QPU seconds unless the user has set one."""
    copy = deepcopy(options)
    if not (options.max_execution_time or getattr(options.environment, "max_execution_time", None)):
        copy.max_execution_time = cap
    copy.environment.job_tags = [*options.environment.job_tags, tag]
    return copy


def shots_run(options: SamplerOptions, shots: int) -> int:
    """Twirling rounds shots up to whole randomisations."""
    twirling = options.twirling
    if not (twirling.enable_gates or twirling.enable_measure):
        return shots
    randomisations, each = calculate_twirling_shots(
        shots, twirling.num_randomizations, twirling.shots_per_randomization
    )
    return int(randomisations * each)
