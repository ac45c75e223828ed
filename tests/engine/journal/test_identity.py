"""A run keeps to the noise that it began with, and says when it reuses its journal."""

import logging

import numpy as np
import pytest
from qiskit.circuit.library import HGate, RXGate, XGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    coherent_unitary_error,
)
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qkm_runtime import QKMeans, QkmError, Sampler
from tests.engine.small_circuits import FLIP, measured, noisy, ones, shares
from tests.support import standardised


def edited_manila(error):
    backend = FakeManilaV2()
    if error:
        for properties in backend.target["measure"].values():
            properties.error = error
    return backend


def many_coherent_errors(angle):
    model = NoiseModel()
    for qubit in range(65):
        model.add_quantum_error(coherent_unitary_error(RXGate(angle).to_matrix()), "sx", [qubit])
    return AerSimulator(noise_model=model)


@pytest.mark.parametrize(
    ("backend", "first", "second"),
    [(edited_manila, None, 0.3), (edited_manila, 0.01, 0.3), (many_coherent_errors, 0.1, 0.2)],
)
def test_a_folder_refuses_other_noise_and_takes_the_same(tmp_path, backend, first, second):
    def run(figure, budget=None):
        with Sampler(backend(figure), run_dir=tmp_path, max_qpu_seconds=budget) as sampler:
            return ones(sampler, measured(XGate()))

    assert run(first) == run(first, budget=0)
    with pytest.raises(QkmError, match="different noise model"):
        run(second)


def test_noise_that_is_edited_under_an_open_sampler_is_refused():
    simulator = noisy(FLIP, "id")
    with Sampler(simulator) as sampler:
        job = sampler.run([measured(XGate())])
        simulator.options.noise_model.add_all_qubit_quantum_error(FLIP, "measure")
        with pytest.raises(QkmError, match="has changed"):
            sampler.run([measured(XGate())])
    assert shares(job.result()[0])[1] == 1


def test_edits_to_lifetimes_and_to_a_named_backends_object_are_refused():
    backend, named = FakeManilaV2(), Sampler("aer")
    named.backend().set_options(noise_model=noisy(FLIP, "x").options.noise_model)
    with pytest.raises(QkmError, match="changed backend to a new Sampler"):
        named.run([measured(XGate())])
    with Sampler(backend) as sampler:
        qubits = backend.target.qubit_properties
        qubits[0].t1 = qubits[0].t2 = 1e-5
        backend.target.qubit_properties = qubits
        with pytest.raises(QkmError, match="has changed"):
            sampler.run([measured(XGate())])


def test_a_finished_fit_or_script_says_that_it_comes_from_the_journal(tmp_path, caplog):
    def notices(action):
        caplog.clear()
        action()
        return sum("from the journal" in record.getMessage() for record in caplog.records)

    def fit(seed):
        model = QKMeans(2, random_state=np.random.RandomState(seed), run_dir=tmp_path / "fit")
        model.fit(standardised("blobs3")[0])

    def script():
        with Sampler(run_dir=tmp_path / "script") as sampler:
            return [ones(sampler, measured(HGate())) for _ in "12"]

    caplog.set_level(logging.WARNING)
    assert notices(lambda: fit(0)) == 0
    assert notices(lambda: fit(1)) == 1
    assert notices(script) == 0
    assert notices(script) == 1
