"""Other people's circuits get their own counts: never stale ones, and never another circuit's."""

import logging
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import HGate, RXGate, RYGate, UnitaryGate, XGate
from qiskit.quantum_info import random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    RelaxationNoisePass,
    coherent_unitary_error,
    depolarizing_error,
    pauli_error,
)
from qiskit_algorithms import AmplitudeEstimation, EstimationProblem
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2

from qkm_runtime import EngineOptions, QKMeans, QkmError, RunStoppedError, Sampler
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.engine.compiling import canonical
from qkm_runtime.engine.compiling.lifting import lift, lifting_pays
from tests.support import python, qkm, query, rotations, standardised

FLIP = pauli_error([("X", 0.25), ("I", 0.75)])


def shares(result, n_bits=1):
    values = result.data.meas.array.ravel()
    return np.bincount(values, minlength=2**n_bits) / len(values)


def ones(sampler, pub, shots=4000):
    return shares(sampler.run([pub], shots=shots).result()[0])[1]


def noisy(error, *names):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(error, names)
    return AerSimulator(noise_model=model)


def measured(*gates):
    circuit = QuantumCircuit(max(gate.num_qubits for gate in gates))
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits))
    return circuit.measure_all(inplace=False)


def test_run_takes_values_circuits_matrices_and_metadata_before_it_returns():
    values, matrix, edited = np.zeros(1), np.eye(2, dtype=complex), QuantumCircuit(1, 1)
    edited.metadata = {"step": 0}
    with Sampler(seed=0) as sampler:
        turned, flipped = [], []
        for step in range(3):
            turned.append(sampler.run([(rotations(1), values)]))
            values += np.pi / 2
            edited.measure(0, 0)
            flipped.append(sampler.run([edited], shots=1))
            edited.x(0)
            edited.metadata["step"] = step + 1
        unitary = sampler.run([measured(UnitaryGate(matrix))])
        matrix[:] = matrix[::-1].copy()
    assert [shares(job.result()[0])[1] for job in turned] == pytest.approx([0, 0.5, 1], abs=0.06)
    assert [job.result()[0].data.c.get_bitstrings() for job in flipped] == [["0"], ["1"], ["0"]]
    assert flipped[1].result()[0].metadata["circuit_metadata"] == {"step": 1}
    assert shares(unitary.result()[0])[1] == 0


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
    assert run(None, same) + run(None, flip) == run(0, same) + run(0, flip) == [0, 1]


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


@pytest.mark.parametrize(("variant", "slope"), [("1:2", 0), ("1:2", 1), ("1:1", 0)])
def test_ties_that_are_predicted_one_at_a_time_fall_both_ways(variant, slope):
    model = QKMeans(2, variant=variant, random_state=0).fit([[-1, -slope], [1, slope]] * 2)
    labels = [model.predict([[-slope * y, y]])[0] for y in np.linspace(1, 2, 30)]
    assert 7 <= sum(labels) <= 23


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
    assert [notices(lambda: fit(0)), notices(lambda: fit(1))] == [0, 1]
    assert [notices(script), notices(script)] == [0, 1]


def amplitude_estimation(n_qubits):
    prepare = QuantumCircuit(1)
    prepare.ry(0.9, 0)
    problem = EstimationProblem(prepare, objective_qubits=[0])
    return AmplitudeEstimation(n_qubits).construct_circuit(problem, measurement=True)


def controlled_turns(first=0.3):
    circuit = QuantumCircuit(2)
    for n in range(14):
        circuit.cu(first + n, 0.2 * n, 0.5, 0.1 * n, 0, 1)
        circuit.h([0, 1])
    return circuit.measure_all(inplace=False)


def test_fixed_angles_neither_hang_nor_add_two_qubit_gates():
    circuits = [controlled_turns(), amplitude_estimation(2), amplitude_estimation(3)]
    backend, planned = FakeKingston(), Sampler("fake_kingston").plan(circuits)["circuits"]
    for circuit, figures in zip(circuits, planned, strict=True):
        theirs = transpile(circuit, backend, seed_transpiler=0).count_ops()["cz"]
        assert figures["two_qubit_gates"] <= theirs


def test_no_number_of_circuits_makes_many_more_gates_pay():
    (part,), device = lift(controlled_turns(), np.zeros((1, 0))), simulated_device("fake_manila", 1)
    variants = [(part.fixed, part.angles[0])]
    assert not lifting_pays(part.template, variants, 10_000, device, device.calibration())


@pytest.mark.parametrize("backend", ["aer", noisy(depolarizing_error(1e-9, 2), "cx")], ids=str)
def test_free_angles_in_controlled_gates_do_not_hang(backend):
    angle = Parameter("t")
    ours = Sampler(backend, seed=0).run([(controlled_turns(angle), [1.0])], shots=4000).result()
    assert shares(ours[0], 2) == pytest.approx(plain_aer(controlled_turns(1.0), None), abs=0.04)


FORKING = """
import os, warnings
from qiskit import QuantumCircuit
from qkm_runtime import QkmError, Sampler
warnings.simplefilter("ignore", DeprecationWarning)
circuit = QuantumCircuit(2)
circuit.cx(0, 1)
circuit.measure_all()
sampler = Sampler("fake_manila")
sampler.run([circuit]).result()
if not os.fork():
    try:
        sampler.run([circuit]).result(timeout=60)
    except QkmError as error:
        print("forked" in str(error), flush=True)
    sampler.close()
    circuit.h(0)
    print(len(Sampler("fake_quito").run([circuit]).result(timeout=60)), flush=True)
    os._exit(0)
os.wait()
print(sampler.run([circuit], shots=5).result()[0].data.meas.num_shots)
"""


def test_a_used_sampler_refuses_in_a_forked_child_where_a_new_one_works():
    assert python("-c", FORKING).stdout.split() == ["True", "1", "5"]


def test_a_changed_script_pays_only_for_the_pubs_that_changed(tmp_path):
    def run(angles, budget=None):
        with Sampler("fake_manila", run_dir=tmp_path, max_qpu_seconds=budget) as sampler:
            results = sampler.run([(rotations(1), [a]) for a in angles], shots=16).result()
        return [r.data.meas.get_bitstrings() for r in results], sampler.usage["executions"]

    angles = np.linspace(0, 3, 200).tolist()
    with pytest.raises(QkmError, match="budget"):
        run([*angles, 7.0, 8.0, 9.0], budget=0)
    first, paid = run(angles)
    longer, more = run([5.0, *angles])
    assert (longer[1:], more - paid) == (first, 16)
    assert run(angles[::-7], budget=0)[0] == first[::-7]


def test_many_circuits_on_a_cold_cache_go_in_one_job(tmp_path, monkeypatch):
    def slow_machine(event):
        time.sleep(0.01 * (event["event"] == "transpiled"))

    circuits = [QuantumCircuit(1) for _ in range(12)]
    for n, circuit in enumerate(circuits):
        circuit.x(0)
        circuit.delay(1 + n, 0, unit="us")
        circuit.measure_all()
    # Transpiling them all takes longer than a job would wait for other callers.
    monkeypatch.setattr("qkm_runtime.engine.queue.dispatcher._LONGEST_LINGER_SECONDS", 0.05)
    options = EngineOptions(cache_dir=tmp_path, tiling=False, on_event=slow_machine)
    with Sampler("fake_manila", options=options) as sampler:
        sampler.run(circuits).result()
    assert sampler.usage["jobs"] == 1


@pytest.mark.parametrize("shots", [4096, 10_000])
def test_lone_rows_of_many_widths_share_a_job_when_they_are_spread(shots):
    pubs = [(rotations(width), np.ones(width)) for width in range(1, 6)]
    assert Sampler("fake_kingston").plan(pubs, shots=shots)["jobs"] == 1


def test_lone_calls_keep_to_the_best_tile_after_a_job_that_nobody_read(tmp_path):
    with Sampler("fake_guadalupe", run_dir=tmp_path) as sampler:
        unread = sampler.run([(rotations(1), [0])], shots=8)
        while not unread.done():
            time.sleep(0.01)
        for angle in range(1, 4):
            ones(sampler, (rotations(1), [angle]), 8)
    assert set(query(tmp_path, "SELECT tiles FROM pieces WHERE stop = 1")) == {(bytes(2),)}


def test_resume_writes_the_file_that_an_interrupt_after_the_last_job_did_not(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    out = tmp_path / "labels.csv"
    with monkeypatch.context() as patch:
        patch.setattr("qkm_runtime.cli.fitting.write_labelled", interrupt)
        qkm("fit", "blobs3", "--run-dir", tmp_path / "run", "--out", out, code=130)
    qkm("resume", tmp_path / "run")
    assert "cluster" in out.read_text()
    out.write_text("edited since")
    qkm("resume", tmp_path / "run")
    assert out.read_text() == "edited since"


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


def plain_aer(circuit, model):
    simulator = AerSimulator(noise_model=model)
    circuit = transpile(circuit, simulator, optimization_level=0)
    counts = simulator.run(circuit, shots=20_000, seed_simulator=0).result().get_counts()
    return [counts.get(f"{value:02b}", 0) / 20_000 for value in range(4)]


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
