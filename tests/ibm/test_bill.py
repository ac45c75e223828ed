"""The bill that the service sends, against the one that the user agreed to."""

import re

import anyio
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime import EngineOptions, QKMeans, QkmError, RunStoppedError, Sampler
from qkm_runtime.devices.ibm.account import find_backend
from tests.ibm.helpers import (
    DEVICE,
    JOB_SECONDS,
    RECORDS,
    EventLog,
    assert_nothing_open,
    assert_paid_once,
    echo,
    engine,
    fast,
    fit,
    model,
    qkm,
    stop_with_a_job_queued,
    until,
)
from tests.standin import uplink
from tests.support import qkm_json, query, rotations, standardised

IRIS, _ = standardised("iris", None)


@pytest.mark.parametrize(("max_executions", "submits"), [(10**7, None), (600, 5)])
def test_a_sessions_bill_is_near_its_quote(ibm, max_executions, submits):
    ibm.latency, ibm.submits_a_minute = 4.5, submits
    fitting = model(settings={"random_state": 0}, max_job_executions=max_executions)
    plan, usage = fitting.plan(RECORDS), fitting.fit(RECORDS).summary()["usage"]
    assert plan["billing"]["mode"] == "session"
    assert ibm.billed_seconds == pytest.approx(plan["likely"]["qpu_seconds"], rel=0.3)
    assert usage["qpu_seconds"] == pytest.approx(ibm.billed_seconds)
    jobs_alone = sum(job.seconds for job in ibm.jobs)
    assert jobs_alone == pytest.approx(plan["billing"]["batch_seconds"], rel=0.3)
    assert jobs_alone < 0.6 * ibm.billed_seconds
    assert (429 in [request.status for request in ibm.requests]) == bool(submits)


def test_the_question_names_the_terms_and_a_yes_sets_its_cap(ibm, fit_command, run_dir):
    ibm.usage_limit_seconds = 500
    question = " ".join(qkm(*fit_command, "--run-dir", run_dir, answer="y\n").stderr.split())
    for fact in ("'stand-in'", "Premium plan", "500 seconds left", "in a Session", "A Batch would"):
        assert fact in question
    cap = int(re.search(r"with a cap of (\d+) QPU seconds\? \[y/N\]", question)[1])
    assert qkm_json("status", run_dir)["max_qpu_seconds"] == ibm.sessions[0].max_ttl == cap
    assert qkm_json("status", run_dir)["instance"] == "stand-in"


def test_the_open_plan_is_quoted_as_a_batch(ibm):
    ibm.open_plan = True
    plan = model().plan(RECORDS)
    assert plan["billing"]["plan"] == "open"
    assert plan["billing"]["mode"] == "batch"
    assert plan["likely"]["qpu_seconds"] == plan["billing"]["batch_seconds"]
    assert Sampler(DEVICE).plan([(rotations(1), [0])])["billing"]["instance"] == "stand-in"


def test_a_session_that_is_refused_with_1211_falls_back_to_a_batch(ibm):
    ibm.open_plan, ibm.session_refusal = True, 1211
    fit()
    assert [session.mode for session in ibm.sessions] == ["batch"]
    assert_paid_once(ibm)


class TestSeveralInstances:
    """A free one with ibm_quito, a paid one with ibm_manila too, and no default."""

    @pytest.fixture(autouse=True)
    def _instances(self, ibm, monkeypatch):
        monkeypatch.delenv("QISKIT_IBM_INSTANCE")
        ibm.open_plan, ibm.own_devices = True, [DEVICE]
        ibm.devices["ibm_manila"].queue_length = 0
        self.paid = ibm.add_instance("work", open_plan=False, devices=[DEVICE, "ibm_manila"])

    def test_a_paid_one_is_never_chosen_unasked(self, ibm):
        fit(backend="least-busy")
        assert {(job.backend, job.instance) for job in ibm.jobs} == {(DEVICE, ibm.instance)}
        with pytest.raises(ValueError, match=r"paid.*'work' \(Premium plan\)"):
            fit(backend="ibm_manila")
        with pytest.raises(ValueError, match=r"no instance 'wrk'.*'work'"):
            fit(instance="wrk")
        assert len(ibm.jobs) == 2

    def test_a_chosen_one_is_journalled_and_judged_by_its_own_usage(
        self, ibm, run_dir, fit_command
    ):
        ibm.usage_limit_reached = True
        command = (*fit_command, "--run-dir", run_dir, "--max-qpu-seconds", JOB_SECONDS + 1)
        assert qkm(*command, "--instance", "work").exit_code == 3
        fit(run_dir)
        assert [job.instance for job in ibm.jobs] == [self.paid] * 2

    def test_a_users_backend_is_judged_by_its_own_instance(self, ibm):
        ibm.usage_limit_reached = True
        service = ibm.service()
        backend = service.backend("ibm_manila", instance=self.paid)
        service.backend(DEVICE, instance=ibm.instance)
        fit(backend=backend)
        assert len(ibm.completed) == 2

    def test_a_run_moves_only_when_it_has_no_job_under_way(self, ibm, run_dir):
        stop_with_a_job_queued(ibm, lambda: fit(run_dir))
        with pytest.raises(ValueError, match="under way"):
            fit(run_dir, instance="work")
        with pytest.raises(RunStoppedError):
            fit(run_dir, budget=JOB_SECONDS + 1)
        qkm_json("resume", run_dir, "--instance", "work", "--max-qpu-seconds", 99)
        assert [job.instance for job in ibm.jobs] == [ibm.instance, self.paid]


def test_each_job_carries_a_cap_with_room_and_a_users_own_holds(ibm):
    fit()
    assert all(3.5 * JOB_SECONDS < job.max_execution_time < 60 for job in ibm.jobs)
    fit(sampler_options={"max_execution_time": 7})
    assert ibm.jobs[-1].max_execution_time == 7


def test_a_job_that_the_allowance_cannot_cover_is_not_sent(ibm, run_dir):
    ibm.usage_limit_seconds = JOB_SECONDS + 2
    with pytest.raises(RunStoppedError, match="has 2 seconds left"):
        fit(run_dir)
    assert len(ibm.jobs) == 1
    ibm.usage_limit_seconds = 600
    fit(run_dir)
    assert_paid_once(ibm)


@pytest.mark.anyio
@pytest.mark.parametrize("budget", [8, 20, 45])
async def test_bills_of_three_times_the_forecast_pass_a_budget_by_less_than_a_cap(ibm, budget):
    ibm.bill_factor, events = 3, EventLog()
    async with engine(
        budget=budget, mode="job", max_job_executions=4000, on_event=events
    ) as shared:
        with pytest.raises(RunStoppedError, match="budget"):
            await echo(shared, 1, shots=80_000)
    assert ibm.completed == ibm.jobs
    assert ibm.billed_seconds <= budget + (ibm.jobs[0].max_execution_time if budget == 8 else 0)
    assert len(events.of("prices")) == 1


def test_the_shot_policy_follows_the_bills_and_a_resume_repeats_it(ibm, run_dir):
    def cluster(**params):
        fitting = QKMeans(
            2, variant="1:1", max_iter=3, tol=0, random_state=0, init=IRIS[:2], backend=DEVICE
        )
        return (
            fitting.set_params(engine_options=fast(mode="job"), **params).fit(IRIS[::5]).summary()
        )

    ibm.execution_factor = 4
    summary = cluster(run_dir=run_dir)
    first, second = (step["rounds"][0] for step in summary["iterations"][:2])
    assert first["circuits"] == second["circuits"]
    assert second["shots"] < first["shots"]
    paid = len(ibm.jobs)
    query(run_dir, "UPDATE tasks SET result = NULL")
    assert cluster(run_dir=run_dir)["iterations"] == summary["iterations"]
    assert len(ibm.jobs) == paid


@pytest.mark.anyio
async def test_a_13_mb_job_gets_through_a_10_mbit_uplink(ibm, monkeypatch):
    uplink.install(monkeypatch.setattr, 10e6)
    ibm.hold()
    circuit = QuantumCircuit(1)
    for angle in ParameterVector("t", 60):
        circuit.rz(angle, 0)
        circuit.sx(0)
    circuit.measure_all()
    rows = np.random.default_rng(0).random((21_000, 60))
    async with engine(tiling=False) as shared, anyio.create_task_group() as tasks:
        tasks.start_soon(lambda: shared.sample(circuit, rows, shots=16))
        await until(lambda: ibm.jobs)
        tasks.cancel_scope.cancel()
    (sent,) = (request for request in ibm.requests if request.route == "submit")
    assert len(sent.body) > 12.5e6


@pytest.mark.anyio
async def test_an_upload_that_keeps_failing_is_split(ibm):
    ibm.faults.drop("submit", times=3)
    rows = np.pi * 2 * np.random.default_rng(0).integers(4, size=(9000, 3))
    async with engine(tiling=False) as shared:
        samples = await shared.sample(rotations(3), rows, shots=1)
    assert samples.get_counts(8999) == {"000": 1}
    assert [job.executions for job in ibm.jobs] in ([5400, 3600], [3600, 5400])


def test_a_status_that_says_cancelled_ran_too_long_ends_the_wait(ibm):
    def end_it(_request):
        ibm.cancel("job-0001")
        ibm.relabel("job-0001", "Cancelled - Ran too long")

    ibm.faults.after("submit", end_it)
    fit()
    assert ibm.jobs[1].executions < ibm.jobs[0].executions
    assert not ibm.repeated_jobs()
    assert_nothing_open(ibm)


def test_a_status_that_nobody_knows_stops_the_run_resumably(ibm, run_dir):
    ibm.faults.after("submit", lambda _: ibm.relabel("job-0001", "Pondering"))
    with pytest.raises(RunStoppedError, match="PONDERING"):
        fit(run_dir, retry_delay=1e-5)
    assert ibm.sessions[0].ended_by == "close"
    ibm.relabel("job-0001", None)
    fit(run_dir)
    assert_paid_once(ibm)


@pytest.mark.parametrize("code", [6073, 1336, 1304])
def test_a_job_that_runs_out_of_memory_or_time_is_split(ibm, code):
    ibm.fail_jobs(code, "It ran out.", seconds=JOB_SECONDS)
    fit()
    assert max(job.executions for job in ibm.completed) < ibm.jobs[0].executions


def test_1305_for_the_cost_limit_shrinks_no_later_job(ibm, run_dir):
    ibm.fail_jobs(1305, "RAN TOO LONG", seconds=1)
    fit()
    whole = ibm.jobs[0].executions
    assert [job.executions == whole for job in ibm.jobs] == [True, False, False, True]

    ibm.fail_jobs(1305, "RAN TOO LONG", seconds=1)
    ibm.faults.after("status", lambda _: setattr(ibm, "usage_limit_reached", True))
    with pytest.raises(RunStoppedError, match="usage limit"):
        fit(run_dir)
    assert len(ibm.jobs) == 5


@pytest.mark.anyio
async def test_a_size_that_shrank_recovers(ibm):
    ibm.fail_jobs(5302, "The result is too large.")
    async with engine() as shared:
        for number in range(4):
            await echo(shared, number, shots=100)
    assert sorted(job.executions for job in ibm.completed) == [40, 40, 60, 60, 100, 100]


def test_a_repetition_delay_is_in_seconds_and_within_the_devices_range(ibm):
    with pytest.raises(ValueError, match="in seconds"):
        EngineOptions(sampler_options={"execution": {"rep_delay": 250}})
    with pytest.raises(QkmError, match=r"from 0 to 0\.0005"):
        fit(sampler_options={"execution": {"rep_delay": 0.01}})
    assert not ibm.sessions


def test_herons_least_delay_is_20_microseconds_whatever_it_says(ibm):
    with pytest.raises(ValueError, match=r"takes from 2e-05 to 0\.002"):
        fit(backend="ibm_kingston", rep_delay=0)
    assert not ibm.jobs


@pytest.mark.parametrize("code", [1602, 8030])
def test_a_delay_that_the_device_refuses_is_not_sent_again(ibm, code):
    ibm.fail_jobs(code, "Invalid value.", times=None)
    with pytest.raises(QkmError, match=f"{code}.*rep_delay"):
        fit(rep_delay=50e-6)
    assert len(ibm.jobs) == 1


@pytest.mark.parametrize(
    ("queues", "chosen"),
    [
        ({"ibm_quito": 3, "ibm_miami": 0}, "ibm_quito"),
        ({"ibm_kingston": 1, "ibm_phoenix": 20}, "ibm_phoenix"),
        ({"ibm_kingston": 1, "ibm_phoenix": 500, "ibm_miami": 0}, "ibm_kingston"),
        ({"ibm_miami": 9}, "ibm_miami"),
    ],
)
def test_least_busy_weighs_the_price_against_the_queue(ibm, queues, chosen):
    ibm.devices.clear()
    for name, length in queues.items():
        ibm.add_device(name, length)
    assert find_backend("least-busy", None).name == chosen
