"""`qkm predict`, and a model that is loaded from a run's folder."""

import csv

import pytest

from qkm_runtime import QKMeans, QkmError
from qkm_runtime.engine import runs_folder
from tests.cli.birds import CENTRES, labels_of_centres, write_table
from tests.support import qkm, qkm_json, standardised


def test_a_loaded_run_is_fitted_in_the_files_units(birds):
    summary = qkm_json("fit", "birds.csv", "-k", 4, "--seed", 0, "--run-dir", "run")
    model = QKMeans.load("run")
    assert model.labels_.tolist() == summary["labels"]
    assert model.cluster_centers_[labels_of_centres(summary)] == pytest.approx(CENTRES, rel=0.03)
    assert model.feature_names_in_.tolist() == ["beak", "mass"]
    with pytest.warns(UserWarning, match="feature names"):
        assert model.predict(CENTRES).tolist() == labels_of_centres(summary)


def test_a_loaded_script_run_predicts_as_the_model_did(tmp_path):
    records, _ = standardised("iris")
    model = QKMeans(random_state=0, run_dir=tmp_path).fit(records)
    loaded = QKMeans.load(tmp_path)
    assert loaded.summary() == model.summary()
    assert loaded.predict(records[::9]).tolist() == model.predict(records[::9]).tolist()


def test_an_unfinished_run_is_not_loaded(birds):
    qkm("fit", "birds.csv", "-k", 4, "--run-dir", "run", "--max-qpu-seconds", 0.1, code=3)
    with pytest.raises(QkmError, match="unfinished"):
        QKMeans.load("run")


def test_predict_finds_columns_by_name_and_scales_them_as_the_run_did(birds, tmp_path):
    summary = qkm_json("fit", "birds.csv", "-k", 4, "--seed", 0, "--run-dir", "run")
    # Two records alone, scaled by their own spread, would land in other clusters.
    rows = [[mass, 7, beak] for beak, mass in CENTRES[:2]]
    write_table(tmp_path / "new.csv", ["mass", "age", "beak"], rows)
    qkm("predict", "run", "new.csv", "--out", "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        assert [int(row["cluster"]) for row in csv.DictReader(file)] == labels_of_centres(summary)[
            :2
        ]

    write_table(tmp_path / "other.csv", ["mass", "bill"], CENTRES[:, ::-1])
    assert "beak" in qkm("predict", "run", "other.csv", code=2).stderr
    renamed = qkm_json("predict", "run", "other.csv", "--columns", "bill,mass")
    assert renamed["labels"] == labels_of_centres(summary)
    shuffled = qkm_json("predict", "run", "new.csv", "--columns", "mass,beak")
    assert shuffled["labels"] == labels_of_centres(summary)[:2]


def test_predict_warns_of_a_column_in_other_units(birds, tmp_path):
    qkm("fit", "birds.csv", "-k", 4, "--seed", 0, "--run-dir", "run")
    assert "same units" not in qkm("predict", "run", "birds.csv").stderr
    write_table(tmp_path / "kilos.csv", ["beak", "mass"], CENTRES / [1, 1000])
    stderr = qkm("predict", "run", "kilos.csv").stderr
    assert "'mass' runs from 1 to 3 here" in stderr
    assert "'beak' runs" not in stderr


def test_predict_on_a_device_keeps_the_budget_and_pays_once(birds, ibm, tmp_path):
    fit = ("fit", "birds.csv", "-k", 4, "--seed", 0, "--backend", "ibm_quito", "--mode", "job")
    summary = qkm_json(*fit, "--max-qpu-seconds", 500)
    (listed,) = qkm_json("runs")
    assert listed["state"] == "finished"
    assert listed["k"] == [4]
    assert listed["run_dir"] == str((runs_folder() / listed["name"]).resolve())

    write_table(tmp_path / "new.csv", ["beak", "mass"], CENTRES)
    predict = ("predict", listed["name"], "new.csv")
    before = len(ibm.jobs)
    qkm(*predict, "--max-qpu-seconds", summary["usage"]["qpu_seconds"], code=3)
    assert len(ibm.jobs) == before
    assert qkm_json(*predict, "--max-qpu-seconds", 500)["labels"] == labels_of_centres(summary)
    paid = len(ibm.jobs)
    assert paid > before
    qkm(*predict)
    assert len(ibm.jobs) == paid
