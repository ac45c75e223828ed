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
    options: SamplerOptions, shots: int, tag: str, cap: int | None, rep_delay: float | None
) -> SamplerOptions:
    """With our tag and delay, and our cap on its QPU seconds unless the user has set one."""
    copy = deepcopy(options)
    if not (options.max_execution_time or getattr(options.environment, "max_execution_time", None)):
        copy.max_execution_time = cap
    if fixed_shots(options):
        twirling = copy.twirling
        twirling.num_randomizations, twirling.shots_per_randomization = _rounds(options, shots)
    copy.execution.rep_delay = rep_delay
    copy.environment.job_tags = [*options.environment.job_tags, tag]
    return copy


def fixed_shots(options: SamplerOptions) -> int | None:
    """What IBM runs, whatever shots it is asked for, if twirling gives both of its numbers."""
    count, each = options.twirling.num_randomizations, options.twirling.shots_per_randomization
    return int(count * each) if _twirls(options) and "auto" not in (count, each) else None


def shots_run(options: SamplerOptions, shots: int) -> int:
    """Twirling rounds shots up to whole randomisations."""
    return math.prod(_rounds(options, shots)) if _twirls(options) else shots


def _twirls(options: SamplerOptions) -> bool:
    return bool(options.twirling.enable_gates or options.twirling.enable_measure)


def _rounds(options: SamplerOptions, shots: int) -> tuple[int, int]:
    """A job's randomisations, and the shots of each."""
    count, each = options.twirling.num_randomizations, options.twirling.shots_per_randomization
    # As the client documents its twirling options. Its own function for this is private.
    if count == "auto":
        each = max(64, math.ceil(shots / 32)) if each == "auto" else each
        return math.ceil(shots / each), each
    if each != "auto":
        # The client would ignore the job's shots. So twirl at least as finely as was asked, and
        # divide the shots evenly if that can be done, since only then can rows share the job.
        least = max(min(count, shots), math.ceil(shots / each))
        count = next((n for n in range(least, 2 * least + 1) if shots % n == 0), least)
    return count, math.ceil(shots / count)
