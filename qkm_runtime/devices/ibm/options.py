"""Check the user's options for IBM's Sampler, and complete them for each job."""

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
    """Return the options as IBM's object, or raise `InputError` if they cannot work here."""
    try:
        # They go through JSON, because the journal must be able to store them.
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
    """Return a copy of the options for one job.

    It has the job's tag and its delay between shots. It also has the `cap` on its QPU seconds,
    unless the user has set a limit.
    """
    job_options = deepcopy(options)
    if not (options.max_execution_time or getattr(options.environment, "max_execution_time", None)):
        job_options.max_execution_time = cap
    if fixed_shots(options):
        n_randomizations, shots_each = _split_shots(options, shots)
        job_options.twirling.num_randomizations = n_randomizations
        job_options.twirling.shots_per_randomization = shots_each
    job_options.execution.rep_delay = rep_delay
    job_options.environment.job_tags = [*options.environment.job_tags, tag]
    return job_options


def fixed_shots(options: SamplerOptions) -> int | None:
    """Return the shots that twirling sets by giving both of its numbers, or None if it does not.

    IBM runs that many, whatever shots it is asked for.
    """
    n_randomizations = options.twirling.num_randomizations
    shots_each = options.twirling.shots_per_randomization
    if not _twirls(options) or "auto" in (n_randomizations, shots_each):
        return None
    return int(n_randomizations * shots_each)


def shots_run(options: SamplerOptions, shots: int) -> int:
    """Return the shots that IBM runs, since twirling rounds `shots` up to whole randomisations."""
    return math.prod(_split_shots(options, shots)) if _twirls(options) else shots


def randomizations(options: SamplerOptions, shots: int) -> int:
    """Return the number of circuits that twirling makes of each row, which is 1 without it."""
    return _split_shots(options, shots)[0] if _twirls(options) else 1


def _twirls(options: SamplerOptions) -> bool:
    return bool(options.twirling.enable_gates or options.twirling.enable_measure)


def _split_shots(options: SamplerOptions, shots: int) -> tuple[int, int]:
    """Return a twirled job's number of randomisations, and the shots of each."""
    n_randomizations = options.twirling.num_randomizations
    shots_each = options.twirling.shots_per_randomization
    # This follows the client's documentation. Its own function for this is private.
    if n_randomizations == "auto":
        if shots_each == "auto":
            shots_each = max(64, math.ceil(shots / 32))
        return math.ceil(shots / shots_each), shots_each
    if shots_each != "auto":
        # The client would ignore the job's shots. So twirl at least as finely as was asked, and
        # divide the shots evenly if that can be done, since only then can rows share the job.
        minimum = max(min(n_randomizations, shots), math.ceil(shots / shots_each))
        divisors = (n for n in range(minimum, 2 * minimum + 1) if shots % n == 0)
        n_randomizations = next(divisors, minimum)
    return n_randomizations, math.ceil(shots / n_randomizations)
