"""`QKernelKMeans` through the stand-in: each piece is paid for once."""

import signal

import pandas as pd
import pytest

from qkm_runtime import QKernelKMeans, RunStoppedError
from qkm_runtime.clustering.kernel.fidelities import FidelityMeter
from tests.ibm.helpers import DEVICE, PATIENCE, assert_nothing_open, assert_right, fast, qkm
from tests.runs.kernel.maps import RINGS, TRUTH, ring_model
from tests.support import ROOT, qkm_json

SCRIPT = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
from qkm_runtime import EngineOptions
from tests.runs.kernel.maps import RINGS, ring_model

options = EngineOptions(retry_delay=0.001)
ring_model(backend={DEVICE!r}, run_dir=sys.argv[1], engine_options=options).fit(RINGS)
"""


def model(run_dir, **params):
    return ring_model(backend=DEVICE, run_dir=run_dir, engine_options=fast(), **params)


def assert_paid_once(ibm, fitted):
    summary = fitted.summary()
    assert_right(fitted.labels_, TRUTH)
    assert not ibm.repeated_jobs()
    assert len(ibm.jobs) == summary["n_iter"]
    assert sum(job.executions for job in ibm.completed) == summary["ledger"]["total"]
    assert_nothing_open(ibm)


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "route"), [("after", "submit"), ("before", "results")])
def test_a_killed_fit_finishes_and_pays_once(ibm, python, run_dir, moment, route):
    def kill(_request):
        child.kill()
        child.wait()

    # In the second job, so that the first must come from the journal.
    getattr(ibm.faults, moment)(route, kill, skip=1)
    child = python("-c", SCRIPT, run_dir)
    assert child.wait(PATIENCE) == -signal.SIGKILL
    assert len(ibm.jobs) == 2
    assert qkm_json("status", run_dir)["state"] == "stopped"
    assert_paid_once(ibm, model(run_dir).fit(RINGS))


@pytest.mark.slow
def test_a_machine_that_would_choose_other_rows_pays_for_none_again(ibm, run_dir, monkeypatch):
    with pytest.raises(RunStoppedError):
        model(run_dir, max_qpu_seconds=9).fit(RINGS)
    assert len(ibm.jobs) == 1
    rng = FidelityMeter.rng
    monkeypatch.setattr(FidelityMeter, "rng", lambda meter, purpose: rng(meter, f"other {purpose}"))
    assert_paid_once(ibm, model(run_dir).fit(RINGS))


@pytest.mark.slow
def test_a_prediction_joins_the_runs_journal_and_is_paid_for_once(ibm, run_dir, tmp_path):
    fitted = model(run_dir, n_landmarks=20).fit(RINGS)
    n_jobs = len(ibm.jobs)
    for each in (fitted, QKernelKMeans.load(run_dir)):
        assert each.predict(RINGS[:6]).tolist() == fitted.labels_[:6].tolist()
    assert len(ibm.jobs) == n_jobs + 1
    assert "billing" in fitted.plan(RINGS, method="transform")
    assert qkm("export", run_dir, "--out", tmp_path / "out").exit_code == 0
    landmarks = pd.read_csv(tmp_path / "out/predictions/1/landmarks.csv")
    assert landmarks["landmark"].tolist() == fitted.summary()["landmarks"]
