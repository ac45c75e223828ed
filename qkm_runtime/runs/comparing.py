"""A user's own comparator in a fit: its name, and what it would do with no noise.

Nothing here decides a label. It serves checks, plans and summaries.
"""

from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.circuits.feature_map import by_fidelity
from qkm_runtime.engine import Canonical, Prepared, check_circuit
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded

_NAMING_RECORDS = 2000
_NEVER = 1e-9


def own_comparator(given: Any, n_features: int) -> Comparator | None:
    """None for the name of a built-in one."""
    found = by_fidelity(given, n_features) if isinstance(given, QuantumCircuit) else given
    if not isinstance(found, Comparator):
        return None
    check_circuit(found.circuit)
    return found


def comparator_name(comparator: Comparator, records: Floats) -> str:
    """A hash of its content. Its function counts by the angles that it gives for these records."""
    some = records[:: -(-len(records) // _NAMING_RECORDS), None]
    others = np.roll(some, 1, axis=0)
    angles = comparator.angle_rows(
        np.vstack([some, some]), np.vstack([others, (some + others) / 2])
    )
    outcomes = sorted(comparator.alike), sorted(comparator.discard)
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
