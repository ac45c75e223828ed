"""What a notebook's user sees: the tutorial, progress, displays, plots and circuits."""

import json
import os
import pickle
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from IPython.lib.pretty import pretty
from nbclient import NotebookClient
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime.fake_provider import FakeQuitoV2

from qkm_runtime import QKMeans, QkmError, reports
from tests.support import ROOT, standardised

IRIS, _ = standardised("iris")


@pytest.fixture(scope="module")
def model():
    return QKMeans(backend="fake_quito", random_state=0).fit(IRIS)


@pytest.mark.slow
def test_the_tutorial_runs_in_a_real_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=240).execute(cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in data for data in shown) == 4
    assert sum("classical k-means from" in data.get("text/html", "") for data in shown) == 2
    assert any("Iteration 1" in output.get("text", "") for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []


def test_only_a_verbose_fit_prints(capsys):
    QKMeans(random_state=0).fit(IRIS)
    assert capsys.readouterr().out == ""
    fitted = QKMeans(random_state=0, verbose=True).fit(IRIS)
    assert capsys.readouterr().out.count("Iteration") == fitted.n_iter_


def test_summaries_and_plans_show_as_short_tables_and_stay_dicts(model):
    for shown in (model.summary(), model.plan(IRIS)):
        assert "<table>" in shown._repr_html_()
        assert len(pretty(shown).splitlines()) < 20
        assert json.loads(json.dumps(shown)) == shown
        assert type(pickle.loads(pickle.dumps(shown))) is dict
        shown.clear()
        assert pretty(shown) == "{}"
    assert model.summary()["verdict"] in model._repr_mimebundle_()["text/html"]


@pytest.mark.parametrize("name", ["convergence", "ledger", "tiles", "timeline"])
def test_plots_take_a_model_that_has_no_folder(name, model):
    plot = getattr(reports, f"plot_{name}")
    assert model.run_dir_ is None
    assert plot(model).has_data()
    with pytest.raises(QkmError, match="fit"):
        plot(QKMeans())


def test_clusters_are_plotted_from_a_model(model):
    points = reports.plot_clusters(IRIS, model).collections
    assert [len(each.get_offsets()) for each in points[:3]] == np.bincount(model.labels_).tolist()


def test_the_transpiled_circuit_is_the_template_in_the_devices_gates():
    unfitted = QKMeans(backend="fake_quito")
    target = FakeQuitoV2().target
    template = unfitted.circuit(IRIS)
    placed = unfitted.circuit(IRIS, transpiled=True)
    assert not hasattr(unfitted, "n_features_in_")
    for step in placed.data:
        qubits = tuple(placed.find_bit(qubit).index for qubit in step.qubits)
        assert target.instruction_supported(step.name, qubits)
    angles = np.random.default_rng(0).uniform(0, 3, (5, template.num_parameters))
    results = StatevectorSampler(seed=0).run([(template, angles), (placed, angles)], shots=4000)
    ours, theirs = (result.join_data().array.mean(axis=(1, 2)) for result in results.result())
    assert theirs == pytest.approx(ours, abs=0.04)


@pytest.mark.parametrize("column", [pd.date_range("2020", periods=150), ["a"] * 150])
def test_a_column_that_holds_no_numbers_is_named(column):
    frame = pd.DataFrame(IRIS, columns=list("abc")).assign(seen=column)
    with pytest.raises(QkmError, match="seen"):
        QKMeans().fit(frame)
