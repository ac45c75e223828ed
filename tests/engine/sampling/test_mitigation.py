"""Correcting counts for readout errors and lost contrast."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    depolarizing_error,
    pauli_error,
)
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qkm_runtime import QkmWarning, Sampler
from qkm_runtime.engine.sampling.mitigation import nearest_distribution
from tests.support import rotations

ANGLES = np.linspace(0, np.pi, 7)


def uneven_device(gate_error=0.25):
    """Return a device on which each qubit is misread in its own way."""
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(gate_error, 2), "cx")
    for qubit in range(16):
        up = 0.02 * (qubit % 3)
        down = 0.04 + 0.03 * (qubit % 4)
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return AerSimulator.from_backend(FakeGuadalupeV2(), noise_model=model)


def pair():
    """Return a circuit that reads 100 with the probability cos²(t/2), and otherwise 001."""
    circuit = QuantumCircuit(2, 3)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    circuit.x(0)
    circuit.measure([0, 1], [2, 0])
    return circuit


def share_of_100(data):
    return np.mean(data.c.array[..., 0] == 4, axis=-1)


def test_counts_are_corrected_in_one_job_as_planned_and_resume_for_nothing(tmp_path):
    def run(budget):
        with Sampler(device, run_dir=tmp_path, seed=0, max_qpu_seconds=budget, mitigate=True) as s:
            return s.run(pubs).result(), s

    device = uneven_device()
    pubs = [(pair(), ANGLES[:, None], 20_000), (pair(), [1.0], 40_000)]
    (swept, spread), sampler = run(None)
    exact = np.cos(ANGLES / 2) ** 2
    assert share_of_100(swept.data) == pytest.approx(exact, abs=0.04)
    assert share_of_100(spread.data) == pytest.approx(np.cos(0.5) ** 2, abs=0.04)
    assert share_of_100(swept.metadata["raw"])[0] < 0.8
    assert swept.metadata["mitigated"]
    assert len(spread.metadata["physical_qubits"][0]) > 1
    assert spread.metadata["physical_qubits"][0][0][1] is None
    plan = sampler.plan(pubs)
    assert sampler.usage["jobs"] == 1
    assert sampler.usage["executions"] == plan["executions"]
    (resumed, _), _ = run(0)
    assert resumed.data.c == swept.data.c


def test_calls_that_wait_together_share_their_reference_rows_after_a_resume_too(tmp_path):
    def run(calls, budget=None):
        with Sampler(device, run_dir=tmp_path, max_qpu_seconds=budget, mitigate=True) as sampler:
            jobs = [sampler.run([(pair(), [angle])], shots=256) for angle in calls]
        return [job.result()[0].data.c for job in jobs]

    device = uneven_device()
    assert run(ANGLES)[3:] == run(ANGLES[3:], budget=0)


def test_noise_on_other_qubits_does_not_move_a_clean_one():
    model = NoiseModel()
    circuit = QuantumCircuit(3)
    model.add_all_qubit_quantum_error(depolarizing_error(0.4, 2), "cx")
    circuit.ry(1.0, 0)
    circuit.cx(1, 2)
    circuit.measure_all()
    with Sampler(AerSimulator(noise_model=model), seed=0, mitigate=True) as sampler:
        bits = sampler.run([circuit], shots=20_000).result()[0].data.meas
    assert bits.slice_bits(0).array.mean() == pytest.approx(np.sin(0.5) ** 2, abs=0.015)
    assert np.mean(bits.slice_bits([1, 2]).array == 0) > 0.95


def test_what_cannot_be_corrected_is_said():
    dynamic = rotations(1)
    even = QuantumCircuit(1)
    dynamic.reset(0)
    even.sx(0)
    even.measure_all()
    with Sampler(uneven_device(gate_error=1), seed=0, mitigate=True) as sampler:
        with pytest.warns(QkmWarning, match="not corrected for a circuit that resets"):
            (result,) = sampler.run([(dynamic, [1.0])], shots=64).result()
        with pytest.warns(QkmWarning, match="readout alone"):
            sampler.run([even]).result()
        with pytest.warns(QkmWarning, match="too little signal"):
            sampler.run([(pair(), [1.0])]).result()
    assert not result.metadata["mitigated"]
    assert result.data.meas == result.metadata["raw"].meas


def flips(probability, pauli="X"):
    return pauli_error([(pauli, probability), ("I" * len(pauli), 1 - probability)])


def with_error_after(gate, error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(error, gate)
    return AerSimulator(noise_model=model)


def controlled_flip():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize(
    ("gate", "error", "pub"),
    [
        ("x", flips(0.3), (rotations(1), [1.2])),
        ("x", amplitude_damping_error(0.2), (rotations(3), [1.2, 0.4, 2.0])),
        ("ry", amplitude_damping_error(0.3), (rotations(1), ANGLES[:, None])),
        ("cx", flips(0.3, "XI"), (controlled_flip(), [0.9])),
    ],
    ids=["flips after x", "decay after x", "decay after ry", "one noisy qubit of two"],
)
def test_a_correction_that_makes_counts_worse_is_reported_on_a_resume_too(
    tmp_path, gate, error, pub
):
    device = with_error_after(gate, error)
    for budget in (None, 0):
        sampler = Sampler(device, run_dir=tmp_path, seed=0, max_qpu_seconds=budget, mitigate=True)
        with sampler, pytest.warns(QkmWarning, match="worse than the raw"):
            sampler.run([pub], shots=4000).result()


@pytest.mark.filterwarnings("error::qkm_runtime.QkmWarning")
@pytest.mark.parametrize("shots", [100, 4000])
def test_a_correction_that_helps_or_changes_little_gives_no_warning(shots):
    for device in (uneven_device(), "fake_guadalupe"):
        with Sampler(device, seed=0, mitigate=True) as sampler:
            (result,) = sampler.run([(pair(), ANGLES[:, None])], shots=shots).result()
        assert result.metadata["mitigated"]


def test_the_nearest_distribution_takes_the_same_from_each_share():
    rows = np.array([[0.8, 0.4, -0.2], [0.5, 0.3, 0.2], [1.5, 0.1, -0.6]])
    assert nearest_distribution(rows) == pytest.approx(
        np.array([[0.7, 0.3, 0], rows[1], [1, 0, 0]])
    )
