"""The faults that rough noise adds to a calibration."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SuperOp
from qiskit_aer import AerSimulator

from qkm_runtime import EngineOptions, QKMeans, QkmError, RunStoppedError
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.studies import run_study
from tests.devices.signal import signal_lost_by_tile
from tests.support import qkm_json, rotations, sample, standardised

RECORDS, _ = standardised("blobs3")
ROUGH = EngineOptions(noise="rough")


def test_a_circuit_loses_about_twice_the_signal_and_a_few_tiles_far_more():
    rough, calibrated = (signal_lost_by_tile("fake_kingston", n) for n in ("rough", "calibrated"))
    assert 1.5 < np.median(rough) / np.median(calibrated) < 3
    assert 1 <= np.sum(rough > 5 * calibrated) <= len(rough) / 4


def waiting(circuit, tile=(0, 1, 2)):
    rough = simulated_device("fake_manila", 1, noise="rough").noise.with_passes(circuit, tile)
    steps = rough.data[len(tile) :]
    return [(step.name, *(rough.find_bit(q).index for q in step.qubits)) for step in steps], steps


def test_a_qubit_relaxes_and_feels_its_neighbour_while_others_work():
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1)
    circuit.cx(1, 2)
    names, steps = waiting(circuit)
    assert names == [("cx", 0, 1), ("cx", 1, 2), ("kraus", 0), ("unitary", 0, 1)]
    calibration = simulated_device("fake_manila", 1).calibration()
    seconds, t1 = calibration.duration("cx", (1, 2)), calibration.target.qubit_properties[0].t1
    decayed = SuperOp(steps[2].operation).data[0, 3]
    assert decayed == pytest.approx(1 - np.exp(-seconds / t1), rel=0.01)
    assert 45e3 < np.angle(steps[3].operation.params[0][3, 3]) / (2 * np.pi * seconds) < 75e3


def test_a_gates_matrix_is_the_error_that_shot_by_shot_runs_get():
    noise = simulated_device("fake_manila", 1, noise="rough").noise
    for gate in (("sx", (1,)), ("cx", (2, 1))):
        np.testing.assert_allclose(
            noise.channel(*gate), SuperOp(noise.error(*gate)).data, atol=1e-7
        )


def test_a_dynamic_circuit_is_rougher_too():
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    (rough,), (usual,) = (
        sample("fake_kingston", circuit, shots=4000, noise=n) for n in ("rough", "calibrated")
    )
    assert 3000 < rough["11"] < usual["11"]


def test_readout_is_lopsided_and_drifts_with_the_request():
    def misread(seed):
        options = {"shots": 10**7, "seed": seed, "noise": "rough", "tiling": False}
        zero, one = sample("fake_manila", rotations(1), [[0], [np.pi]], **options)
        return zero["1"], one["0"]

    up, down = np.transpose([misread(seed) for seed in range(6)])
    assert (down > 1.5 * up).all()
    assert down.max() > 1.1 * down.min()
    assert misread(0) == (up[0], down[0])


def test_the_layout_does_not_see_it_and_a_resume_repeats_it(tmp_path):
    model = QKMeans(2, backend="fake_guadalupe", random_state=0)
    calibrated = model.fit(RECORDS).summary()
    rough = model.set_params(engine_options=ROUGH).fit(RECORDS).summary()
    assert rough["circuit"] == calibrated["circuit"]
    assert rough["iterations"][0]["contrast"] < calibrated["iterations"][0]["contrast"]

    enough_for_one = rough["iterations"][0]["usage"]["qpu_seconds"] - 0.01
    with pytest.raises(RunStoppedError):
        model.set_params(run_dir=tmp_path, max_qpu_seconds=enough_for_one).fit(RECORDS)
    assert (
        model.set_params(max_qpu_seconds=None).fit(RECORDS).summary() | {"run_dir": None} == rough
    )
    with pytest.raises(QkmError, match="noise='rough', not 'calibrated'"):
        model.set_params(engine_options=None).fit(RECORDS)


@pytest.mark.parametrize("backend", ["aer", "ibm_kingston", AerSimulator()])
def test_only_a_fake_backend_can_be_made_rough(backend):
    with pytest.raises(ValueError, match="fake backend"):
        QKMeans(2, backend=backend, engine_options=ROUGH).fit(RECORDS)


def test_the_flag_and_the_study_key(tmp_path):
    study = {"data": "blobs3", "backend": "fake_manila", "seeds": 1, "baselines": []}
    rows = run_study(study | {"noise": ["calibrated", "rough"]}, tmp_path, workers=1)
    assert [(row["noise"], row["status"]) for row in rows] == [
        ("calibrated", "done"),
        ("rough", "done"),
    ]
    command = ("fit", "blobs3", "--backend", "fake_manila", "--seed", 0, "--noise")
    usual, rough = (qkm_json(*command, n)["iterations"][0] for n in ("calibrated", "rough"))
    assert rough["contrast"] < usual["contrast"]
