"""The Sampler options that a user passes through."""

import json
import math
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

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
    if options.environment.private:
        raise InputError(
            "sampler_options ask for private jobs, whose results can be read only once, so a "
            "crash could lose them. Leave `private` off."
        )
    if options.execution.meas_type != "classified":
        raise InputError("sampler_options must leave meas_type 'classified': counts need bits.")
    return options


def for_job(
    options: SamplerOptions, tag: str, cap: int | None, rep_delay: float | None
) -> SamplerOptions:
    """With our tag and delay, and our cap on its QPU seconds unless the user has set one."""
    copy = deepcopy(options)
    if not (options.max_execution_time or getattr(options.environment, "max_execution_time", None)):
        copy.max_execution_time = cap
    copy.execution.rep_delay = rep_delay
    copy.environment.job_tags = [*options.environment.job_tags, tag]
    return copy


def shots_run(options: SamplerOptions, shots: int) -> int:
    """Twirling rounds shots up to whole randomisations."""
    twirling = options.twirling
    if not (twirling.enable_gates or twirling.enable_measure):
        return shots
    # As the client documents its twirling options. Its own function for this is private.
    count, each = twirling.num_randomizations, twirling.shots_per_randomization
    if each == "auto":
        each = max(64, math.ceil(shots / 32)) if count == "auto" else math.ceil(shots / count)
    return int(each * (math.ceil(shots / each) if count == "auto" else count))
