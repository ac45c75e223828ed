"""Readings by a function or by weights, distances, and the scores that `measure` returns."""

import pickle

import numpy as np
import pytest

from qkm_runtime import Comparator, EngineOptions, QKMeans, QkmError, UnreliableLabelsWarning
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.clustering.distances.correction import silent_tiles
from qkm_runtime.clustering.distances.rounds import arrange_round
from tests.circuits.helpers import CENTRES, RECORDS, TRUTH
from tests.support import rotations

pytestmark = pytest.mark.filterwarnings("error::qkm_runtime.UnreliableLabelsWarning")

# The probability that each qubit reads 0, as (records, centres, qubits).
ZERO = np.cos((RECORDS[:, None] - CENTRES) / 2) ** 2
Z = 2 * ZERO - 1
READINGS = {
    "a set": ({"00"}, ZERO.prod(axis=2)),
    "a parity": (lambda bits: bits.count("1") % 2 == 0, (1 + Z.prod(axis=2)) / 2),
    "the last character": (lambda bits: bits[-1] == "0", ZERO[..., 0]),
    "a sign": (lambda bits: (-1) ** bits.count("1"), Z.prod(axis=2)),
    "weights": ({"00": 2, "11": -2}, Z.sum(axis=2)),
    "large weights": ({"00": 102, "01": 101, "10": 101, "11": 100}, 100 + ZERO.sum(axis=2)),
}


def turning(**reading):
    return Comparator(rotations(2), np.subtract, **reading)


def fit(comparator, **params):
    return QKMeans(comparator=comparator, init=CENTRES, random_state=0, **params).fit(RECORDS)


@pytest.mark.parametrize("name", READINGS)
def test_a_score_is_the_mean_weight_and_its_error_is_honest(name):
    alike, exact = READINGS[name]
    model = QKMeans.from_centers(CENTRES, comparator=turning(alike=alike), random_state=0)
    scores, errors = model.measure(RECORDS)
    assert scores.shape == (45, 3)
    z_scores = (scores - exact) / errors
    assert np.abs(z_scores).max() < 4.5
    assert 0.7 < z_scores.std() < 1.2


def test_a_score_counts_only_the_kept_shots_and_is_nan_without_any():
    def angles(x, c):
        return np.column_stack([x[:, 0] - c[:, 0], np.where(x[:, 0] > 5, np.pi, np.pi / 2)])

    comparator = Comparator(rotations(2), angles, {"00": 3, "01": 1}, lambda bits: bits[0] == "1")
    model = QKMeans.from_centers([[0, 0], [1, 0]], comparator=comparator, random_state=0)
    scores, errors = model.measure([[0, 0], [6, 0]])
    assert scores[0] == pytest.approx([3, 2 + np.cos(1)], abs=0.12)
    assert np.isnan(scores[1]).all()
    assert np.isinf(errors[1]).all()


def test_a_fit_by_weights_has_a_whole_ledger_and_survives_a_pickle():
    model = fit(turning(alike=lambda bits: bits.count("0") / 3))
    assert model.labels_.tolist() == TRUTH.tolist()
    ledger = model.summary()["ledger"]
    assert ledger["kept"] == ledger["total"] == model.summary()["usage"]["executions"]
    assert pickle.loads(pickle.dumps(model)).predict(RECORDS).tolist() == TRUTH.tolist()


def test_weights_that_vary_little_do_not_make_sound_tiles_look_dead():
    wanted = np.ones((400, 3), dtype=bool)
    round_ = arrange_round(Shape("direct", 2), wanted, np.arange(4), 64, probed=False)
    # The outcomes 00 and 01 are nearly half a match each, so the shots vary little.
    comparator = turning(alike={"00": 0.51, "01": 0.49, "10": 1})
    zeros = np.random.default_rng(0).binomial(64, np.array([0.9, 0.5, 0.1])[round_.centroids[:, 0]])
    rows = np.arange(len(zeros))
    tallies = comparator.tally(
        len(rows), np.r_[rows, rows], np.repeat([0, 1], len(rows)), np.r_[zeros, 64 - zeros]
    )
    assert not len(silent_tiles(round_, tallies.pairs, tallies.partial_matches))


def test_the_least_distance_wins_even_where_the_score_rises_with_it():
    comparator = turning(alike={"01", "10", "11"}, distance=lambda score, x, c: score)
    summary = fit(comparator).summary()
    assert summary["labels"] == TRUTH.tolist()
    assert summary["comparator"]["unlike_kmeans"] == 0


def test_a_distance_may_be_infinite_at_the_ends_of_the_scores_range():
    model = fit(turning(distance=lambda score, x, c: -np.log(score)))
    assert model.labels_.tolist() == TRUTH.tolist()


def test_a_distance_that_falls_with_distance_is_reported():
    model = QKMeans(comparator=turning(distance=lambda score, x, c: score), max_iter=1)
    with pytest.warns(UnreliableLabelsWarning, match="larger for nearer"):
        model.plan(RECORDS)


def test_a_centroid_whose_shots_are_all_discarded_loses_under_any_distance():
    def angles(x, c):
        far = np.linalg.norm(x - c, axis=1) > 0.6
        return np.column_stack([np.full(len(x), 2.0), np.pi * far])

    gate = Comparator(rotations(2), angles, {"00"}, {"10", "11"}, lambda score, x, c: score)
    model = QKMeans.from_centers(CENTRES, comparator=gate, random_state=0)
    assert model.predict(RECORDS).tolist() == TRUTH.tolist()


@pytest.mark.filterwarnings("ignore::qkm_runtime.UnreliableLabelsWarning")
def test_confidence_follows_the_error_of_the_distance():
    # Every score is 1/2 ± 0.025, so the two distances are 0 ± 0.025 g and 1 ± 0.025 g.
    def confidence_with(gain):
        def distance(score, x, c):
            return c[:, 0] + gain * (score - 0.5)

        comparator = Comparator(rotations(1), lambda x, c: 0 * x + np.pi / 2, distance=distance)
        model = QKMeans.from_centers([[0], [1]], comparator=comparator, shots=400, random_state=0)
        return model.predict(np.linspace(0, 1, 300)[:, None], return_confidence=True)

    labels, confidence = confidence_with(gain=1)
    assert not labels.any()
    assert confidence.min() > 0.999
    labels, confidence = confidence_with(gain=28)
    # The gap is one standard error, so Φ(1) of the labels are right.
    assert np.mean(labels == 0) == pytest.approx(0.84, abs=0.06)
    assert confidence.mean() == pytest.approx(0.82, abs=0.04)


@pytest.mark.parametrize(
    ("distance", "message"),
    [
        (lambda s, x, c: np.sqrt(2 * s - 1), "clip"),
        (lambda s, x, c: np.sum(x**2 + c**2) * (1 - s), "axis=1"),
        (lambda s, x, c: (x @ x) * (1 - s), "many pairs at once"),
        (lambda s, x, c: (1 - s)[:, None] * x, "shape"),
        (lambda s, x, c: np.linalg.norm(x - c, axis=1), "does not depend on the score"),
        (lambda s: 1 - s, "failed"),
        ("euclidean", "must be a function"),
    ],
)
def test_a_distance_that_cannot_work_is_refused_before_any_job(distance, message):
    events = []
    with pytest.raises(QkmError, match=message):
        fit(turning(distance=distance), engine_options=EngineOptions(on_event=events.append))
    assert "job_submitted" not in [event["event"] for event in events]
