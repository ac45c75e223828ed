"""Translate the parameters of the Python interface into the flags of the command line.

The library words its messages for Python, as in "Try variant='1:1'", and the command line rewrites
them with `use_flag_names`. It works on the text because many messages are no longer exceptions by
then: a fit's warnings and a plan's notes are strings, and a journal may hold them for years.
"""

import json
import re

_IRREGULAR_FLAGS = {"n_clusters": "-k", "random_state": "--seed"}
# Phrases that make no sense on the command line.
_PYTHON_ONLY_PHRASES = (
    ", or with EngineOptions(instance=...)",
    ", or with EngineOptions(account=...)",
    " In Python, both are EngineOptions.",
    "n_samples=",
)

# These names can only be parameters, so they are rewritten wherever they stand.
_IDENTIFIERS = (
    "n_clusters|random_state|max_iter|n_init|block_size|max_qpu_seconds|run_dir|noise_scale|"
    "split_merge|label_error|target_qpu_seconds|sampler_options|rep_delay|tile_gap"
)
# These are ordinary words too, so they are rewritten only before "=" or as a message's subject.
_WORDS = (
    "variant|encoding|embedding|rule|shots|probes|init|tol|mode|noise|backend|account|instance|tiling|"
    "rehearse|update"
)
# A name inside a path, a quotation or a flag is left alone.
_START_OF_NAME = r"(?<![\w/\\.'\"`-])"
_END_OF_NAME = r"(?![\w/\\'])"
_VALUE = r"'[^']*'|[\w.+-]*\w"

# As in "with rehearse=True, not False".
_TWO_VALUES = re.compile(rf"(?<=with )(?P<name>\w+)=(?P<stored>{_VALUE}), not (?P<given>{_VALUE})")
# As in "variant='1:1'" or "n_clusters=3".
_NAME_AND_VALUE = re.compile(
    rf"{_START_OF_NAME}(?P<name>{_IDENTIFIERS}|{_WORDS}|comparator|fit)="
    r"(?:'(?P<quoted>[^']*)'|(?P<unquoted>[\w.]*\w))"
)
# As in "Raise max_qpu_seconds." or "shots must be".
_NAME_ALONE = re.compile(
    rf"{_START_OF_NAME}(?:{_IDENTIFIERS}){_END_OF_NAME}|^(?:{_WORDS})(?= must | changes )"
)


def use_flag_names(message: str) -> str:
    """Rewrite a message so that it names flags in place of Python's parameters.

    Examples:
        >>> use_flag_names("Try variant='1:1' or probes=False, or raise max_iter.")
        'Try --variant 1:1 or --no-probes, or raise --max-iter.'
    """
    for phrase in _PYTHON_ONLY_PHRASES:
        message = message.replace(phrase, "")
    message = _TWO_VALUES.sub(_name_both_values, message)
    message = _NAME_AND_VALUE.sub(_flag_with_value, message)
    return _NAME_ALONE.sub(lambda match: flag_name(match[0]), message)


def flag_name(parameter: str) -> str:
    """Return the flag that sets a parameter, such as "--max-iter" for "max_iter"."""
    return _IRREGULAR_FLAGS.get(parameter, "--" + parameter.replace("_", "-"))


def flag_arguments(parameter: str, value: object) -> list[str]:
    """Return the words of a command line that give the parameter this value."""
    flag = flag_name(parameter)
    if value is True:
        return [flag]
    if value is False:
        return [f"--no-{flag.removeprefix('--')}"]
    if isinstance(value, dict):
        return [flag, json.dumps(value)]
    return [flag, str(value)]


def _name_both_values(match: re.Match[str]) -> str:
    """Repeat the name before a second value, since "--rehearse, not False" would mean nothing."""
    name, stored, given = match.group("name", "stored", "given")
    if {stored, given} & {"True", "False", "None"}:
        return f"{name}={stored}, where this call has {name}={given}"
    return match[0]


def _flag_with_value(match: re.Match[str]) -> str:
    name = match["name"]
    value = match["quoted"] or match["unquoted"]
    flag = flag_name(name)
    if value == "True":
        return flag
    # The command line has no --no-rehearse.
    if value == "None" or (value == "False" and name == "rehearse"):
        return f"no {flag}"
    if value == "False":
        return f"--no-{name}"
    return f"{flag} {value}"
