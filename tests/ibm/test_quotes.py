"""Quotes follow the bills that a run has had, in every execution mode."""

from functools import partial

import numpy as np
import pytest

from qkm_runtime import QKMeans, Sampler
from tests.ibm.helpers import DEVICE, RECORDS, fast, model
from tests.support import rotations

# The execution mode, and the seconds that pass around each job.
MODES = pytest.mark.parametrize(
    ("mode", "latency"), [("batch", 4.5), ("session", 0), ("session", 15)]
)


@pytest.fixture(autouse=True)
def _high_bills(ibm, latency):
    ibm.bill_factor = 3
    ibm.latency = latency


def bill_of(ibm, call):
    before = ibm.billed_seconds
    call()
    return ibm.billed_seconds - before


@MODES
def test_a_samplers_plan_follows_its_bills(ibm, mode):
    with Sampler(DEVICE, options=fast(mode=mode)) as sampler:
        for angle in range(3):
            sampler.run([(rotations(1), [angle])], shots=2000).result()
        pubs = [(rotations(1), np.linspace(4, 5, 8)[:, None])]
        quote = sampler.plan(pubs, shots=4000)["qpu_seconds"]
        bill = bill_of(ibm, lambda: sampler.run(pubs, shots=4000).result())
    assert quote == pytest.approx(bill, rel=0.25)


@pytest.mark.parametrize("latency", [0])
def test_a_new_sampler_quotes_by_the_bills_in_its_folder(ibm, run_dir):
    pubs = [(rotations(1), [1])]
    with Sampler(DEVICE, run_dir=run_dir, options=fast(mode="job")) as sampler:
        sampler.run(pubs).result()
    quote = Sampler(DEVICE, run_dir=run_dir, options=fast(mode="job")).plan(pubs)
    assert quote["qpu_seconds"] == pytest.approx(ibm.billed_seconds, rel=0.25)


@pytest.mark.slow
@MODES
def test_a_fitted_models_plans_follow_its_bills(ibm, mode):
    fitted = model(mode=mode, settings={"random_state": 0}).fit(RECORDS)
    new = RECORDS + 0.05
    for method in ("predict", "transform", "fit"):
        quote = fitted.plan(new, method=method)["likely"]["qpu_seconds"]
        bill = bill_of(ibm, partial(getattr(fitted, method), new))
        assert quote == pytest.approx(bill, rel=0.25), method


@pytest.mark.slow
@pytest.mark.parametrize("latency", [0])
def test_the_default_variants_predictions_cost_their_quotes_on_average(ibm, run_dir):
    # Each one chooses its number of rounds from its counts, so a single bill is random.
    rng = np.random.default_rng(0)
    records = rng.normal(size=(7, 100, 2)) + 3 * np.eye(3, 2)[rng.integers(3, size=(7, 100))]
    fitted = QKMeans(3, backend=DEVICE, run_dir=run_dir, engine_options=fast(), random_state=0)
    fitted.fit(records[0])
    quotes = []
    bills = []
    for new in records[1:]:
        quotes.append(fitted.plan(new, method="predict")["likely"]["qpu_seconds"])
        bills.append(bill_of(ibm, partial(fitted.predict, new)))
    assert sum(quotes) == pytest.approx(sum(bills), rel=0.25)
