"""The command line and the example, on the folder of a kernel fit."""

import numpy as np
import pandas as pd
import pytest

from qkm_runtime import QKMeans, RunStoppedError, UnreliableLabelsWarning
from tests.runs.kernel.maps import RINGS, ring_model
from tests.support import qkm, qkm_json


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    return ring_model(run_dir=folder, backend="fake_quito", n_landmarks=20).fit(RINGS)


def test_status_shows_the_fit(model):
    assert qkm_json("status", model.run_dir)["usage"] == model.summary()["usage"]
    assert "finished after" in qkm("status", model.run_dir).output


def test_status_repeats_the_warning_of_a_flat_kernel(tmp_path):
    with pytest.warns(UnreliableLabelsWarning):
        ring_model(run_dir=tmp_path).fit(RINGS / 1000)
    (warning,) = qkm_json("status", tmp_path)["warnings"]
    assert warning.startswith("The fit for k=2: The feature map cannot tell")


@pytest.mark.slow
def test_the_report_shows_the_fit_and_how_to_repeat_it(model):
    qkm("report", model.run_dir)
    page = (model.run_dir / "report.html").read_text()
    assert model.summary()["verdict"] in page
    assert "QKernelKMeans(2, feature_map, n_landmarks=20, random_state=0" in page
    assert "Centroids" not in page


@pytest.mark.slow
def test_a_stopped_fit_has_a_report_and_says_how_to_go_on(tmp_path):
    with pytest.raises(RunStoppedError):
        ring_model(run_dir=tmp_path, max_qpu_seconds=15).fit(RINGS)
    qkm("report", tmp_path)
    assert "had 16 landmarks" in (tmp_path / "report.html").read_text()
    assert "Run the script" in qkm("resume", tmp_path, code=2).output


def test_what_needs_centroids_points_to_the_estimator(model):
    assert "QKernelKMeans.load" in qkm("resume", model.run_dir, code=2).output
    assert "QKernelKMeans.load" in qkm("predict", model.run_dir, "iris", code=2).output
    with pytest.raises(ValueError, match=r"QKernelKMeans\.load"):
        QKMeans.load(model.run_dir)


def test_the_exported_counts_give_the_fidelities_of_the_records_that_they_name(model, tmp_path):
    qkm("export", model.run_dir, "--out", tmp_path)
    counts = pd.read_csv(tmp_path / "counts.csv").query("purpose == 'fidelity'")
    counts["matches"] = counts["count"] * counts["weight"]
    pairs = counts.groupby(["record", "landmark"])[["matches", "count"]].sum().reset_index()
    gaps = RINGS[pairs["record"]] - RINGS[pairs["landmark"].astype(int)]
    exact = np.prod(np.cos(1.1 * gaps) ** 4, axis=1)
    assert np.corrcoef(exact, pairs["matches"] / pairs["count"])[0, 1] > 0.9
    landmarks = pd.read_csv(tmp_path / "fits/1/landmarks.csv")
    np.testing.assert_allclose(landmarks[["feature 0", "feature 1"]], model.landmarks_)


@pytest.mark.slow
def test_the_two_rings_example(tmp_path, monkeypatch, run_example):
    monkeypatch.chdir(tmp_path)
    status, printed = run_example("two_rings.py")
    assert status == 0
    k_means, quantum = (float(line.split()[-1]) for line in printed.splitlines()[:2])
    assert k_means < 0.1
    assert quantum > 0.9
