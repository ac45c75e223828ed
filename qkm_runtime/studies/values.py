"""Read the values of a study's keys, each of which may be one value, a list or a dict by label."""

import inspect
import re
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from qkm_runtime.circuits.catalogue import BUILT_IN
from qkm_runtime.errors import InputError
from qkm_runtime.studies.cells import CustomFactor

# A study's description: its keys and their values.
Spec = Mapping[str, Any]

# The keys that take a user's objects as well as names.
OBJECT_KEYS = ("comparator", "backend", "init", "update", "feature_map")


def listed_values(spec: Spec, key: str, default: Any = None) -> list[Any]:
    """Return a key's values as a list of plain Python objects, even if it has only one."""
    given = spec.get(key, default)
    if key in OBJECT_KEYS:
        given = _with_labels(given)
    if isinstance(given, np.ndarray):
        given = given.tolist()
    values = list(given) if isinstance(given, list | tuple | range) else [given]
    if not values and key != "baselines":
        raise InputError(f"The study's {key} is an empty list. Give a value, or leave it out.")
    # NumPy's scalars cannot be written as JSON.
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def is_table_of_rows(given: Any) -> bool:
    """Return whether this is one table, given as a list of rows, and not a list of tables."""
    if not isinstance(given, list | tuple) or not given:
        return False
    first = given[0]
    if isinstance(first, np.ndarray):
        return first.ndim == 1
    return isinstance(first, list | tuple) and all(isinstance(cell, Number) for cell in first)


def _with_labels(given: Any) -> list[str | CustomFactor]:
    """Return a key's values, with names left as they are and each object labelled.

    A dict gives the labels. Otherwise an object's name does, numbered if it is taken.
    """
    if isinstance(given, Mapping):
        names = [value for value in given.values() if isinstance(value, str)]
        if taken := [name for name in names if not isinstance(given.get(name, name), str)]:
            raise InputError(f"The label {taken[0]!r} is also a value beside it. Choose another.")
        return [
            value if isinstance(value, str) else CustomFactor(str(label), value)
            for label, value in given.items()
        ]
    by_label: dict[str, str | CustomFactor] = {}
    is_list = isinstance(given, list | tuple) and not is_table_of_rows(given)
    values = given if is_list else [given]
    names = [*BUILT_IN, *(value for value in values if isinstance(value, str))]
    for value in values:
        if isinstance(value, str):
            by_label[value] = value
            continue
        label = _object_name(value)
        if label in by_label or label in names:
            label = f"{label} {len(by_label) + 1}"
        by_label[label] = CustomFactor(label, value)
    return list(by_label.values())


def _object_name(value: Any) -> str:
    """Return the name of a backend, a circuit, a function or a comparator's, or else "own"."""
    function = getattr(value, "function", None) or value
    if inspect.isfunction(function):
        return function.__name__.replace("<lambda>", "own")
    named = getattr(value, "circuit", value)
    name = str(getattr(named, "name", "own"))
    # Qiskit numbers the circuits that have no name, and the numbers differ from run to run.
    return re.sub(r"^circuit-.*", "own", name)
