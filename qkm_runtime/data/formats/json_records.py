"""Read JSON and JSON Lines, in the layouts that web services and pandas write."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from qkm_runtime.data import limits
from qkm_runtime.data.cells import fold_name, listing, quoted, to_cell
from qkm_runtime.data.formats.layout import find_table
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Line, Table, collect_lines
from qkm_runtime.errors import InputError

# A CSV header such as `[mm],[kg]` begins with a bracket too, but not in these ways.
_SURELY_JSON = re.compile(r"""\s*(\{\s*["']|\[\s*[\[{]|[\[{]\s*\n)""")
# Comments, or the fence of a Markdown block.
_PREAMBLE = re.compile(r"(?:\s*+(?://|#|```).*+)*+\s*")
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"')
_NOT_BLANK = re.compile(r"\S")
_NEXT_RECORD = re.compile(r"""\s*,?\s*\{|[ \t\r,]*\n\s*\[""")
_MAX_DEPTH = 10

_Objects = dict[str, dict[str, Any]]


def parse_json(text: str) -> dict[int, Any] | None:
    """Return the JSON values in `text` by the line that each begins on, or None if not JSON."""
    preamble = _PREAMBLE.match(text)
    start = end = preamble.end() if preamble else 0  # of the latest value
    if not text.startswith(("[", "{"), start):
        return None
    is_surely_json = _SURELY_JSON.match(text, start)
    text = text.rstrip().removesuffix("```")
    _check_size(text)
    decoder = json.JSONDecoder(object_pairs_hook=_dict_without_repeats, strict=False)
    values: dict[int, Any] = {}
    line = 1 + text.count("\n", 0, start)
    while following := _NOT_BLANK.search(text, end):
        if len(values) == 1 and "\n" not in text[start:end] and not _NEXT_RECORD.match(text, end):
            return None  # a title or a header in brackets, above a table of text
        line += text.count("\n", start, following.start())
        start = following.start()
        if line in values:
            raise InputError(f"line {line} holds more than a JSON value. Give each its own line.")
        try:
            values[line], end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            if not values and not is_surely_json:
                return None
            raise InputError(f"this JSON cannot be read: {error}. Correct it.") from None
    return values


def read_json(values: dict[int, Any], notices: list[str], options: ReadOptions) -> Table:
    """Return the table in the values that `parse_json` gave.

    Records are objects, whose keys name the columns, or arrays, which form a grid.
    """
    unit = "line"
    if len(values) == 1:
        (document,) = values.values()
        named_columns = set(map(fold_name, options.columns or ()))
        values = dict(enumerate(_find_records(document, notices, named_columns), start=1))
        unit = "record"
    limits.check_shape(len(values), 1)
    if not any(isinstance(value, dict) for value in values.values()):
        grid = Table(_lines_of_arrays(values, unit), notices=notices, numbering=unit)
        return find_table(grid, options)
    if options.header is not None:
        raise InputError("--header and --no-header do not apply to JSON objects.")
    return _table_of_objects(values, unit, notices)


def _check_size(text: str) -> None:
    """Count the values by their punctuation, before they take memory."""
    if sum(map(text.count, ",[{")) > limits.MAX_CELLS:
        without_strings = _STRING.sub("", text)
        n_containers = sum(map(without_strings.count, "[{"))
        limits.check(max(without_strings.count(","), n_containers), limits.MAX_CELLS, "cells")


def _lines_of_arrays(records: dict[int, Any], unit: str) -> list[Line]:
    rows = ((n, record if isinstance(record, list) else [record]) for n, record in records.items())
    lines = collect_lines(Line(number, tuple(map(to_cell, row))) for number, row in rows)
    uneven = next((line for line in lines if len(line.cells) != len(lines[0].cells)), None)
    if uneven is not None:
        raise InputError(f"{unit} {uneven.number} is not as long as the first. Write null in gaps.")
    return lines


def _table_of_objects(records: dict[int, Any], unit: str, notices: list[str]) -> Table:
    """Return a table with a column for every key that any record has."""
    rows = {}
    keys: dict[str, object] = {}  # an ordered set
    for number, record in records.items():
        if not isinstance(record, dict):
            raise InputError(f"{unit} {number} is no JSON object, as the other records are.")
        rows[number] = _dict_without_repeats(list(_flatten("", record)))
        keys |= rows[number]
        limits.check_shape(len(rows), len(keys))
    lines = [Line(n, tuple(to_cell(row.get(key)) for key in keys)) for n, row in rows.items()]
    header = tuple(str(to_cell(key)) for key in keys)
    return Table(lines, notices=notices, header=header, numbering=unit)


def _dict_without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dict, and refuse a repeated key, which would lose a value."""
    result = dict(pairs)
    if len(result) < len(pairs):
        repeated, _ = Counter(key for key, _ in pairs).most_common(1)[0]
        raise InputError(f"an object has the key {quoted(repeated)} twice")
    return result


def _find_records(document: Any, notices: list[str], named_columns: set[str]) -> list[Any]:
    """Return the records of one JSON document, which is a list or an object."""
    if isinstance(document, list):
        return document
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    if "columns" in lists and "data" in lists and _all_are(list, lists["data"]):
        # This is pandas' "split" layout.
        names = list(map(str, lists["columns"]))
        if any(len(row) != len(names) for row in lists["data"]):
            raise InputError("the rows under 'data' are not all as long as 'columns'.")
        return [_dict_without_repeats(list(zip(names, row, strict=True))) for row in lists["data"]]

    table_keys = [key for key, value in lists.items() if _all_are(dict | list, value)]
    has_objects = any(isinstance(lists[key][0], dict) for key in table_keys)
    only_lists = len(lists) == len(document)
    equally_long = len(set(map(len, lists.values()))) == 1
    if only_lists and equally_long and not has_objects and len(table_keys) < len(lists):
        notices.append("Read each of the JSON's lists as a column.")
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    if len(table_keys) == 1:
        notices.append(f"Read the records under {quoted(table_keys[0])}.")
        return list(lists[table_keys[0]])
    if table_keys or (only_lists and len(lists) > 1):
        raise InputError(
            f"the lists {listing(list(map(quoted, lists)))} are not one table's columns. "
            "Save one list of records on its own."
        )
    if document and _all_are(dict, document.values()):
        return _records_of_nested_objects(document, notices, named_columns)
    return [document]


def _records_of_nested_objects(
    objects: _Objects, notices: list[str], named_columns: set[str]
) -> list[Any]:
    """Return the records of an object of objects, each of which is a column or a record."""
    inner_keys = list(dict.fromkeys(key for inner in objects.values() for key in inner))
    limits.check(len(inner_keys) * len(objects), limits.MAX_CELLS, "cells")
    transposed = {
        key: {name: inner.get(key) for name, inner in objects.items()} for key in inner_keys
    }
    outer_evidence = _evidence_of_columns(objects, named_columns)
    inner_evidence = _evidence_of_columns(transposed, named_columns)
    if outer_evidence != inner_evidence:
        are_columns = outer_evidence > inner_evidence
    else:
        # Assume pandas' default layout, unless that gives a wide table with named rows.
        are_columns = len(objects) <= len(inner_keys) or all(map(str.isdecimal, inner_keys))
    records = transposed if are_columns else objects
    columns = objects if are_columns else transposed
    notices.append(
        f"Read each of the JSON's objects as a {'column' if are_columns else 'record'}: "
        f"{len(records):,} record(s) of {listing(list(map(quoted, columns)), limit=3)}. "
        "If it is the other way round, name the columns with --columns, or save a list of records."
    )
    return list(records.values())


def _evidence_of_columns(objects: _Objects, named_columns: set[str]) -> tuple[bool, bool]:
    """Return whether --columns names these objects, and whether none mixes text and numbers."""
    # Numbers in --columns may be positions, which fit either way round.
    names = {name for name in named_columns if not name.isdecimal()}
    are_named = bool(names) and names <= set(map(fold_name, objects))
    are_uniform = all(
        len({isinstance(value, str) for value in inner.values() if value is not None}) <= 1
        for inner in objects.values()
    )
    return are_named, are_uniform


def _flatten(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield nested objects and lists of numbers as columns, such as `size.width` and `vector.0`."""
    if isinstance(value, list) and _all_are(int | float | None, value):
        value = dict(enumerate(value))
    if isinstance(value, dict) and depth < _MAX_DEPTH:
        for key, inner in value.items():
            yield from _flatten(f"{name}.{key}" if depth else key, inner, depth + 1)
    elif isinstance(value, list | dict):
        yield name, json.dumps(value)
    else:
        yield name, value


def _all_are(kind: Any, values: Iterable[Any]) -> bool:
    return all(isinstance(value, kind) for value in values)
