"""Every job goes to the chosen account, instance and calibration, however the work goes on."""

import copy
import pickle
import shutil
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.circuit.library import z_feature_map
from qiskit_ibm_runtime import QiskitRuntimeService
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

from qkm_runtime import QKernelKMeans, QKMeans, QkmError, RunStoppedError, Sampler
from tests.ibm.helpers import (
    DEVICE,
    JOB_SECONDS,
    RECORDS,
    assert_nothing_open,
    assert_paid_once,
    assert_right,
    engine,
    fast,
    fit,
    model,
    qkm,
    stop_with_a_job_queued,
)
from tests.support import qkm_json, query, rotations

CALIBRATION = "slow_gates"
NEW = RECORDS + 0.05
PUBS = [(rotations(1), [1])]
ONE_JOB = JOB_SECONDS + 1


@pytest.fixture(params=["instance", "account"])
def chosen(ibm, request):
    """A backend with its own calibration, on a free instance beside the default paid one."""
    account = None
    if request.param == "instance":
        crn = ibm.add_instance("free", open_plan=True, devices=[DEVICE])
    else:
        account = "free"
        crn = ibm.save_account(account, open_plan=True, devices=[DEVICE])
    backend = QiskitRuntimeService(name=account, instance=crn).backend(
        DEVICE, calibration_id=CALIBRATION
    )
    return SimpleNamespace(account=account, crn=crn, backend=backend)


@pytest.fixture
def free(ibm):
    """The CRN of the saved account "free"."""
    return ibm.save_account("free", open_plan=True, devices=[DEVICE])


def assert_all_went_to(ibm, crn, calibration=None):
    assert {(job.instance, job.calibration_id) for job in ibm.jobs} == {(crn, calibration)}
    assert {(session.instance, session.mode) for session in ibm.sessions} <= {(crn, "batch")}


def reloaded(value):
    return pickle.loads(pickle.dumps(value))


def test_pickles_and_copies_of_a_model_keep_the_address(ibm, chosen):
    unfitted = model(backend=chosen.backend)
    assert ibm.token.encode() not in pickle.dumps(unfitted)
    fitted = clone(reloaded(copy.deepcopy(unfitted))).fit(RECORDS)
    assert_right(QKMeans.load(fitted.run_dir_).predict(NEW))
    shutil.rmtree(fitted.run_dir_)
    assert_right(reloaded(fitted).predict(NEW))
    assert fitted.plan(NEW, method="predict")["billing"]["crn"] == chosen.crn
    assert_all_went_to(ibm, chosen.crn, CALIBRATION)


@pytest.mark.slow
def test_a_pickled_kernel_model_keeps_the_address(ibm, chosen):
    unfitted = QKernelKMeans(
        2, z_feature_map(2, reps=1), backend=chosen.backend, engine_options=fast(), random_state=0
    )
    fitted = reloaded(unfitted).fit(RECORDS / 4)
    shutil.rmtree(fitted.run_dir_)
    reloaded(fitted).predict(NEW / 4)
    assert_all_went_to(ibm, chosen.crn, CALIBRATION)


def test_a_pickled_sampler_keeps_the_address(ibm, chosen):
    with reloaded(Sampler(chosen.backend, options=fast())) as sampler:
        sampler.run(PUBS).result()
    assert_all_went_to(ibm, chosen.crn, CALIBRATION)


@pytest.mark.slow
def test_cross_validation_in_processes_keeps_the_address(ibm, chosen):
    from joblib.externals.loky import get_reusable_executor

    folds = KFold(2, shuffle=True, random_state=0)
    try:
        scores = cross_val_score(
            model(backend=chosen.backend), np.vstack([RECORDS, NEW]), cv=folds, n_jobs=2
        )
    finally:
        # The workers have this stand-in's address in their environment.
        get_reusable_executor().shutdown()
    assert np.isfinite(scores).all()
    assert_all_went_to(ibm, chosen.crn, CALIBRATION)


@pytest.mark.slow
@pytest.mark.parametrize("resume", ["script", "command"])
def test_a_killed_run_goes_on_at_its_address(ibm, chosen, python, run_dir, resume):
    script = f"""
from qiskit_ibm_runtime import QiskitRuntimeService
from qkm_runtime import EngineOptions, QKMeans
service = QiskitRuntimeService(name={chosen.account!r}, instance={chosen.crn!r})
backend = service.backend({DEVICE!r}, calibration_id={CALIBRATION!r})
options = EngineOptions(retry_delay=0.001)
QKMeans(2, shots=256, backend=backend, run_dir={str(run_dir)!r}, engine_options=options).fit(
    {RECORDS.tolist()}
)
"""
    ibm.hold()
    child = python("-c", script)
    ibm.wait_for(lambda: ibm.count("status") or child.poll() is not None)
    child.kill()
    assert child.wait() == -signal.SIGKILL
    ibm.release()
    if resume == "script":
        fit(run_dir, backend=chosen.backend)
    else:
        assert qkm("resume", run_dir).exit_code == 0
    assert_paid_once(ibm)
    assert len(ibm.sessions) == 1
    assert_all_went_to(ibm, chosen.crn, CALIBRATION)


def test_a_run_that_never_reached_ibm_knows_its_payer(ibm, chosen, run_dir):
    ibm.token_revoked = True
    with pytest.raises(QkmError):
        fit(run_dir, backend=reloaded(model(backend=chosen.backend)).backend)
    ibm.token_revoked = False
    assert qkm("resume", run_dir).exit_code == 0
    assert_all_went_to(ibm, chosen.crn, CALIBRATION)


@pytest.mark.slow
def test_one_calibrations_counts_never_stand_for_anothers(ibm, run_dir):
    slow = ibm.service().backend(DEVICE, calibration_id=CALIBRATION)
    fit(run_dir, backend=slow)
    with pytest.raises(ValueError, match="calibration_id='slow_gates', not None"):
        fit(run_dir)
    assert qkm_json("status", run_dir)["calibration_id"] == CALIBRATION

    with pytest.raises(RunStoppedError):
        fit(budget=ONE_JOB, mode="job")
    fitted = fit(backend=slow)
    fitted.predict(NEW)
    fitted.set_params(backend=DEVICE).predict(NEW)
    calibrations = [job.calibration_id for job in ibm.jobs[2:]]
    assert calibrations == [None, CALIBRATION, CALIBRATION, CALIBRATION, None]


def test_an_address_that_cannot_be_reached_has_no_fallback(ibm, chosen):
    stored = pickle.dumps(model(backend=chosen.backend))
    ibm.devices[DEVICE].calibration_ids = {None}
    with pytest.raises(QkmError, match="does not offer the calibration 'slow_gates'"):
        pickle.loads(stored).fit(RECORDS)
    if chosen.account:
        QiskitRuntimeService.delete_account(name=chosen.account)
    else:
        ibm.other_instances.clear()
    with pytest.raises(QkmError, match=r"no saved IBM account 'free'|cannot reach the instance"):
        pickle.loads(stored).fit(RECORDS)
    assert not ibm.jobs


@pytest.mark.slow
def test_a_device_that_was_named_keeps_the_payer_of_its_first_jobs(ibm, monkeypatch):
    crn = ibm.add_instance("free", open_plan=True, devices=[DEVICE])
    with monkeypatch.context() as patch, Sampler(DEVICE, options=fast()) as sampler:
        patch.setenv("QISKIT_IBM_INSTANCE", crn)
        fitted = fit()
        sampler.run(PUBS).result()
        sampler_copy = copy.copy(sampler)
    shutil.rmtree(fitted.run_dir_)
    fitted.predict(NEW)
    clone(reloaded(fitted)).fit(NEW)
    with pytest.warns(UserWarning, match="a run of its own"), sampler_copy:
        sampler_copy.run(PUBS).result()
    assert_all_went_to(ibm, crn)


def test_an_earlier_releases_pickle_takes_the_payer_from_its_journal(ibm):
    crn = ibm.add_instance("free", open_plan=True, devices=[DEVICE])
    state = vars(fit(backend=ibm.service().backend(DEVICE, instance=crn))) | {"backend": DEVICE}
    del state["_history"]["address"]
    loaded = QKMeans.__new__(QKMeans)
    loaded.__setstate__(state)
    clone(loaded).fit(NEW)
    assert_all_went_to(ibm, crn)


def test_a_look_up_on_another_instance_does_not_move_a_job(ibm):
    crn = ibm.add_instance("free", open_plan=True, devices=[DEVICE])
    service = ibm.service()
    backend = service.backend(DEVICE, instance=crn)
    # The client reads the device's status between choosing the instance and sending the job.
    ibm.faults.before(
        "backend_status", lambda _: service.backend(DEVICE, instance=ibm.instance), times=None
    )
    fit(backend=backend)
    assert_all_went_to(ibm, crn)


@pytest.mark.slow
def test_the_commands_reach_a_named_account(ibm, free, fit_command, run_dir):
    ibm.own_devices = ["ibm_manila"]
    assert [row["name"] for row in qkm_json("backends", "--ibm", "--account", "free")] == [DEVICE]
    command = (*fit_command, "--account", "free", "--run-dir", run_dir)
    assert qkm(*command, "--max-qpu-seconds", ONE_JOB).exit_code == 3
    assert qkm_json("status", run_dir)["account"] == "free"
    resumed = qkm("resume", run_dir, "--max-qpu-seconds", 100)
    assert "--account free" in resumed.stderr
    assert qkm("predict", run_dir, fit_command[1]).exit_code == 0
    assert_all_went_to(ibm, free)


@pytest.mark.parametrize("is_journalled", [True, False])
def test_cancel_reaches_a_named_account(ibm, free, run_dir, is_journalled):
    ibm.hold()
    ibm.faults.http("status", 400, times=1)
    with pytest.raises(QkmError):
        fit(run_dir, account="free")
    flags = []
    if not is_journalled:
        query(run_dir, "DELETE FROM facts WHERE name = 'account'")
        assert "--account" in qkm("cancel", run_dir).stderr
        flags = ["--account", "free"]
    assert "Cancelled 1 job" in qkm("cancel", run_dir, *flags).stdout
    assert_nothing_open(ibm)


def test_naming_an_account_moves_a_run_that_has_no_job_under_way(ibm, free, run_dir):
    stop_with_a_job_queued(ibm, lambda: fit(run_dir, mode="job"))
    with pytest.raises(ValueError, match="under way"):
        fit(run_dir, account="free")
    ibm.hold()
    qkm("cancel", run_dir)
    ibm.release()
    assert qkm("resume", run_dir, "--account", "free").exit_code == 0
    assert {job.instance for job in ibm.completed} == {free}


def test_a_wrong_account_is_refused(ibm, free):
    with pytest.raises(ValueError, match=r"no saved IBM account 'fre'.*'free'"):
        fit(account="fre")
    with pytest.raises(ValueError, match="does not belong to the account 'free'"):
        fit(backend=ibm.service().backend(DEVICE), account="free")
    with pytest.raises(ValueError, match="account must be"):
        fast(account=1)
    assert not ibm.jobs


@pytest.mark.anyio
async def test_a_shared_engine_does_not_take_another_payers_fit(ibm, chosen):
    async with engine() as shared:
        with pytest.raises(ValueError, match="backend is not the engine's"):
            await QKMeans(2, backend=chosen.backend).afit(RECORDS, engine=shared)
