"""The repetition delay and the gap between tiles: who chooses them, and what they cost."""

from itertools import combinations

import numpy as np
import pytest

from qkm_runtime import EngineOptions, QKMeans, QkmError, RunStoppedError, Sampler
from qkm_runtime.devices.backends import simulated_device
from tests.devices.bad_starts import bad_starts
from tests.support import qkm_json, rotations, standardised

BLOBS, IRIS = standardised("blobs3")[0], standardised("iris")[0]
PASSED_ON = {"sampler_options": {"execution": {"rep_delay": 400e-6}}}


@pytest.mark.parametrize(
    ("backend", "params", "options", "microseconds"),
    [
        ("fake_kingston", {}, {}, 50),
        ("fake_kingston", {"variant": "1:2", "probes": False}, {}, 250),
        ("fake_kingston", {"variant": "1:1"}, {}, 250),
        ("fake_kingston", {}, {"rep_delay": 100e-6}, 100),
        ("fake_kingston", {}, PASSED_ON, 400),
        ("fake_miami", {}, {}, 1000),
        ("fake_miami", {"variant": "1:1"}, {}, 4000),
        ("aer", {}, {}, 250),
    ],
    ids=str,
)
def test_a_simulated_fit_is_priced_by_the_delay_it_asks_for(backend, params, options, microseconds):
    model = QKMeans(2, backend=backend, engine_options=EngineOptions(**options), **params)
    summary = model.set_params(random_state=0, max_iter=1).fit(BLOBS).summary()
    each, usage = summary["circuit"]["seconds_per_execution"], summary["usage"]
    assert 9 <= round(each * 1e6) - microseconds <= 14
    for_rows = usage["qpu_seconds"] - 2.6 * usage["jobs"] - each * usage["executions"]
    assert 0 < for_rows <= 1e-4 * usage["executions"] / 16


def test_a_sampler_keeps_the_default_delay():
    (figures,) = Sampler("fake_kingston").plan([(rotations(1), [0])])["circuits"]
    assert figures["seconds_per_execution"] == pytest.approx(261e-6, abs=2e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rep_delay": 10e-6}, "takes from 2e-05"),
        ({"rep_delay": 50}, "in seconds"),
        ({"rep_delay": "short"}, "rep_delay"),
        ({"rep_delay": 1e-4, **PASSED_ON}, "twice"),
        ({"tile_gap": -1}, "tile_gap"),
    ],
)
def test_a_delay_or_a_gap_that_cannot_be_is_refused(options, message):
    with pytest.raises(QkmError, match=message):
        QKMeans(2, backend="fake_kingston", engine_options=EngineOptions(**options)).fit(BLOBS)


@pytest.mark.parametrize(
    ("backend", "flags", "touching"),
    [
        ("fake_kingston", (), True),
        ("fake_kingston", ("--tile-gap", 1), False),
        ("fake_kingston", ("--variant", "1:1", "--rep-delay", "1e-4"), False),
        ("fake_guadalupe", (), False),
    ],
)
def test_only_1_to_2_on_tunable_couplers_lets_its_tiles_touch(backend, flags, touching):
    summary = qkm_json("fit", "blobs3", "--backend", backend, "--max-iter", 1, *flags)
    couplers = set(simulated_device(backend, 1).calibration().couplers)
    pairs = combinations(summary["circuit"]["layout"], 2)
    touch = (tuple(sorted((p, q))) in couplers for a, b in pairs for p in a for q in b)
    assert any(touch) == touching


def test_rough_noise_charges_for_a_short_delay_and_for_touching_tiles():
    noise = simulated_device("fake_kingston", 1, noise="rough").noise

    def bad_start(noise, qubit):
        return noise.with_passes(rotations(1), (qubit,)).data[0].operation.params[1][0, 1] ** 2

    rested, hasty = ([bad_start(noise.during(d, ()), q) for q in range(156)] for d in (None, 50e-6))
    assert np.median(rested) == pytest.approx(0.002)
    assert np.median(hasty) == pytest.approx(0.01, rel=0.15)
    assert max(hasty) == pytest.approx(0.034, rel=0.15)
    apart, beside = (noise.during(None, ((0, 1), other)) for other in ((3, 4), (2, 3)))
    lost = [1 - np.trace(each.channel("cz", (0, 1))).real / 16 for each in (apart, beside)]
    assert 1.1 < lost[1] / lost[0] <= 1.6
    steps = [len(each.with_passes(rotations(2), (0, 1))) for each in (apart, beside)]
    assert steps[1] == steps[0] + 1


@pytest.mark.parametrize(("share", "falls_back"), [(0.05, False), (0.3, True), (0.5, True)])
def test_a_fit_goes_back_to_the_default_delay_only_where_that_pays(share, falls_back, tmp_path):
    def fit(budget):
        options = EngineOptions(on_event=events.append)
        model = QKMeans(backend="fake_guadalupe", random_state=0, engine_options=options)
        return model.set_params(run_dir=tmp_path, max_qpu_seconds=budget).fit(IRIS)

    events = []
    with bad_starts(share):
        with pytest.raises(RunStoppedError):
            fit(5.3)
        model = fit(None)
        notices = [event["message"] for event in events if event["event"] == "rep_delay"]
        distances = model.transform(IRIS[:20])
    summary = model.summary()
    assert len(notices) == falls_back
    assert summary["nearest"] >= 0.98
    assert summary["usage"]["jobs"] == sum(len(step["rounds"]) for step in summary["iterations"])
    exact = np.linalg.norm(IRIS[:20, None] - model.cluster_centers_, axis=2)
    assert np.median(np.abs(distances - exact)) < 0.1
