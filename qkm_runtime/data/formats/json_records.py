"""JSON and JSON Lines to a table."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from qkm_runtime.data import limits
from qkm_runtime.data.cells import quoted
from qkm_runtime.data.formats.layout import find_table
from qkm_runtime.data.formats.typed import to_cell
from qkm_runtime.data.names import fold
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table, collect, listing
from qkm_runtime.errors import InputError

# A CSV header such as `[mm],[kg]` begins with a bracket too, but not in these ways.
_SURELY_JSON = re.compile(r"""\s*(\{\s*["']|\[\s*[\[{]|[\[{]\s*\n)""")
# Comments, or the fence of a Markdown block.
_PREAMBLE = re.compile(r"(?:\s*+(?://|#|```).*+)*+\s*")
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"')
_NOT_BLANK = re.compile(r"\S")
_NEXT_LINE = re.compile(r"""\s*,?\s*\{|[ \t\r,]*\n\s*\[""")

_Objects = dict[str, dict[str, Any]]


def json_values(text: str) -> dict[int, Any] | None:
    """The JSON values in `text`, by the line that each begins on. None if it is no JSON."""
    start = end = found.end() if (found := _PREAMBLE.match(text)) else 0
    if not text.startswith(("[", "{"), start):
        return None
    text, sure = text.rstrip().removesuffix("```"), _SURELY_JSON.match(text, start)
    _check_size(text)
    decoder = json.JSONDecoder(object_pairs_hook=_object, strict=False)
    values: dict[int, Any] = {}
    line = 1 + text.count("\n", 0, start)
    while found := _NOT_BLANK.search(text, end):
        if len(values) == 1 and "\n" not in text[start:end] and not _NEXT_LINE.match(text, end):
            return None  # a title or a header in brackets, above a table of text
        line, start = line + text.count("\n", start, found.start()), found.start()
        if line in values:
            raise InputError(f"line {line} holds more than a JSON value. Give each its own line.")
        try:
            values[line], end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            if not values and not sure:
                return None
            raise InputError(f"this JSON cannot be read: {error}. Correct it.") from None
    return values


def _check_size(text: str) -> None:
    """The values are counted before they take memory."""
    if sum(map(text.count, ",[{")) > limits.MAX_CELLS:
        bare = _STRING.sub("", text)
        limits.check(max(bare.count(","), sum(map(bare.count, "[{"))), limits.MAX_CELLS, "cells")


def read_json(values: dict[int, Any], notices: list[str], options: ReadOptions) -> Table:
    """Records are objects, whose keys name the columns, or arrays, which are a grid."""
    unit = "line"
    if len(values) == 1:
        found = _records(
            next(iter(values.values())), notices, set(map(fold, options.columns or ()))
        )
        unit, values = "record", dict(enumerate(found, start=1))
    limits.check_shape(len(values), 1)
    if not any(isinstance(value, dict) for value in values.values()):
        rows = ((n, row if isinstance(row, list) else [row]) for n, row in values.items())
        lines = collect(Line(number, tuple(map(to_cell, row))) for number, row in rows)
        if any(len(line.cells) != len(lines[0].cells) for line in lines):
            odd = next(line for line in lines if len(line.cells) != len(lines[0].cells))
            raise InputError(
                f"{unit} {odd.number} is not as long as the first. Write null in gaps."
            )
        return find_table(Table(lines, notices=notices, place=unit), options)
    if options.header is not None:
        raise InputError("--header and --no-header do not apply to JSON objects.")
    records, names = {}, dict[str, object]()
    for number, value in values.items():
        if not isinstance(value, dict):
            raise InputError(f"{unit} {number} is no JSON object, as the other records are.")
        records[number] = _object(list(_flat("", value)))
        names |= records[number]
        limits.check_shape(len(records), len(names))
    lines = [Line(n, tuple(to_cell(row.get(k)) for k in names)) for n, row in records.items()]
    return Table(lines, notices=notices, header=tuple(str(to_cell(k)) for k in names), place=unit)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"an object has the key {quoted(key)} twice")
    return found


def _records(value: Any, notices: list[str], named: set[str]) -> list[Any]:
    """Those of one JSON document, in the layouts that web services and pandas write."""
    if isinstance(value, list):
        return value
    lists = {key: each for key, each in value.items() if isinstance(each, list) and each}
    if {"columns", "data"} <= set(lists) and all(_are(list, lists["data"])):
        names = list(map(str, lists["columns"]))
        if {len(row) for row in lists["data"]} != {len(names)}:
            raise InputError("the rows under 'data' are not all as long as 'columns'.")
        return [_object(list(zip(names, row, strict=True))) for row in lists["data"]]
    tables = [key for key, each in lists.items() if all(_are(dict | list, each))]
    of_objects = any(isinstance(lists[key][0], dict) for key in tables)
    are_columns = len(lists) == len(value) and len(set(map(len, lists.values()))) == 1
    if are_columns and not of_objects and len(tables) < len(lists):
        notices.append("Read each of the JSON's lists as a column.")
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    if len(tables) == 1:
        notices.append(f"Read the records under {quoted(tables[0])}.")
        return list(lists[tables[0]])
    if tables or len(lists) == len(value) > 1:
        raise InputError(
            f"the lists {listing(list(map(quoted, lists)))} are not one table's columns. "
            "Save one list of records on its own."
        )
    is_keyed = value and all(_are(dict, list(value.values())))
    return _keyed(value, notices, named) if is_keyed else [value]


def _keyed(value: _Objects, notices: list[str], named: set[str]) -> list[Any]:
    """An object of objects, each of which is a column or a record."""
    inner = list(dict.fromkeys(key for each in value.values() for key in each))
    limits.check(len(inner) * len(value), limits.MAX_CELLS, "cells")
    turned = {key: {name: each.get(key) for name, each in value.items()} for key in inner}
    outer_signs, inner_signs = _signs_of_columns(value, named), _signs_of_columns(turned, named)
    # With no sign, it is pandas' default layout, unless that gives a wide table with named rows.
    usual = len(value) <= len(inner) or all(map(str.isdecimal, inner))
    by_column = usual if outer_signs == inner_signs else outer_signs > inner_signs
    records, columns = (turned, value) if by_column else (value, turned)
    notices.append(
        f"Read each of the JSON's objects as a {'column' if by_column else 'record'}: "
        f"{len(records):,} record(s) of {listing(list(map(quoted, columns)), most=3)}. "
        "If it is the other way round, name the columns with --columns, or save a list of records."
    )
    return list(records.values())


def _signs_of_columns(objects: _Objects, named: set[str]) -> tuple[bool, bool]:
    """Whether the user named these objects, and whether none mixes text and numbers."""
    kinds = ({isinstance(v, str) for v in o.values() if v is not None} for o in objects.values())
    # Numbers in --columns may be positions, which fit either way round.
    words = {name for name in named if not name.isdecimal()}
    return bool(words) and words <= set(map(fold, objects)), all(len(k) <= 1 for k in kinds)


def _flat(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Nested objects, and lists of numbers, become columns such as `size.width` and `vector.0`."""
    if isinstance(value, list) and all(_are(int | float | None, value)):
        value = dict(enumerate(value))
    if isinstance(value, dict) and depth < 10:
        for key, each in value.items():
            yield from _flat(f"{name}.{key}" if depth else key, each, depth + 1)
    else:
        yield name, json.dumps(value) if isinstance(value, list | dict) else value


def _are(kind: Any, values: list[Any]) -> Iterator[bool]:
    return (isinstance(value, kind) for value in values)
