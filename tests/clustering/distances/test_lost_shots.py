"""Shots that a comparator discards, or that a dead tile spoils, never pass for a result."""

from dataclasses import replace

import anyio
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from qkm_runtime import Comparator, QKMeans, RunStoppedError, UnreliableLabelsWarning
from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.metrics import squared_distances
from qkm_runtime.clustering.settings import checked_settings
from qkm_runtime.runs.meter import EngineMeter
from tests.clustering.fakes import FakeMeter, fit_on
from tests.support import query, same_partition

CENTRES = np.array([[0.0, 0], [1.5, 0], [0, 1.5]])
TRUTH = np.repeat(np.arange(3), 40)
RECORDS = CENTRES[TRUTH] + np.random.default_rng(0).normal(0, 0.08, (120, 2))
DISCARDED = {"100", "101", "110", "111"}

pytestmark = pytest.mark.filterwarnings("ignore::qkm_runtime.DegenerateClustersWarning")


def keeping(share, far_share=None):
    """Keeps `share` of its shots, or `far_share` of them for a far centroid."""

    def angles(x, c):
        far = np.linalg.norm(x - c, axis=1) > 0.75
        shares = np.where(far, share if far_share is None else far_share, share)
        return np.column_stack([x - c, 2 * np.arccos(np.sqrt(shares))])

    circuit = QuantumCircuit(3)
    for qubit, angle in enumerate(ParameterVector("t", 3)):
        circuit.ry(angle, qubit)
    circuit.measure_all()
    return Comparator(circuit, angles, {"000"}, DISCARDED)


def model_of(comparator, **params):
    return QKMeans(comparator=comparator, init=CENTRES, random_state=0, **params)


@pytest.mark.filterwarnings("error::qkm_runtime.UnreliableLabelsWarning")
@pytest.mark.parametrize(("share", "far_share"), [(0.01, None), (0.03, None), (0.02, 0.9)])
def test_shots_allow_for_discards_within_the_plans_bound(share, far_share):
    model = model_of(keeping(share, far_share), max_iter=4)
    bound = model.plan(RECORDS)["at_most"]
    summary = model.fit(RECORDS).summary()
    assert np.mean(model.labels_ == TRUTH) >= 0.99
    assert summary["verdict"].startswith("Converged")
    assert summary["usage"]["jobs"] <= bound["jobs"]
    assert summary["usage"]["qpu_seconds"] <= bound["qpu_seconds"]
    assert np.mean(model.predict(RECORDS) == TRUTH) >= 0.99


def test_a_measured_start_allows_for_discards():
    model = model_of(keeping(0.01), max_iter=1).set_params(init="measured")
    assert same_partition(model.fit(RECORDS).labels_, TRUTH)


def test_a_comparator_that_discards_half_gets_no_more_shots_in_its_first_rounds():
    def first_rounds(comparator):
        summary = model_of(comparator, max_iter=1).fit(RECORDS).summary()
        return summary["iterations"][0]["rounds"][0]

    assert first_rounds(keeping(0.5)) == first_rounds(keeping(1.0))
    bounds = [model_of(keeping(share)).plan(RECORDS[::8])["at_most"] for share in (0.5, 1.0)]
    assert bounds[0] == bounds[1]


@pytest.mark.parametrize(("share", "shots"), [(0.02, 200), (0.0002, "auto")])
def test_shots_that_cannot_allow_for_discards_are_reported(share, shots):
    model = model_of(keeping(share), shots=shots, tol=0.5)
    with pytest.warns(UnreliableLabelsWarning, match="discarding fewer"):
        summary = model.fit(RECORDS[::4]).summary()
    assert summary["stopped"] == "shot limit"
    assert summary["verdict"].startswith("Not converged")
    with pytest.warns(UnreliableLabelsWarning, match="discarding fewer"):
        model.predict(RECORDS[::4])


def test_a_centroid_that_kept_no_shot_by_chance_does_not_lose_surely():
    model = model_of(keeping(0.002), shots=512, max_iter=1)
    with pytest.warns(UnreliableLabelsWarning):
        model.fit(RECORDS)
    assert model.confidence_.mean() <= np.mean(model.labels_ == TRUTH) + 0.05


def test_a_fit_that_keeps_nothing_stops_after_one_iteration():
    with pytest.warns(UnreliableLabelsWarning, match="no surviving shot"):
        summary = model_of(keeping(1e-8)).fit(RECORDS[::20]).summary()
    assert summary["stopped"] == "shot limit"
    assert summary["n_iter"] == 1


@pytest.mark.filterwarnings("ignore::qkm_runtime.UnreliableLabelsWarning")
def test_an_earlier_releases_paid_rounds_are_replayed_before_any_is_added(tmp_path, monkeypatch):
    async def as_earlier_release(meter, rows):
        return replace(await measure(meter, rows), from_earlier_release=True)

    measure = EngineMeter.measure
    model = model_of(keeping(0.02), run_dir=tmp_path, tol=0)
    with monkeypatch.context() as patch:
        patch.setattr(EngineMeter, "measure", as_earlier_release)
        with pytest.raises(RunStoppedError):
            model.set_params(max_qpu_seconds=20).fit(RECORDS)
    query(tmp_path, "DELETE FROM facts WHERE name LIKE 'earlier_release:%'")
    assert query(tmp_path, "SELECT COUNT(*) FROM jobs")[0][0] >= 2

    summary = model.set_params(max_qpu_seconds=None).fit(RECORDS).summary()
    assert summary["usage"]["jobs"] == sum(len(step["rounds"]) for step in summary["iterations"])
    assert summary["iterations"][-1]["rounds"][0]["shots"] > 500


def with_a_dead_tile():
    return FakeMeter(lambda p, tile: np.where(tile == 1, 0.5, 0.02 + 0.96 * p), tiles=3)


@pytest.mark.parametrize(
    "params",
    [
        {"variant": "1:1", "probes": False},
        {"variant": "1:1", "rule": "paper", "shots": 256},
        {"variant": "1:k", "rule": "paper", "shots": "paper"},
        {"variant": "M:k", "probes": False, "block_size": 2},
    ],
    ids=str,
)
def test_a_dead_tile_is_found_without_probes(params):
    result = fit_on(with_a_dead_tile(), RECORDS, init=CENTRES, max_iter=1, **params)
    assert result.iterations[-1].assignment.labels.tolist() == TRUTH.tolist()


@pytest.mark.parametrize("variant", ["1:1", "1:k"])
@pytest.mark.parametrize("probes", [True, False])
def test_a_measured_start_measures_the_rows_of_a_dead_tile_again(variant, probes):
    async def measure():
        settings = checked_settings(
            QKMeans(variant=variant, probes=probes, shots=20_000).get_params()
        )
        strategy = await open_strategy(with_a_dead_tile(), settings, RECORDS, None, 0)
        return await strategy.squared_distances(np.arange(len(RECORDS)), CENTRES)

    assert anyio.run(measure) == pytest.approx(squared_distances(RECORDS, CENTRES), abs=0.4)
