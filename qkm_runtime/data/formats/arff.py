"""Weka's ARFF to a table. It declares its columns, so nothing has to be detected."""

import re

from qkm_runtime.data import limits
from qkm_runtime.data.table import Line, Table
from qkm_runtime.errors import InputError

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|%.*|[{}]|[^\s,{}%]+""")
_NUMERIC = ("numeric", "real", "integer")


def is_arff(lines: list[str]) -> bool:
    first = next((line for line in map(str.strip, lines) if line and line[0] != "%"), "")
    return first.lower().startswith("@relation")


def read_arff(lines: list[str], notices: list[str]) -> Table:
    attributes: list[list[str]] = []  # each a name, a type, and any nominal values
    records: list[Line] = []
    for number, line in enumerate(lines, start=1):
        tokens = [token for token in _TOKEN.findall(line) if token[0] != "%"]
        if len(tokens) > 2 and tokens[0].lower() == "@attribute":
            attributes.append(tokens[1:])
        elif tokens and tokens[0][0] != "@":
            limits.check_shape(len(records) + 1, len(attributes))
            values = _expanded(tokens, attributes) if tokens[0] == "{" else tokens
            if len(values) != len(attributes):
                raise InputError(
                    f"line {number} does not fit the {len(attributes)} attributes declared. "
                    "Write ? for a missing value, quote text with spaces, and remove weights."
                )
            records.append(Line(number, tuple(map(_unquoted, values))))
    header = tuple(_unquoted(name) for name, *_ in attributes)
    kinds = [kind.lower() for _, kind, *_ in attributes]
    nominal = [column for column, kind in enumerate(kinds) if not kind.startswith(_NUMERIC)]
    return Table(records, ",", notices, header, declared_text=tuple(nominal))


def _expanded(tokens: list[str], attributes: list[list[str]]) -> list[str]:
    """A sparse row, `{index value, ...}`, omits zeros and each nominal's first value."""
    given = dict(zip(tokens[1:-1:2], tokens[2:-1:2], strict=False))
    zeros = (rest[0] if kind == "{" and rest else "0" for _, kind, *rest in attributes)
    values = [given.pop(str(index), zero) for index, zero in enumerate(zeros)]
    return [] if given or len(tokens) % 2 else values


def _unquoted(token: str) -> str:
    if token[0] in "'\"":
        return re.sub(r"\\(.)", r"\1", token[1:-1]).strip()
    return "" if token == "?" else token
