"""Python's parameters as the command's flags, in messages and on a command line."""

import json
import re

_FLAGS = {"n_clusters": "-k", "random_state": "--seed"}
_UNMISTAKABLE = (
    "n_clusters|random_state|max_iter|n_init|block_size|max_qpu_seconds|run_dir|noise_scale|"
    "sampler_options|rep_delay|tile_gap"
)
_WORDS = (
    "variant|encoding|embedding|rule|shots|probes|init|tol|mode|noise|backend|instance|tiling|"
    "rehearse"
)
# Not inside a path, a quoted name or a flag.
_ALONE = r"(?<![\w/\\.'\"`-])"
_WITH_VALUE = re.compile(rf"{_ALONE}({_UNMISTAKABLE}|{_WORDS}|comparator)=(?:'([^']*)'|([\w.]*\w))")
# "not False" means nothing after a flag, so the second value gets its flag too.
_VALUE = r"'[^']*'|[\w.+-]*\w"
_CONTRAST = re.compile(rf"(?<=with )(\w+)=({_VALUE}), not ({_VALUE})")
_SWITCHES = {"True", "False", "None"}
_BARE = re.compile(rf"{_ALONE}({_UNMISTAKABLE})(?![\w/\\'])|^({_WORDS})(?= must | changes )")
_OTHERS = {", or with EngineOptions(instance=...)": "", "n_samples=": ""}


def with_flags(message: str) -> str:
    for python, flags in _OTHERS.items():
        message = message.replace(python, flags)
    message = _CONTRAST.sub(_both_named, message)
    message = _WITH_VALUE.sub(lambda found: _given(found[1], found[2] or found[3]), message)
    return _BARE.sub(lambda found: flag_of(found[1] or found[2]), message)


def flag_of(parameter: str) -> str:
    return _FLAGS.get(parameter, "--" + parameter.replace("_", "-"))


def flag_words(parameter: str, value: object) -> list[str]:
    """The words of a command line that give the parameter this value."""
    flag = flag_of(parameter)
    if isinstance(value, bool):
        return [flag if value else f"--no-{flag[2:]}"]
    return [flag, json.dumps(value) if isinstance(value, dict) else str(value)]


def _both_named(found: re.Match[str]) -> str:
    name, held, given = found.groups()
    spelt_out = f"{name}={held}, where this call has {name}={given}"
    return spelt_out if {held, given} & _SWITCHES else found[0]


def _given(parameter: str, value: str) -> str:
    switch = {
        "True": flag_of(parameter),
        "False": "no --rehearse" if parameter == "rehearse" else f"--no-{parameter}",
        "None": f"no {flag_of(parameter)}",
    }
    return switch.get(value, f"{flag_of(parameter)} {value}")
