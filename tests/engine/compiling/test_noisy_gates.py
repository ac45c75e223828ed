"""Transpiling neither removes nor adds the gates that a noise model names."""

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate, RYGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    depolarizing_error,
)
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qkm_runtime import QkmError, Sampler
from tests.engine.small_circuits import FLIP, measured, noisy, ones


def test_a_circuit_in_a_noisy_backends_own_gates_keeps_them_all():
    idle, folded = QuantumCircuit(1), QuantumCircuit(2)
    idle.id(0)
    for _ in range(4):
        folded.cx(0, 1)
    idle.measure_all()
    folded.measure_all()
    assert ones(Sampler(noisy(FLIP, "id"), seed=0), idle) == pytest.approx(0.25, abs=0.03)
    for backend in (noisy(depolarizing_error(0.1, 2), "cx"), "fake_manila"):
        assert Sampler(backend).plan([folded])["circuits"][0]["two_qubit_gates"] == 4


@pytest.mark.parametrize("couplers", [None, [[0, 1], [1, 0]]])
def test_other_gates_are_not_written_with_a_noisy_h(couplers):
    simulator = AerSimulator(
        noise_model=noisy(FLIP, "h").options.noise_model, coupling_map=couplers
    )
    turned, mixed = measured(RYGate(0.01)), measured(HGate(), HGate(), RYGate(0.01))
    with Sampler(simulator, seed=0) as sampler:
        assert ones(sampler, turned) < 0.002
        assert ones(sampler, mixed) == pytest.approx(0.25, abs=0.03)


def test_a_label_keeps_its_noise_or_is_refused():
    simulator = noisy(FLIP, "marked")
    circuit = measured(HGate(), HGate(label="marked"))
    assert ones(Sampler(simulator, seed=0), circuit) == pytest.approx(0.25, abs=0.03)
    coupled = AerSimulator.from_backend(FakeManilaV2(), noise_model=simulator.options.noise_model)
    with pytest.raises(QkmError, match="label"):
        ones(Sampler(coupled), circuit)
