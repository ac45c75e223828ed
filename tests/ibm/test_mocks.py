"""Mock devices and dry runs: free, random, and never taken for a measurement."""

import numpy as np
import pytest
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import Session

from qkm_runtime import QKMeans, QkmError, QkmWarning, Sampler, UnreliableLabelsWarning
from tests.ibm.helpers import DEVICE, RECORDS, engine, fast, fit, qkm
from tests.support import qkm_json, query, rotations

MOCK = "mock_quito"
ONES = [(rotations(1), [np.pi])]


@pytest.fixture(autouse=True)
def _mock(ibm):
    ibm.add_device(MOCK)


def counts(job):
    return job.result()[0].data.meas.get_counts()


def test_a_fit_on_a_mock_is_labelled_as_random_data(ibm, run_dir):
    ibm.usage_limit_reached = True
    with pytest.warns(UnreliableLabelsWarning, match="random data"):
        fitted = fit(run_dir, backend=MOCK, settings={"max_iter": 1})
    summary = fitted.summary()
    assert summary["random_data"]
    assert "random data" in summary["verdict"]
    assert not summary["usage"]["billed"]
    for call in (fitted.predict, fitted.measure, lambda _: QKMeans.load(run_dir)):
        with pytest.warns(UnreliableLabelsWarning, match="random data"):
            call(RECORDS[:2])
    # No distance can be read from random counts.
    with pytest.warns(QkmWarning, match="random data"), pytest.raises(QkmError, match="signal"):
        fitted.transform(RECORDS[:2])
    assert {session.mode for session in ibm.sessions} == {"batch"}
    assert ibm.billed_seconds == 0


@pytest.mark.slow
def test_the_commands_label_a_mocks_results(fit_command, run_dir):
    commands = [
        (*fit_command, "--backend", MOCK, "--run-dir", run_dir, "--max-iter", 1),
        ("status", run_dir),
        ("plan", "iris", "-k", 3, "--backend", MOCK),
        ("backends", "--ibm"),
        ("checkup", MOCK),
    ]
    for command in commands:
        assert "random data" in " ".join(qkm(*command).stdout.split()), command
    assert "random data" in qkm("predict", run_dir, fit_command[1]).stderr
    qkm("report", run_dir)
    page = (run_dir / "report.html").read_text()
    assert "random data" in page
    assert "a real device" not in page


def test_a_lost_reply_makes_no_second_job_on_a_mock(ibm):
    ibm.faults.accept_then_drop("submit")
    with Sampler(ibm.service().backend(MOCK), options=fast(), mitigate=True) as sampler:
        job = sampler.run(ONES)
        with pytest.warns(QkmWarning, match="random data"):
            result = job.result()
    assert result.metadata["random_data"]
    assert result[0].metadata["random_data"]
    assert len(ibm.jobs) == 1


@pytest.mark.anyio
async def test_the_engine_warns_of_a_mock_and_opens_no_session_there():
    with pytest.raises(ValueError, match="no Sessions"):
        engine(backend=MOCK, mode="session")
    async with engine(backend=MOCK) as mock:
        with pytest.warns(QkmWarning, match="random data"):
            await mock.sample(*ONES[0])


def test_a_dry_run_is_priced_by_ibm_and_stays_out_of_the_run(ibm, run_dir):
    ibm.bill_factor = 3
    ibm.billing_lag = 2
    with Sampler(DEVICE, run_dir=run_dir, max_qpu_seconds=5, options=fast(mode="job")) as sampler:
        dry = sampler.run(ONES, dry_run=True)
        assert set(counts(dry)) == {"0", "1"}
        assert dry.result()[0].metadata["random_data"]
        assert [job.backend for job in ibm.jobs] == [MOCK]
        assert dry.usage() == pytest.approx(ibm.jobs[0].seconds)
        assert dry.usage(resource_units=True) == pytest.approx(dry.usage() / 60, rel=1e-4)
        assert sampler.usage["jobs"] == 0
        assert counts(sampler.run(ONES)) == {"1": 1024}
        assert set(counts(sampler.run(ONES, dry_run=True))) == {"0", "1"}
    assert ibm.billed_seconds == pytest.approx(dry.usage())
    assert query(run_dir, "SELECT id FROM jobs") == [(ibm.jobs[1].id,)]


def test_a_dry_run_keeps_the_address_and_stays_out_of_a_session(ibm, monkeypatch):
    monkeypatch.delenv("QISKIT_IBM_INSTANCE")
    crn = ibm.add_instance("work", open_plan=False, devices=[DEVICE, MOCK])
    backend = ibm.service().backend(DEVICE, instance=crn, calibration_id="slow_gates")
    with Session(backend) as session, Sampler(session, options=fast()) as sampler:
        sampler.run(ONES, dry_run=True).result()
    (job,) = ibm.jobs
    assert job.instance == crn
    assert job.calibration_id == "slow_gates"
    assert job.session is None


def test_a_dry_run_reports_what_ibm_finds_invalid(ibm):
    ibm.fail_jobs(1517, "Not supported.", times=None)
    with Sampler(DEVICE, options=fast()) as sampler, pytest.raises(QkmError, match="1517"):
        sampler.run(ONES, dry_run=True).result()


def test_a_plan_without_dry_runs_sends_nothing(ibm):
    ibm.open_plan = True
    with pytest.raises(QiskitBackendNotFoundError, match="no dry run") as raised:
        Sampler(DEVICE, options=fast()).run(ONES, dry_run=True)
    assert isinstance(raised.value, QkmError)
    assert not ibm.jobs


def test_a_simulator_ignores_a_dry_run_as_ibms_local_mode_does():
    with Sampler("aer") as sampler, pytest.warns(QkmWarning, match="no effect"):
        assert counts(sampler.run(ONES, dry_run=True)) == {"1": 1024}


@pytest.mark.slow
def test_the_checkup_has_ibm_price_the_largest_job_first(ibm, run_dir):
    ibm.execution_factor = 2
    findings = qkm_json("checkup", DEVICE, "--run-dir", run_dir, "--yes")
    largest, *paid = ibm.jobs
    assert largest.backend == MOCK
    assert largest.executions > 9_000_000
    assert largest.program.control_instructions() > 20_000_000
    assert largest.result is None
    assert {job.backend for job in paid} == {DEVICE}
    assert findings["dry_run"]["seconds"] == pytest.approx(largest.seconds)
    assert "2.0 times our forecast" in findings["verdict"]
    assert findings["usage"]["qpu_seconds"] == pytest.approx(ibm.billed_seconds)


@pytest.mark.slow
@pytest.mark.parametrize(("code", "exit_code", "n_jobs"), [(1517, 1, 1), (6073, 0, 4)])
def test_the_checkup_spends_nothing_on_an_invalid_circuit(ibm, code, exit_code, n_jobs):
    ibm.fail_jobs(code, seconds=0)
    checkup = qkm("checkup", DEVICE, "--yes")
    assert checkup.exit_code == exit_code
    assert "dry run" in " ".join(checkup.output.split())
    assert len(ibm.jobs) == n_jobs
