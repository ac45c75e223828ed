"""Each method of the paper's variants does its job. `make bench` measures how well."""

from statistics import median

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from sklearn.cluster import KMeans

from qkm_runtime import EngineOptions, QKMeans, UnreliableLabelsWarning
from qkm_runtime.clustering.metrics import squared_distances
from tests.support import same_partition, standardised

IRIS, _ = standardised("iris")
START = IRIS[[0, 60, 120]]
BEST_SSE = KMeans(3, init=START).fit(IRIS).inertia_


def fit(records=IRIS, init=START, seed=0, **params):
    params = {"variant": "1:1"} | params
    return QKMeans(len(init), init=init, random_state=seed, **params).fit(records).summary()


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "paper"), [("1:1", 75.84), ("1:k", 77.09)])
def test_the_papers_settings_give_its_sse_on_iris(variant, paper):
    models = (QKMeans.paper(3, variant, random_state=seed).fit(IRIS) for seed in range(10))
    assert median(model.inertia_ for model in models) == pytest.approx(paper, rel=0.05)


def test_the_papers_m_k_loads_all_of_iris_in_one_circuit():
    summary = QKMeans.paper(3, "M:k", init=START, max_iter=2, random_state=0).fit(IRIS).summary()
    assert summary["iterations"][0]["rounds"] == [{"circuits": 1, "shots": 460_800}]
    assert summary["similarity"] > 0.9


def test_the_papers_settings_give_its_sse_on_blobs():
    model = QKMeans.paper(random_state=0).fit(standardised("blobs")[0])
    assert round(model.inertia_, 2) == 63.48


@pytest.mark.slow
# Every two settings meet at least once.
@pytest.mark.parametrize(
    ("variant", "embedding", "encoding"),
    [
        ("1:1", "isp", "ffqram"),
        ("1:1", "l2", "direct"),
        ("1:k", "isp", "direct"),
        ("1:k", "l2", "ffqram"),
        ("M:k", "isp", "direct"),
        ("M:k", "l2", "ffqram"),
    ],
)
def test_our_settings_find_k_means_own_clusters(variant, embedding, encoding):
    runs = [fit(seed=s, variant=variant, embedding=embedding, encoding=encoding) for s in range(3)]
    assert median(run["agreement"] for run in runs) > 0.98
    assert median(run["sse"] for run in runs) == pytest.approx(BEST_SSE, rel=0.02)
    assert (runs[0]["ledger"]["kept"] == runs[0]["ledger"]["total"]) == (encoding == "direct")


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_origin_and_units_do_not_matter(scale, shift):
    summary = fit(IRIS * scale + shift, START * scale + shift)
    assert summary["sse"] == pytest.approx(BEST_SSE * scale**2, rel=0.02, abs=0)


def test_auto_shots_go_to_doubtful_records_and_moved_centroids():
    summary = fit(tol=0)
    first, last = summary["iterations"][0]["rounds"], summary["iterations"][-1]["rounds"]
    assert first[0] == {"circuits": 450, "shots": 16}
    assert first[-1]["circuits"] < 100
    assert first[-1]["shots"] > 100
    # One cluster of iris settles early, and is not measured again.
    assert last[0]["circuits"] == 300
    assert summary["n_iter"] < 10


def test_a_fit_stops_when_only_shot_noise_moves_it():
    records, _ = standardised("moon", 600)
    models = (QKMeans(2, variant="1:1", tol=0, max_iter=50, random_state=s) for s in range(4))
    summaries = [model.fit(records).summary() for model in models]
    # By chance, two iterations may give the very same labels.
    assert {summary["stopped"] for summary in summaries} - {"tol"} == {"shot noise"}
    assert max(summary["n_iter"] for summary in summaries) < 12


def test_a_tiled_noisy_fit_is_right_cheap_and_honest_about_its_confidence():
    sure = right = 0
    summaries = [fit(backend="fake_kingston", max_iter=5, seed=seed) for seed in range(5)]
    for summary in summaries:
        nearest = squared_distances(IRIS, summary["iterations"][-2]["centroids"]).argmin(axis=1)
        confident = np.array(summary["confidence"]) >= 0.99
        sure += confident.sum()
        right += (nearest == summary["labels"])[confident].sum()
    assert right >= 0.98 * sure
    assert 0.98 * sure > 500
    assert median(summary["agreement"] for summary in summaries) >= 0.975
    assert median(summary["usage"]["qpu_seconds"] for summary in summaries) <= 25


@pytest.mark.filterwarnings("ignore::qkm_runtime.DegenerateClustersWarning")
def test_probes_remove_the_bias_of_noise():
    floor = NoiseModel()
    floor.add_all_qubit_readout_error(ReadoutError([[0.75, 0.25], [0.05, 0.95]]))
    noisy = {"backend": AerSimulator(noise_model=floor), "shots": 8192, "max_iter": 2}
    probed, bare = fit(**noisy), fit(probes=False, **noisy)
    assert probed["iterations"][0]["contrast"] == pytest.approx(0.7, abs=0.01)
    assert probed["agreement"] > 0.98
    assert bare["agreement"] < 0.9
    assert probed["ledger"]["probes"] > 0
    assert bare["ledger"]["probes"] == 0


@pytest.mark.filterwarnings("ignore::qkm_runtime.DegenerateClustersWarning")
def test_a_lost_signal_is_reported_and_not_paid_for_again():
    with pytest.warns(UnreliableLabelsWarning, match="signal is gone"):
        summary = fit(backend="fake_manila", engine_options=EngineOptions(noise_scale=200))
    assert summary["stopped"] == "signal lost"
    assert summary["usage"]["jobs"] == 1
    assert max(summary["confidence"]) < 0.5


def test_a_tile_that_broke_since_its_calibration_is_dropped():
    device = AerSimulator.from_backend(FakeGuadalupeV2(), noise_model=None)
    tiles = fit(backend=device, max_iter=1)["circuit"]["layout"]
    broken = NoiseModel()
    for qubit in tiles[0]:
        broken.add_readout_error(ReadoutError([[0.5, 0.5], [0.5, 0.5]]), [qubit])
    summary = fit(backend=AerSimulator.from_backend(FakeGuadalupeV2(), noise_model=broken))
    assert summary["circuit"]["layout"] == tiles
    assert summary["agreement"] > 0.97


@pytest.mark.parametrize(
    ("backend", "block"), [("aer", 16), ("fake_kingston", 4), ("fake_manila", 2)]
)
def test_the_default_block_is_one_that_the_device_can_run(backend, block):
    records, truth = standardised("blobs3")
    model = QKMeans(2, variant="M:k", backend=backend, random_state=0).fit(records)
    assert model.summary()["circuit"]["block_size"] == block
    assert same_partition(model.labels_, truth)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["1:1", "1:k"])
@pytest.mark.parametrize("shots", [200, "auto"])
def test_the_plan_forecasts_the_first_round_and_bounds_the_fit(variant, shots):
    events = []
    model = QKMeans(variant=variant, shots=shots, max_iter=2, backend="fake_guadalupe", init=START)
    plan = model.set_params(engine_options=EngineOptions(on_event=events.append)).plan(IRIS)
    assert not hasattr(model, "n_features_in_")
    assert "job_submitted" not in [event["event"] for event in events]
    assert list(plan["variants"]) == ["1:1", "1:k", "M:k", "1:2"]

    usage = model.set_params(random_state=0).fit(IRIS).summary()["usage"]
    first = next(event for event in events if event["event"] == "job_submitted")
    assert first["executions"] == plan["executions"]
    assert first["forecast"] == round(plan["qpu_seconds"], 2)
    assert 0.5 < plan["likely"]["qpu_seconds"] / usage["qpu_seconds"] < 2
    assert usage["jobs"] <= plan["at_most"]["jobs"]
    assert usage["qpu_seconds"] <= plan["at_most"]["qpu_seconds"] + 1e-6


def test_a_signal_that_is_lost_late_leaves_the_last_sound_labels():
    scramble = NoiseModel()
    scramble.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.01, 0.99]]))

    def break_the_device(event):
        if event["event"] == "iteration" and event["iteration"] == 2:
            # The simulator holds this very array.
            scramble._default_readout_error.probabilities[:] = 0.5

    options = EngineOptions(on_event=break_the_device)
    with pytest.warns(UnreliableLabelsWarning, match="those of the iteration before"):
        summary = fit(backend=AerSimulator(noise_model=scramble), shots=512, engine_options=options)
    assert summary["stopped"] == "signal lost"
    assert summary["n_iter"] == 3
    assert summary["sse"] == summary["iterations"][1]["sse"]


@pytest.mark.filterwarnings("ignore::qkm_runtime.DegenerateClustersWarning")
def test_an_outlier_that_hides_the_other_clusters_is_named_as_the_cause():
    outlier = [[1e4, 0, 0]]
    with pytest.warns(UnreliableLabelsWarning, match="Try dropping the outliers"):
        fit(np.r_[IRIS, outlier], np.r_[START, outlier])
