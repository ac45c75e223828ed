from tests.support import qkm_json


def test_backends_are_listed_with_no_network():
    listed = {backend["name"]: backend["qubits"] for backend in qkm_json("backends")}
    assert listed["fake_quito"] == 5
    assert listed["fake_kingston"] == 156
    assert listed["aer"] == 26
