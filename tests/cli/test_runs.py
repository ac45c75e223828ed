from tests.support import qkm, qkm_json


def test_one_broken_run_hides_no_other(birds, tmp_path):
    assert "no runs" in qkm("runs").stdout
    qkm("fit", "birds.csv", "-k", 4, "--run-dir", "good")
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad/journal.sqlite").write_text("not a database" * 20)
    states = {run["name"]: run["state"] for run in qkm_json("runs", ".")}
    assert states == {"good": "finished", "bad": "unreadable"}
