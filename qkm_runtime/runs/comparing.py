"""A user's own comparator in a fit: its name, and what it would do with no noise.

Nothing here decides a label. It serves checks, plans and summaries.
"""

from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.circuits.feature_map import by_fidelity
from qkm_runtime.devices.expressions import is_free
from qkm_runtime.devices.placement import operations
from qkm_runtime.engine import Canonical, Prepared, check_circuit
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded

_NAMING_PAIRS, _NAMING_VALUES = 2000, 100_000
_NEVER = 1e-9


def own_comparator(given: Any, n_features: int) -> Comparator | None:
    """None for the name of a built-in one."""
    found = by_fidelity(given, n_features) if isinstance(given, QuantumCircuit) else given
    if not isinstance(found, Comparator):
        return None
    check_circuit(found.circuit)
    if any(op.name == "delay" and is_free(op.params[0]) for op, _ in operations(found.circuit)):
        raise InputError("A comparator's delay needs a fixed length: only angles can vary by row.")
    return found


def comparator_name(comparator: Comparator, records: Floats) -> str:
    """A hash of its content. Its function counts by the angles that it gives for these records.

    They meet themselves, random others, points between two, and each feature's extremes.
    """
    n, width = records.shape
    rng, size = np.random.default_rng(0), min(n * n, _NAMING_VALUES // width, _NAMING_PAIRS)
    ends = np.r_[records.argmin(axis=0), records.argmax(axis=0)]
    some, others = records[np.resize(rng.permutation(n), size)], records[rng.integers(n, size=size)]
    between = (others + np.roll(others, 1, axis=0)) / 2
    extreme = np.resize(ends, size)
    left = np.vstack([some] * 4 + [records[extreme]])
    right = np.vstack([some, others, between, records[extreme], records[np.roll(extreme, width)]])
    outcomes = sorted(comparator.alike), sorted(comparator.discard)
    angles = comparator.angle_rows(left[:, None], right[:, None])
    return digest(Canonical.of(comparator.circuit).key, outcomes, rounded(angles))


def ideal_chances(comparator: Comparator, prepared: Prepared, angles: Floats) -> Floats | None:
    """Of a match, a mismatch and a discard, as (rows, 3). None if it cannot be simulated."""
    if (found := prepared.ideal_outcomes(angles)) is None:
        return None
    outcomes, chances = found
    return np.asarray(chances @ np.eye(3)[comparator.kinds(outcomes)]).clip(0, 1)


def check_matches(chances: Floats) -> None:
    if not np.isfinite(chances).all():
        raise InputError("The comparator's angles give one of its gates no real value.")
    if chances[:, 0].max() < _NEVER:
        fate = "discards every shot" if chances[:, 2].min() > 1 - _NEVER else "never matches"
        raise InputError(
            f"The comparator {fate}: with no noise, none of {len(chances)} pairs of a record and a "
            "centroid can give an outcome in alike. Bit 0 is an outcome's last character."
        )
