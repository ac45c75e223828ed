"""A custom comparator in a fit: how it is recognised, and what it would do with no noise.

A comparator is recognised by its behaviour: its circuit, and the angles that its function gives
for fixed pairs of records. The function's code would not do, since it may read closures, globals
and mutable objects. Nothing here decides a label.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.circuits.feature_map import fidelity_comparator
from qkm_runtime.devices.expressions import is_free
from qkm_runtime.devices.placement import operations
from qkm_runtime.engine import Canonical, Prepared, check_circuit
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded, same_values

# Limits on each kind of test pair. Stored hashes depend on them.
_MAX_TEST_PAIRS = 2000
_MAX_TEST_VALUES = 100_000
# About this many angles are stored with a fit, and a snapshot draws this many records.
_STORED_ANGLES = 10_000
_SNAPSHOT_RECORDS = 256
# A probability below this counts as zero.
_NEGLIGIBLE = 1e-9

_CHANGED = (
    "The comparator has changed since the fit began: its circuit, or a variable, an object or a "
    "helper that its function reads. Restore that, or fit again. To keep a variable's value with "
    "the function, bind it, as in `lambda x, c, gain=gain: ...`."
)


def as_custom_comparator(given: Any, n_features: int) -> Comparator | None:
    """Return the checked `Comparator` for a user's comparator or feature map, and else None."""
    comparator = (
        fidelity_comparator(given, n_features) if isinstance(given, QuantumCircuit) else given
    )
    if not isinstance(comparator, Comparator):
        return None
    check_circuit(comparator.circuit)
    delays = [op for op, _ in operations(comparator.circuit) if op.name == "delay"]
    if any(is_free(delay.params[0]) for delay in delays):
        raise InputError("A comparator's delay needs a fixed length: only angles can vary by row.")
    return comparator


def hash_comparator(comparator: Comparator, records: Floats) -> str:
    """Hash a comparator's circuit, its outcomes and the angles that it gives for these records."""
    angles = _angles_of_test_pairs(comparator, records)
    return digest(*_circuit_and_outcomes(comparator), rounded(angles))


def comparator_behaviour(comparator: Comparator, records: Floats) -> Floats:
    """Return a sample of the angles behind `hash_comparator`, as (n_pairs, n_parameters).

    The hash rounds angles to 1e-7, which hides a change to tiny ones that the circuit scales up.
    Compare two of these samples with `same_values` to tell such comparators apart.
    """
    angles = _angles_of_test_pairs(comparator, records)
    n_rows = max(_STORED_ANGLES // max(angles.shape[1], 1), 10)
    rows = np.random.default_rng(0).permutation(len(angles))[:n_rows]
    return angles[np.sort(rows)]


@dataclass(frozen=True, eq=False)
class ComparatorSnapshot:
    """What a custom comparator did at one moment, by which a later change is noticed.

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
        drawn = np.random.default_rng(0).permutation(len(records))[:_SNAPSHOT_RECORDS]
        # So that every centroid has a partner.
        drawn = np.resize(drawn, max(len(drawn), len(centroids)))
        extremes = np.union1d(records.argmin(axis=0), records.argmax(axis=0))[:_SNAPSHOT_RECORDS]
        sample = records[np.concatenate([drawn, extremes])]
        partners = np.resize(centroids, sample.shape)

        angles = comparator.angle_rows(sample[:, None], partners[:, None])
        repeats = same_values(angles, comparator.angle_rows(sample[:, None], partners[:, None]))
        circuit = digest(*_circuit_and_outcomes(comparator))
        return cls(circuit, sample, partners, angles if repeats else None)

    def check(self, comparator: Comparator) -> None:
        """Raise `InputError` if `comparator` no longer does what it did."""
        if digest(*_circuit_and_outcomes(comparator)) != self.circuit:
            raise InputError(_CHANGED)
        if self.angles is None:
            return
        angles = comparator.angle_rows(self.records[:, None], self.centroids[:, None])
        if not same_values(self.angles, angles):
            raise InputError(_CHANGED)


def _circuit_and_outcomes(comparator: Comparator) -> tuple[str, object]:
    outcomes = sorted(comparator.alike), sorted(comparator.discard)
    return Canonical.from_circuit(comparator.circuit).key, outcomes


def _angles_of_test_pairs(comparator: Comparator, records: Floats) -> Floats:
    """Pair records with themselves, random others, midpoints and each feature's extremes."""
    n_records, n_features = records.shape
    size = min(n_records**2, _MAX_TEST_VALUES // n_features, _MAX_TEST_PAIRS)
    rng = np.random.default_rng(0)
    sample = records[np.resize(rng.permutation(n_records), size)]
    others = records[rng.integers(n_records, size=size)]
    midpoints = (others + np.roll(others, 1, axis=0)) / 2
    extreme_rows = np.resize(np.r_[records.argmin(axis=0), records.argmax(axis=0)], size)
    extremes = records[extreme_rows]
    opposite_extremes = records[np.roll(extreme_rows, n_features)]

    left = np.vstack([sample, sample, sample, sample, extremes])
    right = np.vstack([sample, others, midpoints, extremes, opposite_extremes])
    return comparator.angle_rows(left[:, None], right[:, None])


def noiseless_probabilities(
    comparator: Comparator, prepared: Prepared, angles: Floats
) -> Floats | None:
    """Simulate the probabilities of a match, a mismatch and a discard, as (n_rows, 3).

    Returns None if the circuit cannot be simulated exactly.
    """
    simulated = prepared.ideal_outcomes(angles)
    if simulated is None:
        return None
    outcomes, probabilities = simulated
    kind_of_outcome = np.eye(3)[comparator.classify_outcomes(outcomes)]
    return np.asarray(probabilities @ kind_of_outcome).clip(0, 1)


def check_can_match(probabilities: Floats) -> None:
    """Raise `InputError` if no row of these `noiseless_probabilities` can give a match."""
    if not np.isfinite(probabilities).all():
        raise InputError("The comparator's angles give one of its gates no real value.")
    matches, _, discards = probabilities.T
    if matches.max() < _NEGLIGIBLE:
        fault = "discards every shot" if discards.min() > 1 - _NEGLIGIBLE else "never matches"
        raise InputError(
            f"The comparator {fault}: with no noise, none of {len(matches)} pairs of a record and "
            "a centroid can give an outcome in alike. Bit 0 is an outcome's last character."
        )
