"""The export of fits, checked from its files alone."""

import anyio
import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import ParameterVector

from qkm_runtime import Comparator, Engine, EngineOptions, QKMeans, RunStoppedError, export_run
from tests.exporting.files import (
    Files,
    assert_drawn_from,
    assert_margins_are_as_labelled,
    on_sphere,
)
from tests.support import qkm

pytestmark = pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")

# No clusters, so that shot noise decides some labels, and far from the origin.
RECORDS = np.random.default_rng(0).normal(size=(14, 2)) * [3, 1] + [50, -20]
WIDE = np.random.default_rng(1).normal(size=(20, 6)) * np.arange(1, 7) + 9


def tiled(**options):
    """Several tiles, with no noise, so that exact probabilities hold."""
    options = EngineOptions(noise_scale=0, **options)
    return {"backend": "fake_guadalupe", "engine_options": options}


def fit_and_export(folder, records, n_clusters=3, **params):
    model = QKMeans(n_clusters, run_dir=folder, random_state=0, **params).fit(records)
    return model, Files(export_run(folder))


def last_scores(files):
    """Return each pair's mean weight in the last iteration, and that iteration's request."""
    counts = files.counts
    kept = counts[(counts.iteration == counts.iteration.max()) & (counts.fate == "kept")]
    sums = kept.assign(weighted=kept.weight * kept["count"]).groupby(["record", "centroid"])
    scores = (sums.weighted.sum() / sums["count"].sum()).unstack().to_numpy()
    return scores, kept.request.max()


def test_the_labels_of_a_fixed_shot_fit_follow_from_the_files(tmp_path):
    # Jobs so small that each request is split, and shots so few that some labels are wrong.
    params = tiled(max_job_executions=1000)
    table = np.random.default_rng(0).uniform(10, 20, size=(100, 2))
    model, files = fit_and_export(tmp_path, table, variant="1:1", shots=16, max_iter=2, **params)
    scores, request = last_scores(files)
    records, centroids = files.points("fits", 1)
    distances = (1 - scores) * (1 + np.sum(centroids[request] ** 2, axis=1))

    # Ties are drawn at random.
    assert (
        distances[np.arange(len(records)), model.labels_].tolist() == distances.min(axis=1).tolist()
    )
    assert (np.sum(distances == distances.min(axis=1, keepdims=True), axis=1) == 1).mean() > 0.5
    exact = np.linalg.norm(records[:, None] - centroids[request], axis=2).argmin(axis=1)
    assert exact.tolist() != model.labels_.tolist()
    assert files.counts.groupby("request").job.nunique().min() > 1
    assert files.table("fits/1/records.csv").label.tolist() == model.labels_.tolist()


@pytest.mark.parametrize("alike", [{"00"}, {"00": 2.0, "01": 0.5, "10": -1.0}])
def test_the_labels_of_a_custom_comparator_follow_from_the_files(tmp_path, alike):
    circuit = QuantumCircuit(2)
    for qubit, angle in enumerate(ParameterVector("t", 2)):
        circuit.ry(angle, qubit)
    circuit.measure_all()
    comparator = Comparator(circuit, lambda x, c: 0.4 * (x - c), alike=alike, discard={"11"})
    params = {"comparator": comparator, "shots": 500, "max_iter": 2}
    model, files = fit_and_export(tmp_path, RECORDS, **params, **tiled())

    scores, _ = last_scores(files)
    assert scores.argmax(axis=1).tolist() == model.labels_.tolist()
    assert files.ledger() == model.summary()["ledger"]
    assert set(files.counts[files.counts.fate == "register"].outcome) == {"11"}
    source = qasm3.loads((files.folder / "circuits/1-source.qasm").read_text())
    assert source.count_ops()["ry"] == 2
    assert [parameter.name for parameter in source.parameters] == ["angle_0", "angle_1"]
    records, centroids = files.points("fits", 1)
    for lines, probabilities in files.simulated_rows():
        line = lines.iloc[0]
        difference = records[line.record] - centroids[line.request][line.centroid]
        assert probabilities["00"] == pytest.approx(np.prod(np.cos(0.2 * difference) ** 2))
        assert_drawn_from(lines, probabilities)


@pytest.mark.parametrize(
    "params",
    [
        {"variant": "1:1", "probes": True, "init": "measured", **tiled()},
        {"variant": "1:k", "encoding": "ffqram", "rule": "paper", "shots": 4000},
        {"variant": "M:k", "block_size": 3, "probes": True, "shots": 4000},
    ],
    ids=lambda params: params["variant"],
)
def test_each_outcome_of_the_papers_variants_names_the_pair_that_it_compared(tmp_path, params):
    model, files = fit_and_export(tmp_path, (RECORDS - [50, -20]) / 2, max_iter=2, **params)
    assert files.ledger() == model.summary()["ledger"]
    assert (files.counts.iteration.min() == 0) == ("init" in params)

    records, centroids = files.points("fits", 1)
    n_checked = 0
    for lines, probabilities in files.simulated_rows(limit=12):
        assert_drawn_from(lines, probabilities)
        for line in lines[lines.weight == 1].itertuples():
            centres = centroids[line.request]
            if line.purpose == "probe":
                loaded = line.sign * on_sphere(centres[int(line.probe_of)])
            else:
                loaded = on_sphere(records[int(line.record)])
            match = probabilities[line.outcome]
            mismatch = probabilities.get(line.outcome[:-1] + "1", 0)
            cosine = loaded @ on_sphere(centres[int(line.centroid)])
            assert match / (match + mismatch) == pytest.approx((1 + cosine) / 2, abs=1e-6)
            n_checked += 1
    assert n_checked >= 10


def test_the_counts_of_the_default_variant_add_up_to_its_ledger(tmp_path):
    params = {"variant": "1:2", "probes": True, "n_init": 2, "init": "measured"}
    records = np.vstack([WIDE, WIDE[:3]])
    model, files = fit_and_export(tmp_path, records, **params, **tiled(max_job_executions=30_000))
    summary = model.summary()
    assert files.ledger() == summary["ledger"]
    assert_margins_are_as_labelled(files)

    best = files.counts[files.counts.start == np.argmin(summary["starts"])]
    assert best.iteration.min() == 0
    # The summary counts a measured start with the first iteration.
    by_iteration = best.groupby(best.iteration.clip(lower=1))["count"].sum()
    for iteration in summary["iterations"]:
        assert by_iteration.get(iteration["iteration"], 0) == iteration["ledger"]["total"]
    assert files.jobs.qpu_seconds.sum() == pytest.approx(summary["usage"]["qpu_seconds"])
    assert set(files.counts.job) == set(files.jobs.job)
    assert set(files.counts.source) == {"simulation"}
    for tile, qubits in set(zip(files.counts.tile, files.counts.qubits, strict=True)):
        assert list(map(int, qubits.split())) == summary["circuit"]["layout"][tile]


def test_fits_that_share_jobs_and_requests_each_have_their_own_ledger(tmp_path):
    models = [
        QKMeans(2, variant="1:1", shots=64, max_iter=1, random_state=0),
        QKMeans(2, variant="1:1", shots=64, max_iter=2, random_state=0),
        QKMeans(2, variant="1:1", shots=192, max_iter=1, random_state=1),
        QKMeans(3, random_state=0),
    ]

    async def fit_all():
        async with Engine(run_dir=tmp_path) as engine, anyio.create_task_group() as tasks:
            for model in models:
                tasks.start_soon(lambda model=model: model.afit(RECORDS, engine=engine))

    anyio.run(fit_all)
    files = Files(export_run(tmp_path))
    for number, model in enumerate(models, start=1):
        assert files.ledger(number) == model.summary()["ledger"]
    assert "the very same request" in files.notes
    assert_margins_are_as_labelled(files, number=4)


def test_a_stopped_fit_gives_what_it_has_measured(tmp_path):
    with pytest.raises(RunStoppedError):
        fit_and_export(tmp_path, WIDE, shots=16, max_qpu_seconds=0)
    files = Files(export_run(tmp_path))
    assert files.counts.empty
    assert "No job has given counts" in files.notes

    with pytest.raises(RunStoppedError):
        fit_and_export(tmp_path, WIDE, shots=16, max_qpu_seconds=4)
    files = Files(export_run(tmp_path))
    assert files.ledger()["kept"] == len(WIDE) * 3 * 16
    assert "stopped" in files.notes
    assert files.table("fits/1/records.csv").label.isna().all()


def test_a_files_records_and_centroids_keep_its_units_and_its_names_stay_text(tmp_path):
    lines = ["=1+1,centroid", *(f"{x},{y}" for x, y in RECORDS)]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    qkm("fit", tmp_path / "in.csv", "-k", 2, "--seed", 0, "--run-dir", tmp_path / "run")
    printed = qkm("export", tmp_path / "run", "--out", tmp_path / "out").stdout
    files = Files(tmp_path / "out")

    assert printed.strip() == str(tmp_path / "out")
    exported = (files.folder / "fits/1/records.csv").read_text().splitlines()
    assert [line.split(",", 4)[-1] for line in exported[1:]] == lines[1:]
    centres = files.table("fits/1/final_centroids.csv")
    assert list(centres) == ["centroid", "'=1+1", "centroid_"]
    assert np.allclose(centres.iloc[:, 1:], QKMeans.load(tmp_path / "run").cluster_centers_)
    assert_margins_are_as_labelled(files)
    for path in files.folder.rglob("*.*"):
        assert str(tmp_path) not in path.read_text()
