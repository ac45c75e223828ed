import pytest

from tests.support import qkm


def test_the_hardware_demo(tmp_path):
    lines = [line.split() for line in qkm("hw-demo", "--out", tmp_path).stdout.splitlines()]
    results = {tuple(line[:3]): line for line in reversed(lines)}
    assert results["1:k", "multiplexed", "fake_quito"][-1] == "16/16"
    assert results["1:1", "defaults", "fake_quito"][-1] == "16/16"
    assert results["1:2", "defaults", "fake_quito"][-1] == "16/16"
    gates = [int(results["1:k", form, "fake_quito"][3]) for form in ("multiplexed", "literal")]
    assert 10 * gates[0] < gates[1]
    assert (tmp_path / "clusters.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_hardware_demo_on_a_device_asks_first_and_is_paid_for_once(ibm, tmp_path):
    demo = ("hw-demo", "--backend", "ibm_quito", "--out", tmp_path)
    assert "At most" in qkm(*demo, stdin="n\n", code=1).stderr
    assert not ibm.jobs
    first = qkm(*demo, stdin="y\n").stdout
    assert first.count("16/16") == 12
    # 1:2 has a job of its own, for its short delay.
    assert len(ibm.jobs) == 3
    assert len(ibm.sessions) == 1
    assert qkm(*demo).stdout == first
    assert len(ibm.jobs) == 3


def test_a_study_in_which_every_run_fails_says_why_once(tmp_path):
    (tmp_path / "study.toml").write_text('data = "blobs3"\nk = 99\nseeds = 2')
    result = qkm("study", tmp_path / "study.toml", "--workers", 1, code=1)
    assert result.stderr.count("6 run(s) failed: n_clusters=99") == 1


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ('shots = ["auto", 128]', ["1:1, shots=auto", "1:1, shots=128"]),
        ('shots = 128\nvariant = ["1:2", "1:1"]', ["blobs3: 1:2", "blobs3: 1:1", "Nearest"]),
    ],
)
def test_a_study_names_the_variants_that_ran(tmp_path, keys, names):
    (tmp_path / "study.toml").write_text(f'data = "blobs3"\nseeds = 1\nmax_iter = 1\n{keys}')
    printed = qkm("study", tmp_path / "study.toml", "--workers", 1).stdout
    for name in names:
        assert name in printed
