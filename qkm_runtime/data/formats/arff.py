"""Read Weka's ARFF. It declares its columns, so nothing has to be detected."""

import re

from qkm_runtime.data import limits
from qkm_runtime.data.table import Line, Table
from qkm_runtime.errors import InputError

# Quoted text, a comment, a brace or a bare value.
_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|%.*|[{}]|[^\s,{}%]+""")
_NUMERIC_TYPES = ("numeric", "real", "integer")


def is_arff(lines: list[str]) -> bool:
    """Return whether the first line that is not a comment declares a relation."""
    first = next((line for line in map(str.strip, lines) if line and line[0] != "%"), "")
    return first.lower().startswith("@relation")


def read_arff(lines: list[str], notices: list[str]) -> Table:
    """Return the table of a dense or sparse ARFF file."""
    attributes: list[list[str]] = []  # each a name, a type, and any nominal values
    records: list[Line] = []
    for number, line in enumerate(lines, start=1):
        tokens = [token for token in _TOKEN.findall(line) if token[0] != "%"]
        if len(tokens) > 2 and tokens[0].lower() == "@attribute":
            attributes.append(tokens[1:])
        elif tokens and tokens[0][0] != "@":
            limits.check_shape(len(records) + 1, len(attributes))
            values = _expand_sparse_row(tokens, attributes) if tokens[0] == "{" else tokens
            if len(values) != len(attributes):
                raise InputError(
                    f"line {number} does not fit the {len(attributes)} attributes declared. "
                    "Write ? for a missing value, quote text with spaces, and remove weights."
                )
            records.append(Line(number, tuple(map(_unquote, values))))
    header = tuple(_unquote(name) for name, *_ in attributes)
    types = [type_name.lower() for _, type_name, *_ in attributes]
    not_numeric = tuple(i for i, name in enumerate(types) if not name.startswith(_NUMERIC_TYPES))
    return Table(records, ",", notices, header, declared_text=not_numeric)


def _expand_sparse_row(tokens: list[str], attributes: list[list[str]]) -> list[str]:
    """Return all the values of a row like `{index value, ...}`, or none if it is malformed.

    Such a row omits zeros, and the first value of each nominal attribute.
    """
    given = dict(zip(tokens[1:-1:2], tokens[2:-1:2], strict=False))
    values = []
    for index, (_, type_name, *nominal_values) in enumerate(attributes):
        default = nominal_values[0] if type_name == "{" and nominal_values else "0"
        values.append(given.pop(str(index), default))
    has_unknown_index = bool(given)
    return [] if has_unknown_index or len(tokens) % 2 else values


def _unquote(token: str) -> str:
    if token[0] in "'\"":
        return re.sub(r"\\(.)", r"\1", token[1:-1]).strip()
    return "" if token == "?" else token
