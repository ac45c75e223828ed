"""A result that deserves doubt says so, wherever it is shown."""

import warnings
from dataclasses import replace

import anyio
import numpy as np
import pytest

from qkm_runtime import Engine, QKMeans, QkmWarning, UnreliableLabelsWarning
from qkm_runtime.runs import fit
from qkm_runtime.runs.sweep import choose_k

_NOISE = np.random.default_rng(0).normal(0, 0.2, (12, 2))
RECORDS = np.repeat([[1.0, 1.0], [5.0, 5.0]], 6, axis=0) + _NOISE


def fitted_on_engine(backend):
    async def run():
        async with Engine(backend, seed=0) as engine:
            return await QKMeans(2, random_state=0).afit(RECORDS, engine=engine)

    return anyio.run(run)


@pytest.mark.parametrize("method", ["predict", "transform", "score"])
def test_leaving_the_engines_backend_is_warned_of(method):
    model = fitted_on_engine("fake_quito")
    with pytest.warns(QkmWarning, match=r"fake_quito.*noiseless 'aer'.*set_params\(backend="):
        getattr(model, method)(RECORDS)


def test_a_chosen_backend_is_not_warned_of():
    with warnings.catch_warnings(action="error", category=QkmWarning):
        fitted_on_engine("aer").predict(RECORDS)
        fitted_on_engine("fake_quito").set_params(backend="aer").predict(RECORDS)
        fitted_on_engine("fake_quito").fit(RECORDS).predict(RECORDS)


def lose_signal(monkeypatch, n_starts):
    """Make the first starts end with no signal, and with the least SSE."""
    cluster, lost = fit.cluster, []

    async def cluster_until_lost(*arguments):
        result = await cluster(*arguments)
        if len(lost) == n_starts:
            return result
        lost.append(replace(result.iterations[-1], stopped="signal lost", sse=0.0))
        iterations = [*result.iterations[:-1], lost[-1]]
        return replace(result, iterations=iterations, warnings={"labels": "The signal is gone."})

    monkeypatch.setattr(fit, "cluster", cluster_until_lost)


def test_a_start_that_lost_its_signal_is_reported_and_not_kept(monkeypatch, tmp_path):
    lose_signal(monkeypatch, 1)
    with pytest.warns(QkmWarning, match="no signal in 1 of the 3 starts"):
        summary = QKMeans(2, n_init=3, random_state=0, run_dir=tmp_path).fit(RECORDS).summary()
    assert summary["stopped"] == "tol"
    assert "1 of the 3 starts" in summary._repr_html_()
    with pytest.warns(QkmWarning, match="no signal in 1 of the 3 starts"):
        QKMeans.load(tmp_path)


def test_a_fit_whose_starts_all_lost_their_signal_says_so(monkeypatch, tmp_path):
    lose_signal(monkeypatch, 2)
    with pytest.warns(UnreliableLabelsWarning):
        QKMeans(2, n_init=2, random_state=0, run_dir=tmp_path).fit(RECORDS)
    with pytest.warns(UnreliableLabelsWarning, match="signal is gone"):
        loaded = QKMeans.load(tmp_path)
    assert "noise left no signal" in loaded._repr_html_inner()


def summary_for(k, silhouette, stopped="tol", **warnings):
    return {
        "centroids": [[0.0]] * k,
        "sse": 1.0,
        "silhouette": silhouette,
        "usage": {"qpu_seconds": 1.0},
        "stopped": stopped,
        "warnings": warnings,
    }


def test_a_sweep_does_not_keep_a_fit_that_lost_its_signal():
    choice = choose_k([summary_for(2, 0.9, "signal lost"), summary_for(3, 0.4)])
    assert choice["kept"] == 3
    assert "no signal for k=2" in choice["reason"]
    assert [each["stopped"] for each in choice["fits"]] == ["signal lost", "tol"]


def test_a_sweep_with_no_signal_says_that_its_choice_means_nothing():
    choice = choose_k([summary_for(2, 0.1, "signal lost"), summary_for(3, 0.2, "signal lost")])
    assert "means nothing" in choice["reason"]


def test_a_sweep_says_if_the_labels_that_it_keeps_are_unreliable():
    choice = choose_k([summary_for(2, 0.9, labels="Low confidence."), summary_for(3, 0.4)])
    assert "unreliable" in choice["reason"]
