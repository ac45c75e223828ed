"""Calibrated and custom noise, against Aer's own."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeQuitoV2
from scipy.stats import chi2_contingency

from qkm_runtime import QkmError
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import template
from qkm_runtime.devices.backends import fake_backends, simulated_device
from qkm_runtime.devices.placement import widened
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.devices.simulation.noise import ModelNoise
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import build_layout
from qkm_runtime.engine.options import EngineOptions
from tests.support import rotations, sample, spelling

SHOTS = 40_000


def with_reset():
    circuit = QuantumCircuit(3, 3)
    circuit.x([0, 1])
    circuit.reset(0)
    circuit.cx(1, 2)
    circuit.measure([2, 0, 1], [0, 1, 2])
    return circuit


def with_delay():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.delay(160_000, 1)
    circuit.measure_all()
    return circuit


def p_value(ours, theirs):
    table = np.array([ours, theirs])
    return chi2_contingency(table[:, table.sum(axis=0) > 0]).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True], ids=["fake", "own-simulator"])
@pytest.mark.parametrize(
    "circuit", [template(Shape("ffqram", 2, 1, 2)), with_reset(), with_delay()]
)
def test_cut_down_noise_agrees_with_aers_full_model(circuit, own):
    full = AerSimulator.from_backend(FakeQuitoV2())
    device = simulated_device(full if own else "fake_quito", 1.0)
    layout = build_layout(
        Canonical.from_circuit(circuit), device, device.calibration(), EngineOptions()
    )
    row = np.random.default_rng(0).uniform(-1, 1, (1, len(layout.columns)))
    pub = Pub(layout.circuit, layout.circuit_key, layout.tiles, row, np.array([0]), SHOTS, (1,), 0)
    (counts,) = device.result(device.submit([pub], "job", None), [])
    size = 2**circuit.num_clbits
    ours = np.bincount(counts.values(), counts.counts, size)

    def aer(**options):
        wide = widened(layout.circuit, layout.tiles[0], 5).assign_parameters(row[0])
        seen = full.run(wide, shots=SHOTS, seed_simulator=2, **options).result().data()["counts"]
        return [seen.get(hex(value), 0) for value in range(size)]

    assert p_value(ours, aer()) > 1e-3
    no_readout = NoiseModel.from_backend(FakeQuitoV2(), readout_error=False)
    assert p_value(ours, aer(noise_model=no_readout)) < 1e-6


@pytest.mark.parametrize("name", ["fake_quito", "fake_brisbane", "fake_kingston"])
@pytest.mark.parametrize("scale", [0.5, 1.0, 300.0])
def test_a_gates_matrix_is_aers_own_channel(name, scale):
    device = simulated_device(name, scale)
    places = sorted(device.calibration().errors)
    compared = 0
    for gate, qubits in places[:: len(places) // 12]:
        error, channel = device.noise.error(gate, qubits), device.noise.channel(gate, qubits)
        assert (error is None) == (channel is None)
        if error is not None:
            np.testing.assert_allclose(channel, SuperOp(error).data, atol=1e-7)
            compared += 1
    assert compared >= 5


@pytest.mark.parametrize("source", ["readout", "gate", "relaxation"])
def test_one_source_is_aers_model_with_the_others_off(source):
    model = NoiseModel.from_backend(
        FakeQuitoV2(),
        readout_error=source == "readout",
        gate_error=source == "gate",
        thermal_relaxation=source == "relaxation",
    )
    aers = ModelNoise(model, 5)
    ours = simulated_device("fake_quito", 1, noise=source).noise
    for gate, qubits in [("sx", (0,)), ("rz", (1,)), ("cx", (3, 4)), ("reset", (2,))]:
        identity = SuperOp(np.eye(4 ** len(qubits)))
        expected = SuperOp(aers.error(gate, qubits) or identity).data
        channel = ours.channel(gate, qubits)
        np.testing.assert_allclose(identity if channel is None else channel, expected, atol=1e-9)
        error = SuperOp(ours.error(gate, qubits) or identity).data
        np.testing.assert_allclose(error, expected, atol=1e-9)
    assert ours.readout(0, 0) == pytest.approx(aers.readout(0, 0))


@pytest.mark.parametrize("source", ["readout", "gate", "relaxation"])
def test_noise_scale_multiplies_one_source(source):
    def wrong(scale):
        options = {"shots": 10**6, "noise": source, "noise_scale": scale}
        (counts,) = sample("fake_manila", rotations(1), [[np.pi]], **options)
        return counts["0"]

    assert wrong(12) == pytest.approx(3 * wrong(4), rel=0.15)


@pytest.mark.parametrize(("source", "decays"), [("gate", False), ("relaxation", True)])
def test_only_relaxation_acts_during_a_delay(source, decays):
    (counts,) = sample("fake_quito", with_delay(), shots=2000, noise=source)
    assert (counts["11"] < 1800) == decays


def test_a_users_noise_model_is_honoured():
    model = NoiseModel(basis_gates=["x", "cx", "rz", "sx"])
    model.add_all_qubit_quantum_error(pauli_error([("X", 1.0)]), "x")
    model.add_readout_error(ReadoutError([[0.7, 0.3], [0, 1]]), [1])
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.measure_all()
    (counts,) = sample(AerSimulator(noise_model=model), circuit, shots=10_000)
    assert set(counts) == {"00", "10"}
    assert counts["10"] == pytest.approx(3000, abs=200)


def test_noise_scale_multiplies_the_errors():
    def wrong(scale):
        (counts,) = sample("fake_manila", rotations(1), [[np.pi]], shots=10**6, noise_scale=scale)
        return counts.get("0", 0)

    assert wrong(0) == 0
    assert wrong(3) == pytest.approx(3 * wrong(1), rel=0.05)


def test_noise_scale_is_refused_for_a_users_model():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    with pytest.raises(QkmError, match="your own noise"):
        sample(AerSimulator(noise_model=model), rotations(1), [[0]], noise_scale=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Properties of fake_nighthawk")
@pytest.mark.parametrize("name", sorted(fake_backends()))
def test_every_fake_backend_runs_by_name(name):
    zero, one = sample(name, rotations(1), spelling([0, 1], 1), shots=200, tiling=False)
    assert zero["0"] > 150
    assert one["1"] > 150


def test_a_parameter_may_enter_through_any_expression():
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(2)
    circuit.ry(a * b, 0)
    circuit.ry(2 * a - b + np.pi, 1)
    circuit.measure_all()
    root = np.sqrt(np.pi / 2)
    assert sample("aer", circuit, [[root, 2 * root], [0, np.pi]], shots=9) == [{"11": 9}, {"00": 9}]
