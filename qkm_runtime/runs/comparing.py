"""A user's functions in a fit: how they are recognised, and what a comparator does with no noise.

A comparator is recognised by its behaviour: its circuit, the weights of its outcomes, and the
angles and distances that its functions give for fixed pairs of records. The functions' code would
not do, since it may read closures, globals and mutable objects. An update is recognised
likewise, by the centres that it gives for fixed groups of records. Nothing here decides a label.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.circuits.feature_map import fidelity_comparator
from qkm_runtime.clustering.space import fingerprint
from qkm_runtime.clustering.updates import CentreFunction, checked_centre
from qkm_runtime.devices.expressions import is_free
from qkm_runtime.devices.placement import operations
from qkm_runtime.engine import Canonical, Prepared, check_circuit
from qkm_runtime.errors import InputError
from qkm_runtime.runs.circuit_function import CircuitTemplate, with_template
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded, same_angles, same_values

# Limits on each kind of test pair. Stored hashes depend on them.
_MAX_TEST_PAIRS = 2000
_MAX_TEST_VALUES = 100_000
# A circuit function is called for one pair at a time, so it gets fewer pairs of each kind, and
# then up to this many records once each.
_FUNCTION_TEST_PAIRS = 24
_FUNCTION_TEST_RECORDS = 1000
# A distance is tried at these rates of matches, and at one more that differs from pair to pair.
_TEST_RATES = (1e-6, 0.5, 1 - 1e-6)
# An update is tried on so many groups of records, from this small up to all of them.
_TEST_GROUPS = 12
_MIN_TEST_GROUP = 8
# About this many angles are stored with a fit, and a snapshot draws this many records.
_STORED_ANGLES = 10_000
_SNAPSHOT_RECORDS = 256
# A random function is called this often, to find its mean and its scatter.
_RANDOM_CALLS = 8
# A probability below this counts as zero.
_NEGLIGIBLE = 1e-9

_CHANGED = (
    "The comparator has changed since the fit began: its circuit, or a variable, an object or a "
    "helper that a function reads. Restore that, or fit again. To keep a variable's value with "
    "the function, bind it, as in `lambda x, c, gain=gain: ...`."
)


def as_custom_comparator(given: Any, records: Floats) -> Comparator | None:
    """Return a user's comparator or feature map as a checked `Comparator`, and else None.

    It has a circuit with parameters. For a circuit function, that is its template for `records`.
    """
    comparator = (
        fidelity_comparator(given, records.shape[1]) if isinstance(given, QuantumCircuit) else given
    )
    if not isinstance(comparator, Comparator):
        return None
    if comparator.function is not None:
        comparator = with_template(comparator, *_test_pairs(records, one_at_a_time=True))
    check_circuit(comparator.circuit)
    delays = [op for op, _ in operations(comparator.circuit) if op.name == "delay"]
    if any(is_free(delay.params[0]) for delay in delays):
        raise InputError("A comparator's delay needs a fixed length: only angles can vary by row.")
    if comparator.distance is not None:
        _check_distance(comparator, *_test_pairs(records, one_at_a_time=True))
    return comparator


def hash_comparator(comparator: Comparator, records: Floats) -> str:
    """Hash a comparator's circuit, its outcomes, and its angles and distances for these records."""
    pairs = _test_pairs(records, one_at_a_time=_builds_circuits(comparator))
    angles = comparator.angle_rows(*(side[:, None] for side in pairs))
    parts = [*_circuit_and_outcomes(comparator), rounded(angles)]
    if comparator.distance is not None:
        parts.append(fingerprint(_test_distances(comparator, *pairs)))
    return digest(*parts)


def comparator_behaviour(comparator: Comparator, records: Floats) -> Floats:
    """Return a sample of the values behind `hash_comparator`, with a row for each pair.

    The hash rounds angles to 1e-7, which hides a change to tiny ones that the circuit scales up.
    Compare two of these samples with `same_angles` to tell such comparators apart.
    """
    pairs = _test_pairs(records, one_at_a_time=_builds_circuits(comparator))
    values = _behaviour_for(comparator, *pairs)
    n_rows = max(_STORED_ANGLES // max(values.shape[1], 1), 10)
    rows = np.random.default_rng(0).permutation(len(values))[:n_rows]
    return values[np.sort(rows)]


def update_behaviour(function: CentreFunction, records: Floats, weights: Floats | None) -> Floats:
    """Return the centres that an update gives for fixed groups of the records, with a row for each.

    Compare two of these with `same_values` to tell updates apart.

    Raises:
        InputError: The function fails, gives no centre, or gives another one on each call.
    """
    weights = np.ones(len(records)) if weights is None else weights
    records = records[weights > 0]
    weights = weights[weights > 0]
    rng = np.random.default_rng(0)
    sizes = np.geomspace(min(_MIN_TEST_GROUP, len(records)), len(records), _TEST_GROUPS)
    groups = [np.sort(rng.permutation(len(records))[: round(size)]) for size in sizes]
    # Scattered records have no outliers of their own, so neighbours along a feature come too.
    for size in sizes:
        by_feature = np.argsort(records[:, rng.integers(records.shape[1])], kind="stable")
        groups.append(np.sort(by_feature[: round(size)]))

    first, second = (
        np.array([checked_centre(function, records[group], weights[group]) for group in groups])
        for _ in range(2)
    )
    if not same_values(first, second):
        raise InputError(
            "update gives another centre on each call with the same records, so a stopped fit "
            "could not be resumed. If it draws random numbers, seed them inside the function."
        )
    return first


@dataclass(frozen=True, eq=False)
class ComparatorSnapshot:
    """What a custom comparator did at one moment, by which a later change is noticed.

    Attributes:
        circuit: A hash of the comparator's circuit and outcomes.
        records: Some of the fit's records, with the shape (n_pairs, n_features).
        centroids: The centroid that each was paired with.
        angles: The angles and any distances of each pair. For a random function, their means.
        scatter: For a random function, each column's widest range over the calls. Otherwise None.
    """

    circuit: str
    records: Floats
    centroids: Floats
    angles: Floats
    scatter: Floats | None = None

    @classmethod
    def take(cls, comparator: Comparator, records: Floats, centroids: Floats) -> Self:
        """Note the angles that `comparator` gives for some of the records and the centroids."""
        drawn = np.random.default_rng(0).permutation(len(records))[:_SNAPSHOT_RECORDS]
        # So that every centroid has a partner.
        drawn = np.resize(drawn, max(len(drawn), len(centroids)))
        extremes = np.union1d(records.argmin(axis=0), records.argmax(axis=0))[:_SNAPSHOT_RECORDS]
        sample = records[np.concatenate([drawn, extremes])]
        partners = np.resize(centroids, sample.shape)

        angles = _behaviour_for(comparator, sample, partners)
        scatter = None
        if not same_angles(angles, _behaviour_for(comparator, sample, partners)):
            angles, scatter = _mean_and_scatter(comparator, sample, partners)
        circuit = digest(*_circuit_and_outcomes(comparator))
        return cls(circuit, sample, partners, angles, scatter)

    def check(self, comparator: Comparator) -> None:
        """Raise `InputError` if `comparator` no longer does what it did."""
        if digest(*_circuit_and_outcomes(comparator)) != self.circuit:
            raise InputError(_CHANGED)
        if self.scatter is None:
            angles = _behaviour_for(comparator, self.records, self.centroids)
        else:
            # Only what lies beyond the scatter of both samples counts as a change.
            mean, scatter = _mean_and_scatter(comparator, self.records, self.centroids)
            allowed = self.scatter + scatter
            angles = np.clip(self.angles, mean - allowed, mean + allowed)
        if not same_angles(self.angles, angles):
            raise InputError(_CHANGED)


def _mean_and_scatter(
    comparator: Comparator, records: Floats, centroids: Floats
) -> tuple[Floats, Floats]:
    """Return a random function's mean values for each pair, and each column's widest range."""
    calls = np.array([_behaviour_for(comparator, records, centroids) for _ in range(_RANDOM_CALLS)])
    return calls.mean(axis=0), np.ptp(calls, axis=0).max(axis=0)


def _builds_circuits(comparator: Comparator) -> bool:
    return isinstance(comparator.angles, CircuitTemplate)


def _circuit_and_outcomes(comparator: Comparator) -> tuple[str, object]:
    """Describe the circuit by its hash, and the reading by its sets or by its weights."""
    outcomes: object
    if comparator.has_plain_outcomes:
        outcomes = sorted(comparator.alike), sorted(comparator.discard)
    else:
        weights = [f"{weight + 0:.12g}" for weight in comparator.trial_weights()]
        # A sample of a wide circuit's outcomes may miss those that are listed.
        listed = [
            dict.fromkeys(named, 1) if isinstance(named, frozenset) else named
            for named in (comparator.alike, comparator.discard)
            if not callable(named)
        ]
        outcomes = weights, listed
    return Canonical.from_circuit(comparator.circuit).key, outcomes


def _behaviour_for(comparator: Comparator, records: Floats, centroids: Floats) -> Floats:
    """Return all that the comparator's functions give for these pairs, with a row for each.

    The angles come first, and then any distances. If functions make the circuit or read it, the
    last column is a checksum of those, so that comparing the rows compares them too.
    """
    columns = [comparator.angle_rows(records[:, None], centroids[:, None])]
    if comparator.distance is not None:
        columns.append(_test_distances(comparator, records, centroids))
    if _builds_circuits(comparator) or not comparator.has_plain_outcomes:
        checksum = int(digest(*_circuit_and_outcomes(comparator))[:10], 16)
        columns.append(np.full((len(records), 1), float(checksum)))
    return np.hstack(columns)


def _test_distances(comparator: Comparator, records: Floats, centroids: Floats) -> Floats:
    """Return each pair's distance at a few rates of matches, as (n_pairs, n_rates)."""
    rates = [np.full(len(records), rate) for rate in _TEST_RATES]
    rates.append(np.random.default_rng(0).uniform(_TEST_RATES[0], _TEST_RATES[-1], len(records)))
    return np.column_stack([comparator.distances(each, records, centroids) for each in rates])


def _check_distance(comparator: Comparator, records: Floats, centroids: Floats) -> None:
    """Refuse a distance that ignores the scores, or that mixes up the pairs that it is given."""
    values = _test_distances(comparator, records, centroids)
    if not np.ptp(values, axis=1).any():
        raise InputError(
            "The comparator's distance does not depend on the score, so the labels would not come "
            "from anything that is measured."
        )
    rates = np.linspace(0.05, 0.95, len(records))
    together = comparator.distances(rates, records, centroids)
    parts = np.array_split(np.arange(len(records)), 3)
    apart = [comparator.distances(rates[part], records[part], centroids[part]) for part in parts]
    if not np.allclose(together, np.concatenate(apart), rtol=1e-6, atol=1e-9 * np.ptp(together)):
        raise InputError(
            "The comparator's distance for a pair depends on the other pairs in the call, or is "
            "random. It gets many pairs at once, one in each row, so take sums and norms with "
            "axis=1."
        )


def _test_pairs(records: Floats, *, one_at_a_time: bool) -> tuple[Floats, Floats]:
    """Pair records with themselves, random others, midpoints and each feature's extremes."""
    n_records, n_features = records.shape
    size = min(n_records**2, _MAX_TEST_VALUES // n_features, _MAX_TEST_PAIRS)
    if one_at_a_time:
        size = min(size, max(_FUNCTION_TEST_PAIRS, 2 * n_features))
    rng = np.random.default_rng(0)
    sample = records[np.resize(rng.permutation(n_records), size)]
    others = records[rng.integers(n_records, size=size)]
    midpoints = (others + np.roll(others, 1, axis=0)) / 2
    extreme_rows = np.resize(np.r_[records.argmin(axis=0), records.argmax(axis=0)], size)
    extremes = records[extreme_rows]
    opposite_extremes = records[np.roll(extreme_rows, n_features)]

    left = np.vstack([sample, sample, sample, sample, extremes])
    right = np.vstack([sample, others, midpoints, extremes, opposite_extremes])
    if one_at_a_time:
        each_once = records[rng.permutation(n_records)[:_FUNCTION_TEST_RECORDS]]
        left = np.vstack([left, each_once])
        right = np.vstack([right, np.roll(each_once, 1, axis=0)])
    return left, right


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
    return np.asarray(probabilities @ comparator.outcome_shares(outcomes)).clip(0, 1)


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
