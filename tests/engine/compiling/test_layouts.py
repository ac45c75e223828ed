"""Layouts: their tiles, their names and their caches."""

from itertools import combinations

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import random_unitary

from qkm_runtime import EngineOptions, QKMeans
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import template
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.devices.placement import operations
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import build_layout
from qkm_runtime.engine.compiling.store import DiskCache
from tests.support import python, rotations, sample, spelling, standardised

SECOND_PROCESS = """
import sys
from qkm_runtime import EngineOptions, QKMeans
from qkm_runtime.data import builtin_dataset
options = EngineOptions(cache_dir=sys.argv[1], on_event=lambda event: print(event["event"]))
model = QKMeans.paper(backend="fake_manila", max_iter=1, engine_options=options)
model.fit(builtin_dataset("iris").features)
"""


def transpilations(folder, backend="fake_manila", **options):
    events = []
    sample(backend, rotations(2), [0, 0], cache_dir=folder, on_event=events.append, **options)
    return [event["event"] for event in events].count("transpiled")


@pytest.mark.slow
def test_a_fit_transpiles_once_and_a_second_process_not_at_all(tmp_path):
    events = []
    options = EngineOptions(
        cache_dir=tmp_path, on_event=lambda event: events.append(event["event"])
    )
    model = QKMeans.paper(backend="fake_manila", tol=0, random_state=0, engine_options=options)
    assert model.fit(standardised("aniso", 300)[0] @ [[1, 0, 0], [0, 1, 1]]).n_iter_ == 5
    assert events.count("transpiled") == 1
    later = python("-c", SECOND_PROCESS, tmp_path).stdout.split()
    assert "layout_reused" in later
    assert "transpiled" not in later


def test_the_cache_is_keyed_on_target_options_and_qiskits_version(tmp_path, monkeypatch):
    assert transpilations(tmp_path) == 1
    assert transpilations(tmp_path) == 0
    assert transpilations(tmp_path, "fake_quito") == 1
    assert transpilations(tmp_path, tiling=False) == 1
    monkeypatch.setattr("qiskit.__version__", "99")
    assert transpilations(tmp_path) == 1


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + b"\xff"])
def test_a_damaged_entry_is_rebuilt(tmp_path, damage):
    transpilations(tmp_path)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert transpilations(tmp_path) == 1
    assert transpilations(tmp_path) == 0


def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path):
    (tmp_path / "file").touch()
    assert transpilations(tmp_path / "file") == 1


def test_the_cache_is_bounded_in_size_and_age(tmp_path):
    cache = DiskCache(tmp_path, max_bytes=1000)
    for key in range(20):
        cache.put(str(key), bytes(200))
    assert 0 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 1000
    key = next(tmp_path.iterdir()).stem
    assert cache.get(key, max_age=60) == bytes(200)
    assert cache.get(key, max_age=-1) is None


def test_identity_is_structure_and_not_names():
    def key(name="t", factor=1, qubit=0, unitary=0, bit=0):
        inner = QuantumCircuit(1)
        inner.append(UnitaryGate(random_unitary(2, seed=unitary)), [0])
        circuit = QuantumCircuit(2, 2)
        circuit.ry(factor * Parameter(name), qubit)
        circuit.append(inner.to_gate(), [1])
        circuit.measure([0, 1], [0, 1])
        with circuit.if_test((circuit.clbits[bit], 1)):
            circuit.x(0)
        return Canonical.from_circuit(circuit).key

    assert key() == key(name="other")
    assert len({key(), key(factor=2), key(qubit=1), key(unitary=1), key(bit=1)}) == 5


@pytest.mark.parametrize("name", ["fake_kingston", "fake_torino", "fake_brisbane", "fake_cairo"])
@pytest.mark.parametrize("gap", [0, 1])
def test_tiles_are_apart_and_use_only_working_parts(name, gap):
    device = simulated_device(name, 1.0)
    calibration, target = device.calibration(), device.calibration().target
    circuit = Canonical.from_circuit(template(Shape("direct", 4)))
    layout = build_layout(circuit, device, calibration, EngineOptions(tile_gap=gap))
    assert len(layout.tiles) >= target.num_qubits // 14
    for tile in layout.tiles:
        for operation, qubits in operations(layout.circuit):
            assert (target[operation.name][tuple(tile[q] for q in qubits)].error or 0) < 0.2
    for first, second in combinations(map(set, layout.tiles), 2):
        assert not first & second
        if gap:
            joining = [c for c in calibration.couplers if first & set(c) and second & set(c)]
            assert joining == []


@pytest.mark.parametrize(("tiling", "minimum", "maximum"), [("auto", 1, 8), (False, 64, 64)])
def test_tiling_runs_rows_side_by_side_and_returns_them_in_order(tiling, minimum, maximum):
    events, numbers = [], [n % 8 for n in range(64)]
    found = sample(
        "fake_kingston", rotations(3), spelling(numbers, 3), tiling=tiling, on_event=events.append
    )
    assert [int(max(counts, key=counts.get), 2) for counts in found] == numbers
    assert minimum <= events[-1]["executions"] / 1024 <= maximum
