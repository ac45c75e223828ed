"""A row's measures and labels, in new studies and in those of earlier releases."""

import itertools
import json
import shutil

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from qkm_runtime import DeltaKMeans, QKMeans, QkmError
from qkm_runtime.data import builtin_dataset
from qkm_runtime.studies import load_labels, load_study, run_study
from tests.support import ROOT

X, Y = make_blobs(30, cluster_std=2.0, random_state=2)
STUDY = {"data": (X, Y), "k": [2, 3, 4], "seeds": 1, "standardize": False}


def best_accuracy(classes, labels):
    """Try every way of giving the clusters different classes."""
    orders = itertools.permutations(range(max(classes.max(), labels.max()) + 1))
    return max(np.mean(np.array(order)[labels] == classes) for order in orders)


def forget_classes(folder):
    """Leave the manifest as a release that stored no classes would have."""
    manifest = json.loads((folder / "study.json").read_text())
    del manifest["classes"]
    (folder / "study.json").write_text(json.dumps(manifest))


def test_ari_and_accuracy_are_those_of_the_rows_labels(tmp_path):
    rows = run_study(STUDY, tmp_path, workers=1)
    for row in rows:
        labels = load_labels(tmp_path, row)
        assert row["ari"] == pytest.approx(adjusted_rand_score(Y, labels))
        assert row["accuracy"] == pytest.approx(best_accuracy(Y, labels))
    assert max(row["accuracy"] for row in rows) < 1
    assert load_study(tmp_path) == rows


def test_other_classes_for_the_same_records_get_their_own_measures(tmp_path):
    spec = STUDY | {"k": 3, "baselines": []}
    run_study(spec, tmp_path)
    (row,) = run_study(spec | {"data": (X, Y[::-1])}, tmp_path)
    assert row["ari"] == pytest.approx(adjusted_rand_score(Y[::-1], load_labels(tmp_path, row)))
    (row,) = run_study(spec | {"data": X}, tmp_path)
    assert row["ari"] is None
    assert row["accuracy"] is None


@pytest.mark.filterwarnings("ignore::qkm_runtime.UnreliableLabelsWarning")
def test_a_row_is_the_fit_that_the_estimator_makes(tmp_path):
    settings = {"init": "random", "n_init": 2, "shots": 8, "rule": "paper", "max_iter": 3}
    (row,) = run_study(STUDY | settings | {"k": 3, "baselines": []}, tmp_path)
    summary = QKMeans(3, random_state=0, **settings).fit(X).summary()
    assert load_labels(tmp_path, row).tolist() == summary["labels"]
    assert row["stopped"] == summary["stopped"]
    for share in ("changed_by_noise", "unlike_kmeans"):
        assert row[share] == summary["comparator"][share]
        assert row[share] > 0


def test_a_baseline_has_the_starts_of_the_fit_beside_it():
    settings = {"n_clusters": 5, "init": "random", "random_state": 0}
    quantum = QKMeans(variant="1:1", n_init=4, **settings).fit(X).summary()
    best = DeltaKMeans(n_init=4, **settings).fit(X).inertia_
    assert best == pytest.approx(quantum["classical"]["sse"])
    assert best < DeltaKMeans(**settings).fit(X).inertia_


@pytest.mark.parametrize("name", ["study-1", "study-2", "study-3"])
def test_a_study_of_an_earlier_release_gains_the_measures(name, tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats" / name, tmp_path / name)
    classes = np.array(builtin_dataset("blobs3").truth, dtype=int)
    for row in load_study(folder):
        labels = load_labels(folder, row)
        assert row["ari"] == pytest.approx(adjusted_rand_score(classes, labels))
        assert row["accuracy"] == pytest.approx(best_accuracy(classes, labels))


def test_an_earlier_study_of_a_file_gains_accuracy_when_it_is_run_again(tmp_path):
    rows = run_study(STUDY | {"k": 3}, tmp_path, workers=1)
    forget_classes(tmp_path)
    assert load_study(tmp_path) == [row | {"accuracy": None} for row in rows]
    progress = []
    run_study(STUDY | {"k": 3}, tmp_path, on_progress=lambda *step: progress.append(step))
    assert progress == [(3, 3)]
    assert load_study(tmp_path) == rows


def test_a_built_in_sets_name_alone_gives_no_accuracy(tmp_path):
    run_study(STUDY | {"data": {"blobs": (X, Y)}, "k": 3, "baselines": []}, tmp_path)
    forget_classes(tmp_path)
    assert load_study(tmp_path)[0]["accuracy"] is None


def test_a_row_without_labels_says_why(tmp_path):
    (row,) = run_study(STUDY | {"k": 99, "baselines": []}, tmp_path)
    with pytest.raises(QkmError, match="since it failed: n_clusters=99"):
        load_labels(tmp_path, row)
    with pytest.raises(QkmError, match="holds no result"):
        load_labels(tmp_path / "elsewhere", row)
    with pytest.raises(QkmError, match="one row of a study"):
        load_labels(tmp_path, [row])
