"""A target of QPU seconds, against the bill that the service sends."""

import pytest
from sklearn.datasets import make_blobs

from tests.ibm.helpers import model

pytestmark = pytest.mark.filterwarnings("ignore::qkm_runtime.UnreliableLabelsWarning")

RECORDS = make_blobs(40, 2, centers=6, cluster_std=3, random_state=4)[0]
TARGET = 24


@pytest.mark.parametrize(
    ("service", "settings"),
    [
        ({"latency": 4.5}, {"label_error": 1e-4}),
        ({"latency": 4.5}, {"variant": "1:1", "update": "median"}),
        ({"open_plan": True, "bill_factor": 1.5}, {"label_error": 1e-4}),
    ],
    ids=["session", "session, 1:1", "high bills"],
)
def test_the_bill_is_within_the_target(ibm, run_dir, service, settings):
    vars(ibm).update(service)
    settings = settings | {"n_clusters": 6, "shots": "auto", "random_state": 0}
    fitting = model(run_dir, settings=settings | {"target_qpu_seconds": TARGET})
    assert fitting.fit(RECORDS).summary()["stopped"] == "target"
    assert TARGET / 2 < ibm.billed_seconds <= TARGET

    fitting.set_params(target_qpu_seconds=1.5 * TARGET).fit(RECORDS)
    assert ibm.billed_seconds <= 1.5 * TARGET
    iterations = fitting.summary()["iterations"]
    assert len(ibm.jobs) == sum(len(iteration["rounds"]) for iteration in iterations)


def test_a_plan_counts_a_sessions_idle_time_towards_the_target(ibm):
    settings = {"n_clusters": 6, "shots": "auto", "label_error": 1e-4, "random_state": 0}
    plan = model(settings=settings | {"target_qpu_seconds": TARGET}).plan(RECORDS)
    assert plan["billing"]["mode"] == "session"
    assert plan["likely"]["qpu_seconds"] <= TARGET
