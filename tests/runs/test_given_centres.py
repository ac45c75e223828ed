"""A model from given centres, and the confidence and the cost of its predictions."""

import pickle

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

from qkm_runtime import EngineOptions, QKMeans, QkmError

CENTRES = np.array([[100.0, 0, 5], [104, 0, 5], [100, 4, 6]])
TRUTH = np.arange(30) % 3
RECORDS = CENTRES[TRUTH] + np.random.default_rng(0).normal(0, 0.3, (30, 3))


@pytest.mark.parametrize("params", [{}, {"variant": "1:k"}, {"comparator": "inversion"}])
def test_given_centres_make_a_classifier_with_no_job(params):
    events = []
    options = EngineOptions(on_event=events.append)
    model = QKMeans.from_centers(CENTRES, random_state=0, engine_options=options, **params)
    assert events == []
    assert model.n_clusters == 3
    assert model.cluster_centers_.tolist() == CENTRES.tolist()
    assert model.summary()["usage"]["jobs"] == 0
    assert "None" not in model._repr_html_().split("</pre>")[1]
    saved = pickle.loads(pickle.dumps(model.set_params(engine_options=None)))
    assert saved.predict(RECORDS).tolist() == TRUTH.tolist()
    assert model.transform(RECORDS).argmin(axis=1).tolist() == TRUTH.tolist()
    assert model.measure(RECORDS)[0].argmax(axis=1).tolist() == TRUTH.tolist()


def test_a_later_fit_starts_from_the_given_centres():
    model = QKMeans.from_centers(CENTRES[::-1], random_state=0).fit(RECORDS)
    assert model.labels_.tolist() == (2 - TRUTH).tolist()


@pytest.mark.parametrize(
    ("centres", "params", "message"),
    [
        ([1, 2], {}, "centers must be a table"),
        ([[1, np.nan]], {}, "centers must be a table"),
        (CENTRES, {"n_clusters": 2}, "3 centres"),
        (CENTRES, {"init": "random"}, "init"),
        (CENTRES, {"backend": "fake_nowhere"}, "fake_nowhere"),
    ],
)
def test_bad_centres_are_refused(centres, params, message):
    with pytest.raises(QkmError, match=message):
        QKMeans.from_centers(centres, **params).predict(RECORDS)


def test_a_record_on_a_boundary_has_a_low_confidence():
    model = QKMeans.from_centers(CENTRES, random_state=0)
    labels, confidence = model.predict([[102, 0, 5], [104, 0, 5]], return_confidence=True)
    assert labels[1] == 1
    assert confidence[0] < 0.99 < confidence[1]


def test_the_cost_of_predictions_adds_up_apart_from_the_fits():
    def on_event(event):
        if event["event"] == "job_submitted":
            forecasts.append(event["forecast"])

    forecasts = []
    model = QKMeans(random_state=0, engine_options=EngineOptions(on_event=on_event))
    with pytest.raises(NotFittedError):
        _ = model.prediction_usage_
    summary = model.fit(RECORDS).summary()
    assert model.prediction_usage_["jobs"] == 0
    forecasts.clear()
    for method in (model.predict, model.transform, model.score, model.measure):
        method(RECORDS)
    assert model.prediction_usage_["jobs"] == len(forecasts) >= 4
    assert model.prediction_usage_["qpu_seconds"] == pytest.approx(sum(forecasts), abs=0.05)
    assert model.summary() == summary
    assert model.fit(RECORDS).prediction_usage_["jobs"] == 0


def test_the_plan_of_measure_gives_its_cost():
    model = QKMeans.from_centers(CENTRES, random_state=0)
    likely = model.plan(RECORDS, method="measure")["likely"]["qpu_seconds"]
    model.measure(RECORDS)
    assert model.prediction_usage_["qpu_seconds"] == pytest.approx(likely, rel=0.02)
