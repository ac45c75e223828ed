"""Accounts, Sampler options, and where the token may not go."""

import logging
import pickle
import traceback

import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import QiskitRuntimeService, Session
from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots

from qkm_runtime import QkmError
from qkm_runtime.devices.ibm import account, options, usage
from tests.ibm.helpers import (
    DEVICE,
    JOBS,
    EventLog,
    assert_paid_once,
    assert_right,
    engine,
    fast,
    fit,
    qkm,
)


@pytest.fixture
def no_account_variables(ibm, monkeypatch):
    for name in ("QISKIT_IBM_TOKEN", "QISKIT_IBM_URL", "QISKIT_IBM_INSTANCE"):
        monkeypatch.delenv(name)


@pytest.fixture
def saved_account(ibm, no_account_variables):
    QiskitRuntimeService.save_account(token=ibm.token, instance=ibm.instance, url=ibm.url)


def test_a_saved_account_works(ibm, saved_account):
    assert_right(fit().labels_)
    assert_paid_once(ibm)


def test_a_backend_object_brings_its_own_account(ibm, no_account_variables):
    service = QiskitRuntimeService(token=ibm.token, instance=ibm.instance, url=ibm.url)
    assert_right(fit(backend=service.backend(DEVICE)).labels_)
    assert_paid_once(ibm)


def test_no_account_says_how_to_make_one(ibm, no_account_variables):
    with pytest.raises(QkmError, match=r"save_account.*QISKIT_IBM_TOKEN"):
        fit()
    assert not ibm.requests


def test_an_unknown_device_is_told_from_a_listing_that_failed(ibm):
    with pytest.raises(QkmError, match="Did you mean 'ibm_kingston'"):
        fit(backend="ibm_kingstone")
    ibm.faults.http("backends", 500, times=18)
    assert_right(fit().labels_)


def test_a_device_whose_description_failed_to_load_is_not_called_unknown(ibm):
    ibm.faults.http("configuration", 429, times=2)
    assert_right(fit().labels_)


@pytest.mark.parametrize("route", ["iam", "account", "catalog", "configuration", "properties"])
def test_an_outage_during_the_login_is_not_taken_for_a_bad_account(ibm, route):
    outage = ibm.faults.http(route, 500, times=7)
    assert_right(fit().labels_)
    assert outage.fired


class PublicPart:
    """An object of the client's, as it would be if all its private names had gone."""

    def __init__(self, whole):
        self.whole = whole

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.whole, name)


def test_the_instance_and_its_usage_are_found_with_no_private_name(ibm, monkeypatch):
    monkeypatch.delenv("QISKIT_IBM_INSTANCE")
    monkeypatch.setattr(
        account, "QiskitRuntimeService", lambda **given: PublicPart(QiskitRuntimeService(**given))
    )
    ibm.open_plan, ibm.own_devices, ibm.usage_limit_seconds = True, [DEVICE], 600
    ibm.add_instance("work", open_plan=False, devices=[DEVICE, "ibm_manila"])
    backend = PublicPart(account.find_backend(DEVICE, None))
    assert account.billed_instance(backend).id == ibm.instance
    assert usage.UsageReader().read_instance_usage(backend).left == 600
    with pytest.raises(ValueError, match="would need a paid one"):
        account.find_backend("ibm_manila", None)


@pytest.mark.parametrize("count", ["auto", 3])
@pytest.mark.parametrize("each", ["auto", 50])
def test_our_count_of_twirled_shots_is_the_clients(count, each):
    twirling = {"enable_gates": True, "num_randomizations": count, "shots_per_randomization": each}
    given = options.checked_options({"twirling": twirling})
    for shots in (1, 64, 65, 256, 2049, 10_000):
        sent = options.for_job(given, shots, "tag", None, None).twirling
        numbers = sent.num_randomizations, sent.shots_per_randomization
        rounds, per_round = calculate_twirling_shots(shots, *numbers)
        assert options.shots_run(given, shots) == rounds * per_round
        assert rounds * per_round >= shots
        if each != "auto":
            assert per_round <= each
        if count != "auto":
            assert rounds >= min(count, shots)


def test_decoupling_twirling_and_tags_pass_through(ibm):
    options = {
        "dynamical_decoupling": {"enable": True, "sequence_type": "XY4"},
        "twirling": {"enable_gates": True, "enable_measure": True, "num_randomizations": 3},
        "environment": {"job_tags": ["mine"]},
    }
    fitted = fit(backend="ibm_kingston", sampler_options=options)
    assert_right(fitted.labels_)
    assert len(ibm.jobs) == JOBS
    for job in ibm.jobs:
        assert job.options["dynamical_decoupling"]["sequence_type"] == "XY4"
        assert job.options["twirling"]["enable_gates"]
        assert "delay" in {name for name, _ in job.program.operations}
        assert "mine" in job.tags
        # Twirling rounds 256 shots up to three times 86.
        assert job.executions % 258 == 0
    assert fitted.summary()["usage"]["executions"] == sum(job.executions for job in ibm.jobs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"twirling": {"enable_gaets": True}}, "enable_gaets"),
        ({"environment": {"private": True}}, "read only once"),
        ({"environment": {"job_tags": list("abcdefgh")}}, "7 job tags"),
    ],
)
def test_sampler_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fast(sampler_options=options)


@pytest.mark.anyio
@pytest.mark.parametrize(
    "refused",
    [{"dynamical_decoupling": {"enable": True}}, {"twirling": {"enable_gates": True}}],
    ids=["decoupling", "twirling"],
)
async def test_what_the_client_refuses_fails_at_once_and_costs_nothing(ibm, run_dir, refused):
    branching = QuantumCircuit(2, 2)
    branching.h(0)
    branching.measure(0, 0)
    with branching.if_test((0, 1)):
        branching.x(1)
    branching.measure(1, 1)
    events = EventLog()
    options = {"backend": "ibm_kingston", "sampler_options": refused, "on_event": events}
    async with engine(run_dir, **options) as shared:
        with pytest.raises(QkmError, match="client refused"):
            await shared.sample(branching)
    assert not events.of("retry")
    assert not ibm.count("submit")
    assert "1 not sent" in qkm("status", run_dir).stdout


@pytest.mark.parametrize("account", ["variables", "saved"])
def test_no_token_reaches_a_log_journal_pickle_or_message(ibm, run_dir, caplog, request, account):
    if account == "saved":
        request.getfixturevalue("saved_account")
    caplog.set_level(logging.DEBUG, "qkm_runtime")
    events = EventLog()
    session = Session(ibm.service().backend(DEVICE))
    telltale = f"The key {ibm.token} is at fault."
    ibm.faults.http("status", 500, message=telltale)
    ibm.fail_jobs(9701, telltale)
    ibm.faults.http("submit", 400, message=telltale, skip=1)
    with pytest.raises(QkmError, match=r"\[token\]") as refusal:
        fit(run_dir, backend=session, on_event=events)
    fitted = fit(run_dir, backend=session, on_event=events)

    assert "[token]" in caplog.text
    assert pickle.loads(pickle.dumps(fitted)).backend == DEVICE
    texts = [caplog.text, repr(events), repr(fitted), repr(fitted.summary())]
    texts += [*traceback.format_exception(refusal.value), qkm("status", run_dir, "--json").output]
    files = [file.read_bytes() for file in run_dir.iterdir()]
    for written in (*map(str.encode, texts), *files, pickle.dumps(fitted)):
        assert ibm.token.encode() not in written
