"""Where an export goes, and the folders that it is made from."""

import shutil

import pytest

from qkm_runtime import QKMeans, QkmError, export_run
from tests.exporting.files import Files
from tests.support import ROOT, qkm, qkm_json, query

FORMATS = ROOT / "tests/formats"
STORED_RUNS = sorted(path.parent.name for path in FORMATS.glob("*/journal.sqlite"))


def stored(name, tmp_path):
    return shutil.copytree(FORMATS / name, tmp_path / name)


@pytest.mark.parametrize("name", STORED_RUNS)
def test_every_stored_run_exports_all_its_counts_and_is_not_changed(name, tmp_path):
    folder = stored(name, tmp_path)
    before = (folder / "journal.sqlite").read_bytes()
    files = Files(export_run(folder))
    assert (folder / "journal.sqlite").read_bytes() == before

    ((shots,),) = query(folder, "SELECT sum((stop - start) * shots) FROM pieces")
    assert files.counts["count"].sum() == shots
    assert files.jobs.executions.sum() == qkm_json("status", folder)["usage"]["executions"]
    assert list(files.folder.glob("circuits/*.qasm"))
    assert files.counts.purpose.isna().any() == ("what some rows measured" in files.notes)
    assert files.counts.qubits.isna().any() == ("which circuit" in files.notes)


@pytest.mark.parametrize("name", ["run-2-finished", "run-3-file-finished"])
def test_the_margins_of_earlier_releases_say_what_they_measured(name, tmp_path):
    files = Files(export_run(stored(name, tmp_path)))
    result = files.settings["fits"][0]["result"]
    assert files.ledger() == result["ledger"]
    by_iteration = files.counts.groupby("iteration")["count"].sum()
    for iteration in result["iterations"]:
        assert by_iteration.get(iteration["iteration"], 0) == iteration["ledger"]["total"]
    assert "no angles" in files.notes

    records, centroids = files.points("fits", 1)
    errors = []
    for _, lines in files.counts[files.counts.purpose == "margin"].groupby(["request", "row"]):
        line = lines.iloc[0]
        features = [int(feature) for feature in line.features.split()]
        centres = centroids[line.request]
        x = records[int(line.record)][features]
        difference = (centres[int(line.centroid)] - centres[int(line.rival)])[features]
        cosine = x @ difference / (x @ x * (difference @ difference)) ** 0.5
        score = lines.weight @ lines["count"] / lines["count"].sum()
        errors.append(abs(2 * score - 1 - line.sign * cosine))
    assert sum(errors) / len(errors) < 0.12


def test_an_earlier_export_is_replaced_and_other_files_stay(tmp_path):
    out = tmp_path / "out"
    export_run(stored("run-2-finished", tmp_path), out)
    (out / "circuits/mine.txt").write_text("mine")
    files = Files(export_run(stored("engine-2", tmp_path), out))
    present = {path.relative_to(out).as_posix() for path in out.rglob("*") if path.is_file()}
    assert present == {*files.settings["files"], "circuits/mine.txt"}
    assert not (out / "fits").exists()


@pytest.mark.parametrize("name", ["counts.csv", "settings.json"])
def test_a_users_own_file_is_never_overwritten(tmp_path, name):
    out = tmp_path / "out"
    out.mkdir()
    (out / name).write_text("[1]")
    assert (
        "never overwritten"
        in qkm("export", stored("engine-2", tmp_path), "--out", out, code=2).output
    )
    assert [path.name for path in out.iterdir()] == [name]
    assert (out / name).read_text() == "[1]"


def test_bad_folders_are_refused_with_their_cause(tmp_path):
    run = stored("engine-2", tmp_path)
    with pytest.raises(ValueError, match="holds no run"):
        export_run(tmp_path)
    with pytest.raises(ValueError, match="holds a study"):
        export_run(FORMATS / "study-3", tmp_path / "out")
    with pytest.raises(ValueError, match="is a file"):
        export_run(run, run / "journal.sqlite")
    query(run, "UPDATE pieces SET counts = substr(counts, 1, 100)")
    with pytest.raises(QkmError, match="counts of a job cannot be read"):
        export_run(run)


def test_the_page_describes_every_column(tmp_path):
    files = Files(export_run(stored("engine-2", tmp_path)))
    page = (files.folder / "README.html").read_text()
    assert [name for name in [*files.counts, *files.jobs] if f">{name}<" not in page] == []


def test_too_many_angles_are_left_out_with_a_note(tmp_path, monkeypatch):
    monkeypatch.setattr("qkm_runtime.engine.archive.MAX_STORED_ANGLES", 3)
    model = QKMeans(2, variant="1:1", run_dir=tmp_path, random_state=0).fit([[0], [1], [8], [9]])
    files = Files(export_run(tmp_path))
    assert files.ledger() == model.summary()["ledger"]
    assert "no angles" in files.notes
    assert not list(files.folder.glob("circuits/*.csv"))
