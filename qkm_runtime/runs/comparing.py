"""A user's own comparator in a fit: its name, and what it would do with no noise.

Nothing here decides a label. It serves checks, plans and summaries.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.circuits.feature_map import by_fidelity
from qkm_runtime.devices.expressions import is_free
from qkm_runtime.devices.placement import operations
from qkm_runtime.engine import Canonical, Prepared, check_circuit
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded, same_values

_NAMING_PAIRS, _NAMING_VALUES = 2000, 100_000
_NEVER = 1e-9
# About this many angles are stored with a fit, and a fitted model keeps this many records.
_STORED_ANGLES = 10_000
_SAMPLED_RECORDS = 256

CHANGED_FUNCTION = (
    "The comparator has changed since the fit began: its circuit, or a variable, an object or a "
    "helper that its function reads. Restore that, or fit again. To keep a variable's value with "
    "the function, bind it, as in `lambda x, c, gain=gain: ...`."
)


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
    """Hash a comparator's circuit, its outcomes and the angles that it gives for these records."""
    angles = _angles_of_test_pairs(comparator, records)
    return digest(*_circuit_and_outcomes(comparator), rounded(angles))


def comparator_behaviour(comparator: Comparator, records: Floats) -> Floats:
    """Return a sample of the angles behind `comparator_name`, unrounded, as (pairs, parameters).

    The name rounds angles to 1e-7, which hides a change to tiny ones that the circuit scales up.
    Compare two of these samples with `same_values` to tell such comparators apart.
    """
    angles = _angles_of_test_pairs(comparator, records)
    n_rows = max(_STORED_ANGLES // max(angles.shape[1], 1), 10)
    return angles[np.sort(np.random.default_rng(0).permutation(len(angles))[:n_rows])]


@dataclass(frozen=True, eq=False)
class ComparatorSnapshot:
    """What a custom comparator did at one moment, by which a later change is noticed.

    A function's code cannot show that, since it may read closures, globals and mutable objects.

    Attributes:
        circuit: A hash of the comparator's circuit and outcomes.
        records: Some of the fit's records, with the shape (n_pairs, n_features).
        centroids: The centroid that each was paired with.
        angles: The angles of each pair, or None if the function gives others on every call.
    """

    circuit: str
    records: Floats
    centroids: Floats
    angles: Floats | None

    @classmethod
    def take(cls, comparator: Comparator, records: Floats, centroids: Floats) -> Self:
        """Note the angles that `comparator` gives for some of the records and the centroids."""
        drawn = np.random.default_rng(0).permutation(len(records))[:_SAMPLED_RECORDS]
        extremes = np.union1d(records.argmin(axis=0), records.argmax(axis=0))[:_SAMPLED_RECORDS]
        sample = records[np.r_[np.resize(drawn, max(len(drawn), len(centroids))), extremes]]
        partners = np.resize(centroids, sample.shape)
        angles = comparator.angle_rows(sample[:, None], partners[:, None])
        again = comparator.angle_rows(sample[:, None], partners[:, None])
        circuit = digest(*_circuit_and_outcomes(comparator))
        return cls(circuit, sample, partners, angles if same_values(angles, again) else None)

    def check(self, comparator: Comparator) -> None:
        """Raise `InputError` if `comparator` no longer does what it did."""
        if digest(*_circuit_and_outcomes(comparator)) != self.circuit:
            raise InputError(CHANGED_FUNCTION)
        if self.angles is None:
            return
        angles = comparator.angle_rows(self.records[:, None], self.centroids[:, None])
        if not same_values(self.angles, angles):
            raise InputError(CHANGED_FUNCTION)


def _circuit_and_outcomes(comparator: Comparator) -> tuple[str, object]:
    outcomes = sorted(comparator.alike), sorted(comparator.discard)
    return Canonical.of(comparator.circuit).key, outcomes


def _angles_of_test_pairs(comparator: Comparator, records: Floats) -> Floats:
    """Pair records with themselves, random others, midpoints and each feature's extremes."""
    n, width = records.shape
    rng, size = np.random.default_rng(0), min(n * n, _NAMING_VALUES // width, _NAMING_PAIRS)
    ends = np.r_[records.argmin(axis=0), records.argmax(axis=0)]
    some, others = records[np.resize(rng.permutation(n), size)], records[rng.integers(n, size=size)]
    between = (others + np.roll(others, 1, axis=0)) / 2
    extreme = np.resize(ends, size)
    left = np.vstack([some] * 4 + [records[extreme]])
    right = np.vstack([some, others, between, records[extreme], records[np.roll(extreme, width)]])
    return comparator.angle_rows(left[:, None], right[:, None])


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
