from qiskit import qpy

from qkm_runtime import QKMeans
from tests.support import qkm, standardised


def test_the_circuit_is_drawn_and_saved(tmp_path):
    assert "Rz(θ[3])" in qkm("circuit", "iris").stdout
    for name in ("c.qpy", "c.qasm", "c.png"):
        qkm("circuit", "iris", "--out", tmp_path / name)
    with (tmp_path / "c.qpy").open("rb") as file:
        assert qpy.load(file) == [QKMeans().circuit(standardised("iris")[0])]
    assert (tmp_path / "c.qasm").read_text().startswith("OPENQASM 3")
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert ".qasm" in qkm("circuit", "iris", "--out", tmp_path / "c.doc", code=2).stderr
