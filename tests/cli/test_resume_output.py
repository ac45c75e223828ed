"""`qkm resume` writes the output file only while it is still due."""

from tests.support import qkm


def test_resume_writes_the_file_that_an_interrupt_after_the_last_job_did_not(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    out = tmp_path / "labels.csv"
    with monkeypatch.context() as patch:
        patch.setattr("qkm_runtime.cli.fitting.write_labelled", interrupt)
        qkm("fit", "blobs3", "--run-dir", tmp_path / "run", "--out", out, code=130)
    qkm("resume", tmp_path / "run")
    assert "cluster" in out.read_text()
    out.write_text("edited since")
    qkm("resume", tmp_path / "run")
    assert out.read_text() == "edited since"
