"""`qkm checkup` on devices whose faults and prices are known."""

import json
from pathlib import Path

import pytest

from qkm_runtime.checkup import page
from tests.ibm.helpers import DEVICE, assert_nothing_open, fit, qkm
from tests.support import qkm_json


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def _no_maps(monkeypatch):
    """Leave out the page's maps, which take longer to draw than a small device takes to check."""
    monkeypatch.setattr(page, "draw_contrast_maps", lambda *_: None)


@pytest.mark.slow
def test_a_sound_heron_gets_the_quick_settings_for_under_20_seconds(ibm, tmp_path):
    run_dir = tmp_path / "run"
    result = qkm("checkup", "ibm_kingston", "--run-dir", run_dir, "--json", answer="y\n")
    findings = json.loads(result.stdout)
    assert "about 12 QPU seconds, in 3 jobs" in result.stderr
    assert "with a cap of 20 QPU seconds? [y/N]" in result.stderr
    assert [round(job.rep_delay * 1e6) for job in ibm.jobs] == [250, 50, 250]
    assert [session.mode for session in ibm.sessions] == ["batch"]
    assert_nothing_open(ibm)
    assert findings["usage"] == {
        "jobs": 3,
        "executions": sum(job.executions for job in ibm.jobs),
        "qpu_seconds": pytest.approx(ibm.billed_seconds),
        "billed": True,
    }
    assert [job["forecast"] for job in findings["jobs"]] == pytest.approx(
        [job.seconds for job in ibm.jobs], rel=0.01
    )

    spaced, touching, *_ = findings["settings"]
    assert len(spaced["tiles"]) < len(touching["tiles"])
    # The stand-in's gates are ideal.
    for tile in spaced["tiles"]:
        assert tile["contrast"] == 1
        assert tile["rough"] < tile["calibrated"] < 1
    assert findings["advice"]["flags"] == "--rep-delay 5e-05 --tile-gap 0"
    assert "the quotes hold" in findings["verdict"]

    html, shared = (run_dir / f"checkup-ibm_kingston.{kind}" for kind in ("html", "json"))
    assert json.loads(shared.read_text()) == findings
    assert "data:image/png" in html.read_text()
    for secret in (ibm.token, ibm.instance, "crn:", "stand-in", str(run_dir), str(Path.home())):
        assert secret not in html.read_text() + shared.read_text()


@pytest.mark.usefixtures("_no_maps")
class TestOnASmallDevice:
    @pytest.mark.parametrize(("share", "delay"), [(0.05, 50e-6), (0.25, 250e-6)])
    def test_a_short_delay_is_advised_only_while_it_pays(self, ibm, share, delay):
        ibm.short_delay_bad_starts = share
        findings = qkm_json("checkup", DEVICE, "--yes")
        usual, short = (setting["contrast"] for setting in findings["settings"])
        # The ancilla's bad starts take twice their share, and each other qubit's up to as much.
        assert (1 - 2 * share) ** 3 - 0.05 < short < 1 - 2 * share + 0.05
        assert usual == 1
        assert findings["advice"]["rep_delay"] == pytest.approx(delay)
        if share > 0.1:
            assert "harms the contrast" in findings["verdict"]

    def test_a_short_delay_that_is_refused_is_a_finding(self, ibm):
        ibm.faults.after("submit", lambda _: ibm.fail_jobs(1602, seconds=0), skip=1)
        assert qkm("checkup", DEVICE, "--run-dir", "run", "--max-qpu-seconds", 7).exit_code == 3
        findings = qkm_json("resume", "run", "--max-qpu-seconds", 20)
        assert "refused a short delay" in findings["verdict"]
        assert findings["advice"]["rep_delay"] == pytest.approx(250e-6)
        assert len(ibm.jobs) == 3

    @pytest.mark.parametrize(
        ("fault", "unchecked"),
        [
            ({"bill_factor": 2}, ["short rows"]),
            ({"usage_fields": set()}, ["short delay", "short rows"]),
        ],
    )
    def test_a_budget_keeps_what_is_paid_for_and_names_one_that_will_do(
        self, ibm, fault, unchecked
    ):
        vars(ibm).update(fault)
        stopped = qkm(
            "checkup", DEVICE, "--run-dir", "run", "--out", "a.html", "--max-qpu-seconds", 17
        )
        findings = json.loads(Path("a.json").read_text())
        assert stopped.exit_code == 3
        assert findings["unchecked"] == unchecked
        assert findings["settings"][0]["contrast"] == 1
        assert findings["seconds_per_row"] is None
        assert "Flags to use" in stopped.stdout
        assert "not checked" in Path(qkm("report", "run").stdout.strip()).read_text()
        assert f"--max-qpu-seconds {findings['budget_needed']}" in stopped.stderr
        qkm_json("resume", "run", "--max-qpu-seconds", findings["budget_needed"])
        assert "not checked" not in Path("a.html").read_text()
        assert len(ibm.jobs) == 3

    def test_a_stop_that_names_the_instance_leaves_findings_that_do_not(self, ibm):
        ibm.usage_limit_seconds = 6
        stopped = qkm("checkup", DEVICE, "--yes", "--json")
        assert "stopped before it checked the short delay" in json.loads(stopped.stdout)["verdict"]
        assert "stand-in" in stopped.stderr
        assert "stand-in" not in stopped.stdout

    @pytest.mark.parametrize("latency", [5, 20])
    def test_a_sessions_whole_bill_is_judged(self, ibm, latency):
        ibm.latency = latency
        verdict = qkm_json("checkup", DEVICE, "--yes", "--mode", "session")["verdict"]
        assert f"IBM billed {ibm.billed_seconds:.0f} seconds" in verdict
        assert ("the quotes hold" in verdict) == (latency == 5)

    def test_seconds_from_resource_units_are_not_given_as_ibms(self, ibm):
        ibm.usage_fields, ibm.seconds_a_unit = {"units"}, 20
        findings = qkm_json("checkup", DEVICE, "--yes", "--out", "a.html")
        assert "resource units alone" in findings["verdict"]
        assert not findings["usage"]["billed"]
        for claim in ("IBM billed", "billed by IBM", "Jobs cost"):
            assert claim not in Path("a.html").read_text()

    @pytest.mark.parametrize(("factor", "row_price"), [("row_factor", 1e-3), ("bill_factor", 1e-4)])
    def test_expensive_rows_are_told_from_expensive_jobs(self, ibm, factor, row_price):
        setattr(ibm, factor, 10 if factor == "row_factor" else 1.6)
        findings = qkm_json("checkup", DEVICE, stdin="y\n")
        assert ibm.billed_seconds <= 20
        assert findings["seconds_per_row"] == pytest.approx(row_price, rel=0.1)
        assert ("Each parameter row costs more" in findings["verdict"]) == (factor == "row_factor")
        assert ("Jobs cost 1.6 times" in findings["verdict"]) == (factor == "bill_factor")

    def test_it_is_a_run_like_any_other_and_changes_no_later_one(self, ibm):
        assert qkm("checkup", DEVICE, answer="n\n").exit_code == 1
        assert not ibm.jobs
        assert qkm("checkup", DEVICE, "--max-qpu-seconds", 6).exit_code == 3
        (run,) = qkm_json("runs")
        assert run["state"] == "stopped"
        assert run["data"] == "checkup"
        assert len(ibm.jobs) == 1
        findings = qkm_json("resume", run["name"], "--max-qpu-seconds", 20)
        assert len(ibm.jobs) == 3
        assert qkm_json("status", run["name"])["state"] == "finished"
        requests = len(ibm.requests)
        assert qkm_json("resume", run["name"]) == findings
        assert "Checkup of" in Path(qkm("report", run["name"]).stdout.strip()).read_text()
        assert len(ibm.requests) == requests
        with pytest.raises(ValueError, match="holds a checkup"):
            fit(run["run_dir"])
        folder = fit().run_dir_
        assert ibm.jobs[-1].program.rep_delay is None
        assert qkm("checkup", DEVICE, "--run-dir", folder).exit_code == 2

    def test_a_rehearsal_has_no_bill_and_meets_its_own_noise_model(self):
        findings = qkm_json("checkup", "fake_quito", "--out", "page.html")
        (tile,) = findings["settings"][0]["tiles"]
        assert tile["contrast"] == pytest.approx(tile["calibrated"], abs=0.04)
        assert findings["simulated"] is True
        assert findings["usage"]["billed"] is False
        assert "Simulated" in Path("page.html").read_text()


@pytest.mark.parametrize(
    "arguments", [["aer"], ["ibm_quito", "--out", "page.txt"], ["ibm_quito", "--noise", "rough"]]
)
def test_bad_input_costs_nothing(ibm, arguments):
    assert qkm("checkup", *arguments, "--yes").exit_code == 2
    assert not ibm.requests
