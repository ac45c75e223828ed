"""The fused blocks against Aer's density matrices, and the shots that are drawn from them."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import CPhaseGate, CRYGate, CUGate, MCPhaseGate, RXGate, RYGate
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)
from qiskit_ibm_runtime.fake_provider import FakeQuitoV2
from scipy.stats import binom, chisquare

from qkm_runtime import EngineOptions
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import template
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.devices.simulation import exact
from qkm_runtime.devices.simulation.device import binomial_quantile, draw_counts
from qkm_runtime.devices.simulation.exact import ExactSimulation
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import build_layout
from tests.support import sample

# Each gate's qubits and angles.
GATES = {"h": (1, 0), "s": (1, 0), "sx": (1, 0), "cx": (2, 0), "cz": (2, 0), "ccx": (3, 0)}
GATES |= {"rx": (1, 1), "ry": (1, 1), "rz": (1, 1), "p": (1, 1), "u": (1, 3)}
GATES |= {"rzz": (2, 1), "cry": (2, 1), "cp": (2, 1)}


def custom_model():
    model = NoiseModel(basis_gates=[*GATES])
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.05), ["rx", "u", "measure"])
    model.add_all_qubit_quantum_error(coherent_unitary_error(RXGate(0.2).to_matrix()), ["h", "rz"])
    lopsided = amplitude_damping_error(0.1).tensor(depolarizing_error(0.03, 1))
    model.add_all_qubit_quantum_error(lopsided, ["cx", "rzz", "cry"])
    model.add_readout_error(ReadoutError([[0.9, 0.1], [0.3, 0.7]]), [0])
    return AerSimulator(noise_model=model)


DEVICES = {
    "ideal": lambda: simulated_device("aer", 1),
    "cz": lambda: simulated_device("fake_kingston", 1),
    "cz, rough": lambda: simulated_device("fake_kingston", 1, noise="rough"),
    "ecr": lambda: simulated_device("fake_brisbane", 1),
    "custom model": lambda: simulated_device(custom_model(), 1),
    "custom model of a backend": lambda: simulated_device(
        AerSimulator.from_backend(FakeQuitoV2()), 1
    ),
}


@cache
def device_of(kind):
    return DEVICES[kind]()


def random_circuit(rng):
    width, angles = int(rng.integers(1, 5)), ParameterVector("t", 3)
    circuit = QuantumCircuit(width, width)
    for name in rng.choice([name for name in GATES if GATES[name][0] <= width], 8):
        a, b = angles[rng.integers(3)], angles[rng.integers(3)]
        values = [[a, 2 * a - b + 1, a * b, 0.3][i] for i in rng.integers(4, size=GATES[name][1])]
        getattr(circuit, name)(*values, *rng.permutation(width)[: GATES[name][0]].tolist())
    circuit.delay(int(rng.integers(1, 50)) * 160, 0)
    measured = rng.permutation(width)[: rng.integers(1, width + 1)].tolist()
    circuit.measure(measured, rng.permutation(width)[: len(measured)].tolist())
    return circuit


def pub_of(circuit, device, rng, n_rows):
    layout = build_layout(
        Canonical.from_circuit(circuit), device, device.calibration(), EngineOptions()
    )
    rows = rng.uniform(-4, 4, (n_rows, len(layout.columns)))
    tiles = np.sort(rng.choice(rng.integers(len(layout.tiles), size=2), n_rows))
    return Pub(layout.circuit, layout.circuit_key, layout.tiles, rows, tiles, 10, (1, 0), 0)


@pytest.mark.parametrize("kind", DEVICES)
@settings(max_examples=8)
@given(seed=st.integers(0, 9999))
def test_blocks_give_aers_probabilities(kind, seed):
    rng, device = np.random.default_rng(seed), device_of(kind)
    pub = pub_of(random_circuit(rng), device, rng, n_rows=4)
    simulation = ExactSimulation.for_pub(pub, device.noise)
    fused, aer = (simulation.probabilities(pub, np.arange(4), fused=f) for f in (True, False))
    np.testing.assert_allclose(fused, aer, atol=1e-9, rtol=0)


def test_blocks_are_built_only_for_enough_rows_of_a_narrow_circuit():
    def fuses(n_dims, *requests):
        device = simulated_device("fake_manila", 1.25)
        pub = pub_of(template(Shape("direct", n_dims)), device, np.random.default_rng(0), 1)
        simulation = ExactSimulation.for_pub(pub, device.noise)
        return [simulation.should_fuse(pub.tiles[0], rows) for rows in requests]

    assert fuses(8, 1, 1, 1000) == [False, False, True]
    assert fuses(16, 10**6) == [False]


@pytest.mark.parametrize("noise", ["calibrated", "rough"])
def test_counts_depend_on_neither_the_path_nor_the_packing(monkeypatch, noise):
    circuit = template(Shape("direct", 2, 1, 2))
    rows = np.random.default_rng(0).uniform(-3, 3, (40, circuit.num_parameters))
    fused = sample("fake_guadalupe", circuit, rows, noise=noise)
    monkeypatch.setattr(exact.ExactSimulation, "should_fuse", lambda *_: False)
    assert sample("fake_guadalupe", circuit, rows, noise=noise, max_job_executions=3000) == fused


@given(st.integers(0, 9999), st.sampled_from([0, 1, 2, 16, 1000, 10**7]))
def test_the_quick_quantile_is_scipys(seed, shots):
    u, p = np.random.default_rng(seed).random((2, 300))
    p[:5], p[5:100] = [0, 1, 0.5, 1e-12, 1 - 1e-12], p[5:100] ** 8
    expected = np.where(p == 0, 0, binom.ppf(u, shots, p))
    np.testing.assert_array_equal(binomial_quantile(u, np.full(300, shots), p), expected)


@pytest.mark.parametrize("n_outcomes", [2, 8, 64])
def test_drawn_counts_are_multinomial_and_belong_to_their_row(n_outcomes):
    probabilities = np.tile(np.random.default_rng(0).dirichlet(np.full(n_outcomes, 9)), (3000, 1))
    counts = draw_counts(probabilities, 50, (7, 0), np.arange(3000))
    assert (counts.sum(axis=1) == 50).all()
    assert chisquare(counts.sum(axis=0), 150_000 * probabilities[0]).pvalue > 1e-3
    assert counts.var(axis=0) == pytest.approx(
        50 * probabilities[0] * (1 - probabilities[0]), rel=0.2
    )
    some = np.array([2999, 5, 77])
    np.testing.assert_array_equal(draw_counts(probabilities[:3], 50, (7, 0), some), counts[some])


@pytest.mark.parametrize(
    "gate",
    [
        CPhaseGate(2.0),
        CRYGate(2.0),
        CUGate(1.0, 2.0, 0.5, 1.0),
        MCPhaseGate(Parameter("t"), 2),
        RYGate(Parameter("t")).control(2, annotated=False),
    ],
    ids=lambda gate: gate.name,
)
def test_a_controlled_gate_keeps_its_angle_in_a_circuit_too_wide_for_blocks(gate):
    circuit = QuantumCircuit(5)
    circuit.ry(1.3, circuit.qubits)
    circuit.append(gate, range(gate.num_qubits))
    circuit.h(circuit.qubits)
    values = [2.0] * circuit.num_parameters
    expected = Statevector(circuit.assign_parameters(values)).probabilities()
    circuit.measure_all()
    (counts,) = sample(AerSimulator(), circuit, [values], shots=100_000)
    shares = [counts.get(f"{outcome:05b}", 0) / 100_000 for outcome in range(32)]
    np.testing.assert_allclose(shares, expected, atol=0.01)
