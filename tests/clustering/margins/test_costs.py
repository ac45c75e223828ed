"""What 1:2 spends at given prices, and the bounds on it."""

import anyio
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.datasets import make_blobs

from qkm_runtime import EngineOptions, QKMeans
from qkm_runtime.clustering.margins.strategy import open_margin_strategy
from qkm_runtime.clustering.settings import checked_settings
from tests.clustering.fakes import BilledMeter, fit_on
from tests.support import standardised

CENTRES = np.array([[0.5, 0, 0], [-0.2, 0, 0.4], [-0.4, 0.3, -0.3]])


def settings_of(**params):
    return checked_settings(QKMeans(**{"max_iter": "auto", **params}).get_params())


def strategy_on(meter, points, **params):
    return anyio.run(open_margin_strategy, meter, settings_of(**params), points, None, 0)


def within(spent, bound):
    return all(np.less_equal(spent, bound))


def test_max_iter_left_open_is_300_for_1_to_2_alone():
    given = [{}, {"variant": "1:1"}, {"shots": 64}, {"max_iter": 7}]
    assert [settings_of(**params).max_iter for params in given] == [300, 20, 20, 7]


@pytest.mark.parametrize("seconds_per_execution", [10e-6, 62e-6, 4e-3])
def test_a_fit_stops_by_its_rule_and_within_its_bound_at_any_price(seconds_per_execution):
    records, meter = standardised("aniso", 600)[0], BilledMeter(seconds_per_execution)
    result = fit_on(meter, records, init=records[:3], max_iter="auto")
    last = result.iterations[-1]
    assert last.stopped == "tol"
    assert result.nearest >= 0.985
    assert last.sse < 1.005 * KMeans(3, init=last.centroids).fit(records).inertia_
    assert within(meter.spent(), strategy_on(meter, records).outlook(records[:3]).max_cost)


def test_allowing_more_iterations_than_small_data_can_use_leaves_its_bound():
    iris = standardised("iris")[0]
    few, many = (
        strategy_on(BilledMeter(), iris, max_iter=n).outlook(iris[:3]).max_cost for n in (20, 300)
    )
    assert few == many
    assert many.jobs < 80


def test_requests_keep_to_the_passes_that_a_job_is_known_to_hold():
    # Comparing these with two rivals takes 24,000 rows, all on one tile.
    records = make_blobs(4000, 12, cluster_std=9, random_state=0)[0]
    meter = BilledMeter()
    meter.tiles = 1
    assert fit_on(meter, records).nearest >= 0.985
    assert 15_000 < max(passes for passes, _ in meter.requests) <= 16_000 * 1.04 + 32


@pytest.mark.parametrize(("comparator", "width"), [("hadamard", 4), ("one-qubit", 3)])
def test_slices_of_any_width_give_the_nearest_centroid(comparator, width):
    points, meter = np.random.default_rng(0).uniform(-1, 1, (500, 7)), BilledMeter()
    found = anyio.run(strategy_on(meter, points, comparator=comparator).assign, points[:3])
    assert meter.shape.n_dims == width
    assert np.mean(found.labels == cdist(points, points[:3]).argmin(axis=1)) >= 0.985


@pytest.mark.parametrize("far", [999_999_999, -1e150, 1e200])
def test_a_far_record_gets_its_label_in_a_few_jobs(far):
    points, meter = CENTRES + 0.05, BilledMeter()
    points[1, 0] = far
    found = anyio.run(strategy_on(meter, points).assign, CENTRES)
    assert found.labels.tolist() == [0, 0 if far > 0 else 2, 2]
    assert len(meter.requests) <= 2


def test_a_labelling_that_no_shots_can_settle_ends_within_its_bound():
    # The first two centres have the same second feature, so only the others could tell them apart.
    points, meter = np.array([[0.1, -999_999_999, 0.1]]), BilledMeter()
    strategy = strategy_on(meter, points)
    bound = strategy_on(meter, points, max_iter=1).outlook(CENTRES).max_cost
    assert anyio.run(strategy.assign, CENTRES).labels[0] in (0, 1)
    assert within(meter.spent(), bound)
    assert bound.jobs < 15


@pytest.mark.parametrize("method", ["predict", "transform"])
@pytest.mark.parametrize(("variant", "rows"), [("1:2", 1), ("1:2", 150), ("1:1", 150)])
def test_new_records_have_a_plan_and_keep_within_its_bound(method, variant, rows):
    iris, events = standardised("iris")[0], []
    model = QKMeans(variant=variant, max_iter=2, random_state=0).fit(iris)
    model.set_params(engine_options=EngineOptions(on_event=events.append))
    plan = model.plan(iris[:rows], method=method)
    getattr(model, method)(iris[:rows])
    taken = sum(event["forecast"] for event in events if event["event"] == "job_submitted")
    assert 0 < taken <= plan["at_most"]["qpu_seconds"] + 0.01
    assert plan["likely"]["qpu_seconds"] == pytest.approx(taken, rel=0.6)


def test_embeddings_of_4096_features_cluster():
    points = make_blobs(40, 4096, centers=3, cluster_std=8, random_state=0)[0] / 50
    start = kmeans_plusplus(points, 3, random_state=0)[0]
    strategy = strategy_on(BilledMeter(), points)
    for number in range(1, 20):
        if (step := anyio.run(strategy.step, start, number)).stopped:
            break
    sse = np.sum((points - step.centroids[step.assignment.labels]) ** 2)
    assert step.stopped == "tol"
    assert sse < 1.01 * KMeans(3, init=start).fit(points).inertia_
