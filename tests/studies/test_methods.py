"""The settings that a study's fits and baselines run with."""

import shutil

import numpy as np
import pytest
from qiskit.circuit.library import z_feature_map

from qkm_runtime import QKernelKMeans, QkmError
from qkm_runtime.reports.study_report import study_page
from qkm_runtime.studies import load_labels, load_study, run_study
from qkm_runtime.studies.spec import expand_spec
from tests.formats import scripts
from tests.support import ROOT

# Three tight groups on a line, and a start that has two centroids in the first of them.
RECORDS = np.repeat([[0.0, 0], [10, 0], [14, 0]], 8, axis=0)
RECORDS += np.random.default_rng(0).normal(0, 0.2, RECORDS.shape)
POOR_START = [[-0.2, 0], [0.2, 0], [12, 0]]
STUDY = {"data": RECORDS, "k": 3, "seeds": 1, "standardize": False}


def test_fits_and_baselines_leave_a_poor_optimum_only_with_the_moves(tmp_path):
    spec = STUDY | {"init": POOR_START, "split_merge": [True, False]}
    rows = run_study(spec, tmp_path, workers=1)
    assert [row["method"] for row in rows] == ["quantum"] * 2 + ["kmeans"] * 2 + ["delta"] * 2
    assert [row["split_merge"] for row in rows] == [True, False] * 3
    assert [row["sse"] < 5 for row in rows] == [True, False] * 3


@pytest.mark.parametrize(
    ("keys", "moves"),
    [
        ({}, [True, True]),
        ({"variant": "1:1"}, [None, False]),
        ({"variant": ["1:2", "1:1"]}, [True, None, True]),
        ({"init": POOR_START}, [False, False]),
        ({"init": ["random", POOR_START]}, [True, False, True, False]),
    ],
)
def test_a_new_studys_baseline_moves_if_a_fit_beside_it_does(keys, moves):
    cells = expand_spec(STUDY | {"baselines": ["kmeans"]} | keys)
    assert [cell.factors["split_merge"] for cell in cells] == moves


def test_a_study_of_an_earlier_release_goes_on_without_the_moves(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-3", tmp_path / "study")
    stored = [row["cell"] for row in load_study(folder)]
    # The first run rewrites the manifest, and the second must still find the moves off.
    run_study(scripts.STUDY, folder, workers=1)
    rows = run_study(scripts.STUDY | {"seeds": 2}, folder, workers=1)
    assert [row["cell"] for row in rows if row["seed"] == 0] == stored
    assert not any(row["split_merge"] for row in rows)


def test_the_precision_and_the_target_reach_the_fit():
    spec = STUDY | {"label_error": ["auto", 0.01], "target_qpu_seconds": ["auto", 20]}
    models = [cell.model() for cell in expand_spec(spec | {"baselines": []})]
    goals = [(model.label_error, model.target_qpu_seconds) for model in models]
    assert goals == [(None, None), (None, 20), (0.01, None), (0.01, 20)]


def quantile_update(share):
    return lambda records, weights: np.quantile(records, share, axis=0)


def test_fits_and_baselines_have_the_same_update(tmp_path):
    spec = STUDY | {"update": ["median", quantile_update(0.9)], "variant": "1:2"}
    rows = run_study(spec, tmp_path, workers=1)
    assert [row["update"] for row in rows] == ["median", "own"] * 3
    groups = RECORDS.reshape(3, 8, 2)
    for row, share in zip(rows, [0.5, 0.9] * 3, strict=True):
        centres = np.quantile(groups, share, axis=1, keepdims=True)
        assert row["sse"] == pytest.approx(np.sum((groups - centres) ** 2))
        assert not row["split_merge"]


def test_an_update_is_kept_by_what_it_does():
    def key(update):
        (cell,) = expand_spec(STUDY | {"update": update, "baselines": []})
        return cell.key

    assert key({"renamed": quantile_update(0.4)}) == key(quantile_update(0.4))
    assert key(quantile_update(0.4)) != key(quantile_update(0.6))


def test_an_update_that_changes_during_a_study_fails_the_later_runs(tmp_path):
    ended = []

    def update(records, weights):
        return np.quantile(records, 0.7 if any(ended) else 0.5, axis=0)

    spec = STUDY | {"update": update, "baselines": ["kmeans"]}
    rows = run_study(spec, tmp_path, workers=1, on_progress=lambda done, _: ended.append(done))
    assert [row["status"] for row in rows] == ["done", "failed"]
    assert "the update 'update' gives other centres" in rows[1]["note"]


def test_a_function_does_not_take_the_label_of_a_name_beside_it():
    def median(records, weights):
        return records[0]

    cells = expand_spec(STUDY | {"update": [median, "median"], "baselines": []})
    assert [cell.factors["update"] for cell in cells] == ["median 1", "median"]
    with pytest.raises(QkmError, match="Choose another"):
        expand_spec(STUDY | {"update": {"median": median, "built in": "median"}})


@pytest.mark.parametrize("update", ["mode", 3])
def test_an_unknown_update_is_refused_before_any_work(update):
    with pytest.raises(QkmError, match="update, if not a function"):
        expand_spec(STUDY | {"update": update})


def test_a_feature_map_is_fitted_by_kernel_kmeans_and_kept_by_content(tmp_path):
    records = RECORDS / 10
    spec = STUDY | {"data": (records, np.arange(24) // 8), "baselines": ["kmeans"]}
    spec |= {"feature_map": {"mine": z_feature_map(2, reps=1)}, "n_landmarks": 6}
    row, baseline = rows = run_study(spec, tmp_path, workers=1)
    model = QKernelKMeans(3, z_feature_map(2, reps=1), 6, random_state=0).fit(records)
    assert row["method"] == "kernel"
    assert load_labels(tmp_path, row).tolist() == model.labels_.tolist()
    assert row["kernel_sse"] == pytest.approx(model.inertia_)
    assert row["sse"] is None
    assert row["landmarks_used"] == 6
    assert not baseline["split_merge"]
    assert load_study(tmp_path) == rows
    plotted = [card.title for card in study_page("maps", rows, []).cards if card.figure]
    assert plotted == ["data: Adjusted Rand index", "data: QPU seconds (forecast)"]

    changed, _ = expand_spec(spec | {"feature_map": {"mine": z_feature_map(2, reps=2)}})
    assert changed.key != row["cell"]
    renamed, _ = expand_spec(spec | {"feature_map": z_feature_map(2, reps=1)})
    assert renamed.key == row["cell"]


def test_feature_maps_cross_the_noise_and_stand_beside_a_named_variant():
    spec = STUDY | {"feature_map": z_feature_map(2), "variant": "1:2", "baselines": []}
    cells = expand_spec(spec | {"backend": "fake_quito", "noise_scale": [1, 3]})
    assert [cell.factors["method"] for cell in cells] == ["quantum"] * 2 + ["kernel"] * 2
    assert [cell.model().engine_options.noise_scale for cell in cells] == [1, 3, 1, 3]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"feature_map": "zz"}, "only from Python"),
        ({"feature_map": z_feature_map(3)}, "parameter"),
        ({"feature_map": z_feature_map(2), "n_landmarks": 0}, "n_landmarks"),
    ],
)
def test_a_mistake_in_a_study_of_maps_is_refused_before_any_work(keys, message):
    with pytest.raises(QkmError, match=message):
        expand_spec(STUDY | keys)
