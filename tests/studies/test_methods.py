"""The settings that a study's fits and baselines run with."""

import shutil

import numpy as np
import pytest

from qkm_runtime.studies import load_study, run_study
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
