"""A circuit gets its own counts: never stale ones, and never another circuit's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.circuit.library import UnitaryGate, XGate
from qiskit.quantum_info import random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    RelaxationNoisePass,
    depolarizing_error,
)

from qkm_runtime import EngineOptions, QkmError, RunStoppedError, Sampler
from qkm_runtime.engine.compiling import canonical
from tests.engine.small_circuits import FLIP, measured, ones, plain_aer, shares


def kickback(phase):
    inner, circuit = QuantumCircuit(1, global_phase=phase), QuantumCircuit(2)
    inner.z(0)
    circuit.h(0)
    circuit.append(inner.to_gate().control(1, annotated=True), [0, 1])
    circuit.h(0)
    return circuit.measure_all(inplace=False)


@pytest.mark.parametrize("shared", ["cache", "folder", "call"])
def test_a_nested_phase_tells_two_circuits_apart(tmp_path, shared):
    def run(*phases):
        folder = tmp_path / "run" if shared == "folder" else None
        with Sampler(run_dir=folder, options=EngineOptions(cache_dir=tmp_path)) as sampler:
            results = sampler.run(list(map(kickback, phases)), shots=8).result()
        return [result.data.meas.get_counts() for result in results]

    found = run(0, np.pi) if shared == "call" else run(0) + run(np.pi)
    assert found == [{"00": 8}, {"01": 8}]


def test_circuits_keep_their_own_counts_and_resume_even_if_all_have_one_name(tmp_path, monkeypatch):
    def run(budget, *circuits):
        with Sampler(run_dir=tmp_path / "run", max_qpu_seconds=budget, options=options) as sampler:
            return [ones(sampler, circuit, 8) for circuit in circuits]

    monkeypatch.setattr(canonical, "circuit_name", lambda *_, **__: "0" * 32)
    options = EngineOptions(cache_dir=tmp_path)
    same, flip = (measured(UnitaryGate(m)) for m in (np.eye(2), np.eye(2)[::-1]))
    assert run(None, same) + run(None, flip) == [0, 1]
    assert run(0, same) + run(0, flip) == [0, 1]


@pytest.mark.parametrize("holder", ["gate", "sub-circuit", "branch"])
def test_another_machines_last_digits_of_a_matrix_are_not_paid_for_again(tmp_path, holder):
    def run(budget, turn):
        matrix = random_unitary(4, seed=0).data * np.exp(1j * turn * np.arange(4))
        part, circuit = QuantumCircuit(2), QuantumCircuit(2, 2)
        part.unitary(matrix, [0, 1])
        if holder == "branch":
            circuit.if_test((0, 0), part, [0, 1], [])
        else:
            circuit.compose(part, wrap=holder == "sub-circuit", inplace=True)
        circuit.measure([0, 1], [0, 1])
        with Sampler(run_dir=tmp_path, max_qpu_seconds=budget) as sampler:
            return sampler.run([circuit]).result()[0].data.c.get_counts()

    assert run(None, 0) == run(0, 1e-15)
    with pytest.raises(RunStoppedError, match="budget"):
        run(0, 1e-4)


CHANGES = (
    "gate",
    "angle",
    "phase",
    "modifier",
    "label",
    "unit",
    "noise",
    "noise label",
    "lifetime",
)


def random_case(seed, change=None):
    """A circuit and its noise. They differ from those of the same seed in `change` alone."""
    rng, circuit, inner = np.random.default_rng(seed), QuantumCircuit(2), QuantumCircuit(1)
    inner.ry(rng.uniform(0, 3), 0)
    inner.global_phase = 2.0 * (change == "phase")
    nested = (
        inner.to_gate().power(1 + (change == "modifier"), annotated=True).control(annotated=True)
    )
    steps = [
        lambda: (circuit.sx if change == "gate" else circuit.x)(1),
        lambda: circuit.rx(angle + (change == "angle"), 0),
        lambda: circuit.append(nested, [0, 1]),
        lambda: circuit.append(XGate(label="b" if change == "label" else "a"), [0]),
        lambda: circuit.delay(40, 1, unit="ns" if change == "unit" else "us"),
        lambda: circuit.cx(1, 0),
    ]
    angle = rng.uniform(0, 3)
    circuit.h([0, 1])
    for step in rng.permutation(steps):
        step()
    circuit.h(0)
    circuit.measure_all()
    model = NoiseModel(["x", "h", "rx", "rz", "sx", "cx", "delay"])
    model.add_all_qubit_quantum_error(FLIP, "b" if change == "noise label" else "a")
    model.add_all_qubit_quantum_error(depolarizing_error(0.3 * (change == "noise") + 1e-6, 2), "cx")
    lifetimes = [10e-6 if change == "lifetime" else 50e-6] * 2
    model._custom_noise_passes.append(RelaxationNoisePass(lifetimes, lifetimes, op_types=Delay))
    return circuit, model


@pytest.mark.parametrize("change", CHANGES)
@settings(max_examples=3)
@given(st.integers(0, 9999))
def test_one_change_gets_plain_aers_answer_or_a_refusal(tmp_path_factory, change, seed):
    def run(circuit, model):
        options = EngineOptions(cache_dir=folder / "cache")
        with Sampler(AerSimulator(noise_model=model), run_dir=folder, seed=0, options=options) as s:
            return shares(s.run([circuit], shots=20_000).result()[0], 2)

    folder, changed = tmp_path_factory.mktemp("run"), random_case(seed, change)
    run(*random_case(seed))
    if change in ("noise", "noise label", "lifetime"):
        with pytest.raises(QkmError, match="different noise model"):
            run(*changed)
    else:
        assert run(*changed) == pytest.approx(plain_aer(*changed), abs=0.025)
