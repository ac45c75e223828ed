"""The outcomes that a comparator names in `alike` and `discard`, and the weight of each.

A bit string has classical bit 0 on the right, and no spaces between its registers.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats, Ints

Outcomes = frozenset[str] | dict[str, float] | Callable[[str], Any]
"""Checked outcomes: a set of bit strings, their weights, or a function of the bit string."""

# A function is tried on every outcome of a circuit that measures up to this many bits.
MAX_LISTED_BITS = 12


def checked_outcomes(name: str, given: Any, circuit: QuantumCircuit) -> Outcomes:
    """Check the argument `name` against the circuit.

    A lone string is one outcome, and a dict whose weights are all 1 is a set.

    Raises:
        InputError: An outcome is not one that the circuit can give, or a weight is not a number.
    """
    if callable(given):
        function: Callable[[str], Any] = given
        return function
    if not isinstance(given, Mapping):
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        return frozenset(_bits(name, each, circuit) for each in ([given] if is_one else given))

    weights = {}
    for outcome, weight in given.items():
        if name == "discard" and not (_is_number(weight) and weight == 1):
            raise InputError(
                f"discard gives {outcome!r} the weight {weight!r}, but discarded outcomes cannot "
                "have weights. Give a set of only the outcomes to throw away."
            )
        bits = _bits(name, outcome, circuit)
        if bits in weights:
            raise InputError(f"{name} has the outcome {bits!r} twice, with other spaces.")
        weights[bits] = _checked_weight(name, outcome, weight)
    return frozenset(weights) if set(weights.values()) <= {1} else weights


def weights_of(name: str, named: Outcomes, outcomes: Ints, n_bits: int) -> Floats:
    """Return the weight of each outcome, given as an integer.

    A member of a set weighs 1, and so does True. An outcome that is not named weighs 0.

    Raises:
        InputError: A function failed, or returned anything but a truth value or a finite number.
    """
    if isinstance(named, frozenset):
        return np.isin(outcomes, [int(bits, 2) for bits in named]).astype(np.float64)
    distinct, position = np.unique(outcomes, return_inverse=True)
    strings = [f"{outcome:0{n_bits}b}" for outcome in distinct.tolist()]
    if isinstance(named, dict):
        weights = [named.get(bits, 0.0) for bits in strings]
    else:
        weights = [_call(name, named, bits) for bits in strings]
    return np.array(weights, dtype=np.float64)[position]


def measured_bits(circuit: QuantumCircuit) -> Ints:
    """Return the indices of the classical bits that the circuit writes. The others stay 0."""
    bits = {circuit.find_bit(bit).index for step in circuit.data for bit in step.clbits}
    return np.array(sorted(bits), dtype=np.int64)


def trial_outcomes(circuit: QuantumCircuit) -> Ints:
    """Return all the circuit's outcomes as integers, or a fixed sample if they are too many."""
    bits = measured_bits(circuit)
    if len(bits) <= MAX_LISTED_BITS:
        is_set = (np.arange(2 ** len(bits))[:, None] >> np.arange(len(bits))) & 1
    else:
        # From all zeros to all ones, since a rule often turns on the number of ones.
        density = np.linspace(0, 1, 2**MAX_LISTED_BITS)[:, None]
        draws = np.random.default_rng(0).random((len(density), len(bits)))
        is_set = (draws < density).astype(np.int64)
    return np.unique(is_set @ (1 << bits))


def _call(name: str, function: Callable[[str], Any], bits: str) -> float:
    try:
        weight = function(bits)
    except Exception as error:
        raise InputError(
            f"The function {name} failed for the outcome {bits!r}: {error!r}. It gets one bit "
            "string, with bit 0 on the right and no spaces."
        ) from error
    return _checked_weight(name, bits, weight)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and math.isfinite(value)


def _checked_weight(name: str, outcome: str, weight: Any) -> float:
    if not _is_number(weight):
        raise InputError(
            f"{name} gives {outcome!r} the weight {weight!r}. That must be True, False or a finite "
            "real number."
        )
    return float(weight)


def _bits(name: str, outcome: Any, circuit: QuantumCircuit) -> str:
    """Return an outcome without its spaces, after checking that the circuit can give it."""
    width = circuit.num_clbits
    bits = outcome.replace(" ", "") if isinstance(outcome, str) else ""
    is_bit_string = len(bits) == width and set(bits) <= {"0", "1"}
    if not is_bit_string or int(bits, 2) & ~int(np.sum(1 << measured_bits(circuit))):
        raise InputError(
            f"{name} has {outcome!r}, which is no outcome of the circuit. That is a string of "
            f"its {width} bit(s), such as {'0' * width!r}; a bit that is not measured stays 0."
        )
    register_sizes = [register.size for register in reversed(circuit.cregs)]
    group_sizes = [len(group) for group in outcome.split()]
    if group_sizes != register_sizes and group_sizes == register_sizes[::-1]:
        raise InputError(
            f"{name} has {outcome!r}, whose registers are in the wrong order. As in Qiskit's "
            f"counts, the last register comes first, so the groups have {register_sizes} bits."
        )
    return bits
