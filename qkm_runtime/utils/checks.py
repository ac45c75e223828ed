"""Checks on arguments, whose messages name the parameter, what it takes and what it was given."""

import math
from numbers import Integral, Real
from typing import Any

from qkm_runtime.errors import InputError

MAX_FEATURES = 4096


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise `InputError` unless the parameter `name` has one of the `choices` as its value."""
    if not isinstance(value, str | bool) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int, maximum: float = math.inf) -> None:
    """Raise `InputError` unless the parameter `name` is a whole number within the bounds."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_integer and minimum <= int(value) <= maximum):
        bounds = f"at least {minimum}" if maximum == math.inf else f"from {minimum} to {maximum:,}"
        raise InputError(f"{name} must be a whole number, {bounds}; got {value!r}.")


def check_number(name: str, value: Any, minimum: float) -> None:
    """Raise `InputError` unless the parameter `name` is a finite number of at least `minimum`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and minimum <= float(value) < math.inf):
        raise InputError(f"{name} must be a finite number, at least {minimum}; got {value!r}.")
