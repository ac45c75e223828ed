"""The warning for a comparator that matches less often for nearer centroids."""

import warnings

import numpy as np
import pytest
from qiskit.circuit.library import z_feature_map, zz_feature_map

from qkm_runtime import Comparator, EngineOptions, QKMeans, UnreliableLabelsWarning
from tests.support import rotations

CENTRES = np.array([[0.0, 0], [1, 0], [0, 1]])
RECORDS = CENTRES[np.arange(18) % 3] + np.random.default_rng(0).normal(0, 0.08, (18, 2))
REVERSED = {
    "the opposite outcomes": Comparator(rotations(2), np.subtract, {"01", "10", "11"}),
    "the opposite angles": Comparator(rotations(2), lambda x, c: np.pi - np.abs(x - c) - 1),
    "among the kept shots": Comparator(rotations(2), np.subtract, {"01"}, {"10", "11"}),
}


@pytest.mark.parametrize("name", REVERSED)
def test_the_plan_warns(name):
    with pytest.warns(UnreliableLabelsWarning, match="less often for nearer"):
        QKMeans(comparator=REVERSED[name], max_iter=1, random_state=0).plan(RECORDS)


def test_a_fit_warns_before_its_first_job_and_its_summary_keeps_the_warning():
    def on_event(event):
        if event["event"] == "job_submitted":
            warned_by_job.append([str(warning.message) for warning in caught])

    warned_by_job = []
    model = QKMeans(comparator=REVERSED["the opposite outcomes"], max_iter=1, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.set_params(engine_options=EngineOptions(on_event=on_event)).fit(RECORDS)
    assert "less often for nearer" in " ".join(warned_by_job[0])
    assert "less often for nearer" in model.summary()["warnings"]["labels"]


@pytest.mark.filterwarnings("error::qkm_runtime.UnreliableLabelsWarning")
@pytest.mark.parametrize("scale", [0.1, 3, 40])
@pytest.mark.parametrize("feature_map", [z_feature_map(2), zz_feature_map(2)], ids=["z", "zz"])
def test_a_feature_map_is_not_reported_however_it_wraps_around(feature_map, scale):
    QKMeans(comparator=feature_map, max_iter=1, random_state=0).plan(scale * RECORDS)
