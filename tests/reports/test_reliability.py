"""A failed measurement is marked wherever its result is shown."""

import csv

import pytest
from matplotlib.figure import Figure

from qkm_runtime import EngineOptions, QKMeans, UnreliableLabelsWarning, reports
from qkm_runtime.reports.tables import sweep_rows
from qkm_runtime.studies import load_study
from tests.support import qkm, standardised

RECORDS, _ = standardised("blobs3")
TOML = """
data = "blobs3"
backend = "fake_manila"
noise_scale = [1, 2, 60]
seeds = 2
baselines = []
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The folder of a study whose largest noise leaves no signal, and the command's result."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(TOML)
    return folder, qkm("study", folder / "study.toml", "--out", folder, "--workers", 1)


def marked(ax, failure):
    (marks,) = (each for each in ax.collections if each.get_label() == failure)
    assert failure in [text.get_text() for text in ax.get_legend().texts]
    return marks.get_offsets().tolist()


def test_a_studys_rows_and_table_mark_a_lost_signal(study):
    folder, result = study
    with (folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["reliable"] for row in rows] == ["True"] * 4 + ["False"] * 2
    assert [row["stopped"] for row in rows[4:]] == ["signal lost"] * 2
    assert result.stdout.count("signal lost in 2 of 2") == 1
    assert "2 run(s) ended with signal lost" in result.stderr


def test_a_studys_report_counts_lost_runs_apart(study):
    folder, _ = study
    qkm("report", folder)
    page = (folder / "report.html").read_text()
    assert "<b>4</b><span>runs done" in page
    assert "<b>2</b><span>runs with signal lost" in page
    assert "noise_scale=60 (signal lost in 2 of 2)" in page


def test_no_solid_line_leads_to_a_lost_signal(study, ax):
    reports.plot_study(load_study(study[0]), "qpu_seconds", ax=ax)
    assert [x for x, _ in marked(ax, "signal lost")] == [60]
    (solid,) = (line for line in ax.lines if line.get_linestyle() == "-")
    assert [x for x, y in solid.get_xydata() if y > 0] == [1, 2]


def test_unreliable_labels_are_marked_in_a_plot_of_dots(study, ax):
    sound = load_study(study[0])[0]
    reports.plot_study([sound, sound | {"variant": "1:1", "reliable": False}], ax=ax)
    assert [y for _, y in marked(ax, "unreliable labels")] == [1]


def test_a_runs_plots_and_report_mark_a_lost_signal(tmp_path):
    options = EngineOptions(noise_scale=60)
    model = QKMeans(2, backend="fake_manila", engine_options=options, run_dir=tmp_path)
    with pytest.warns(UnreliableLabelsWarning):
        model.set_params(random_state=0).fit(RECORDS)
    for plot in (reports.plot_clusters, reports.plot_convergence, reports.plot_ledger):
        ax = plot(model, ax=Figure().subplots())
        assert "signal lost" in [text.get_text() for text in ax.texts]
    qkm("report", tmp_path)
    assert "Centroids (signal lost)" in (tmp_path / "report.html").read_text()
    assert "(signal lost)" in qkm("status", tmp_path).stdout


def test_a_sweeps_table_marks_each_failed_fit():
    fit = {"sse": 1.0, "silhouette": 0.5, "qpu_seconds": 1.0, "stopped": "tol", "reliable": True}
    fits = [fit | {"k": 2}, fit | {"k": 3, "reliable": False}]
    fits.append(fit | {"k": 4, "reliable": False, "stopped": "signal lost"})
    _, rows = sweep_rows({"kept": 2, "fits": fits})
    assert [row[0] for row in rows] == ["2 (kept)", "3 (unreliable labels)", "4 (signal lost)"]
