"""What the binary formats share: typed values, and readers that fail in many ways."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, time
from decimal import Decimal

from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.table import Line
from qkm_runtime.errors import InputError


def typed_lines(rows: Iterable[Iterable[object]]) -> Iterator[Line]:
    return (Line(number, tuple(map(to_cell, row))) for number, row in enumerate(rows, start=1))


def to_cell(value: object) -> Cell:
    match value:
        case None:
            return ""
        case bool():
            return str(value).upper()
        case int():
            return value if value.bit_length() <= 64 else str(value)
        case float() | Decimal():
            number = float(value)
            return number if math.isfinite(number) else str(number)
        case datetime() if value.time() == time() and value.tzinfo is None:
            return value.date().isoformat()
        case bytes():
            return value.decode(errors="replace").strip()
    # JSON can spell half of a character, which no file could be written with.
    return str(value).strip().encode(errors="replace").decode()


@contextmanager
def reporting_damage(kind: str, other_cause: str = "") -> Iterator[None]:
    """These readers have no error type of their own: a damaged file can raise anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"this {kind} is damaged or cut short{other_cause} ({error}). Save or copy it again."
        ) from error
