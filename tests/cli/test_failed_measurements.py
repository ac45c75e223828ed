"""Each command that shows a result says so when the measurement behind it failed."""

import pytest

from qkm_runtime.cli.exits import advise_resuming
from qkm_runtime.engine import DamagedJournalError
from tests.support import qkm, qkm_json

PURE_NOISE = ("--backend", "fake_manila", "--noise-scale", 200)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Return a folder with a run named "lost", which had no signal, and one named "sound"."""
    folder = tmp_path_factory.mktemp("runs")
    qkm("fit", "blobs3", "--seed", 0, "--run-dir", folder / "lost", *PURE_NOISE)
    qkm("fit", "blobs3", "--seed", 0, "--run-dir", folder / "sound")
    return folder


def test_resume_repeats_the_verdict_and_the_warning(runs):
    result = qkm("resume", runs / "lost")
    assert result.stdout.startswith("Not converged: noise left no signal")
    assert "Warning: The signal is gone" in result.stderr


def test_a_lost_signal_is_not_blamed_on_the_start():
    summary = qkm_json("fit", "iris", "--variant", "1:1", "--seed", 0, *PURE_NOISE)
    assert len(set(summary["labels"])) < 3
    assert list(summary["warnings"]) == ["labels"]


def test_status_warns_of_a_lost_signal(runs):
    assert "k=2: The signal is gone" in qkm("status", runs / "lost").stderr
    (warning,) = qkm_json("status", runs / "lost")["warnings"]
    assert "The signal is gone" in warning
    assert qkm_json("status", runs / "sound")["warnings"] == []


def test_the_list_of_runs_marks_the_one_that_lost_its_signal(runs):
    lines = {line.split()[0]: line for line in qkm("runs", runs).stdout.split("\n") if line.strip()}
    assert "unreliable" in lines["lost"]
    assert "unreliable" not in lines["sound"]
    n_warnings = {run["name"]: len(run["warnings"]) for run in qkm_json("runs", runs)}
    assert n_warnings == {"lost": 1, "sound": 0}


def test_predict_warns_that_its_centres_come_from_a_failed_fit(runs):
    assert "fit was unreliable" in qkm("predict", runs / "lost", "blobs3").stderr
    assert "fit was unreliable" not in qkm("predict", runs / "sound", "blobs3").stderr


def test_a_sweep_with_no_signal_says_that_its_choice_means_nothing(tmp_path):
    result = qkm("fit", "blobs3", "-k", "2-3", "--seed", 0, "--run-dir", tmp_path, *PURE_NOISE)
    assert result.stdout.startswith("Noise left no signal for any k")


def test_a_damaged_journal_gets_no_advice_to_resume(tmp_path):
    with pytest.raises(DamagedJournalError) as caught, advise_resuming(tmp_path):
        raise DamagedJournalError("damaged")
    assert not hasattr(caught.value, "__notes__")
