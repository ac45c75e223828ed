"""Scripts as people have them: IBM's spellings, pass managers, loaded states, and copies."""

import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerOptions, Session
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2
from qiskit_ibm_runtime.options import SamplerOptions as OlderOptions
from qiskit_machine_learning.algorithms import QSVC
from qiskit_machine_learning.circuit.library import raw_feature_vector
from sklearn.base import clone

from qkm_runtime import EngineOptions, QKMeans, QkmError, QkmWarning, RunStoppedError, Sampler
from tests.engine.kernel import IRIS, SPECIES, classifier_on, swap_test
from tests.support import qkm_json, rotations, spelling

COIN = (rotations(1), [np.pi / 2])


def as_ibms_guides_do(backend, **settings):
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    bell.measure_all()
    placed = generate_preset_pass_manager(1, backend, initial_layout=[1, 0]).run(bell)
    sampler = Sampler(mode=backend, **settings)
    sampler.options.default_shots = 500
    sampler.options.dynamical_decoupling.enable = True
    job = sampler.run([placed])
    (result,) = job.result()
    counts = result.data.meas.get_counts()
    assert sum(counts.values()) == 500
    assert min(counts["00"], counts["11"]) > 180
    assert result.metadata["physical_qubits"] == [[[1, 0]]]
    assert (sampler.backend(), job.backend(), job.errored()) == (backend, backend, False)
    assert job.usage() == job.metrics()["usage"]["qpu_charge_time_seconds"] > 2
    return sampler, job


def test_a_script_from_ibms_guides_runs():
    sampler, job = as_ibms_guides_do(FakeManilaV2())
    others = [sampler.run([COIN], shots=shots) for shots in (100, 300)]
    sampler.close()
    assert sum(each.usage() for each in [job, *others]) == pytest.approx(
        sampler.usage["qpu_seconds"]
    )
    assert all(0 < each.usage() < 2.6 for each in others)


def test_options_come_in_every_form_and_a_simulators_seed_counts():
    def bits(options):
        return Sampler(options=options).run([COIN]).result()[0].data.meas.get_bitstrings()

    given = {"default_shots": 64, "simulator": {"seed_simulator": 1}}
    assert bits(given) == bits(SamplerOptions(**given)) != bits({"default_shots": 64})
    assert (len(bits(given)), len(bits({})), Sampler("fake_manila")._backend.num_qubits) == (
        64,
        1024,
        5,
    )
    for bad in ({"options": {"shots": 1}}, {"options": 3}, {"backend": "aer", "mode": "aer"}):
        with pytest.raises(QkmError):
            Sampler(**bad)
    with Session(FakeManilaV2()), pytest.warns(QkmWarning, match="mode=session"):
        Sampler()


def test_default_shots_win_over_an_options_object_and_leave_it_alone():
    given = SamplerOptions()
    found = [Sampler(options=given, default_shots=n).default_shots for n in (1024, 100, None)]
    assert (found, given.default_shots) == ([1024, 100, 4096], 4096)


def test_ibms_older_options_object_is_taken():
    given = OlderOptions(default_shots=7, twirling={"enable_gates": True})
    given.dynamical_decoupling.enable = True
    taken = Sampler(options=given).options
    assert taken.default_shots == 7
    assert (taken.twirling.enable_gates, taken.dynamical_decoupling.enable) == (True, True)


def test_a_simulators_own_seed_serves_a_run_that_has_none(tmp_path):
    def bits(own, **settings):
        with Sampler(AerSimulator(seed_simulator=own), **settings) as sampler:
            return sampler.run([COIN], shots=64).result()[0].data.meas

    assert bits(5) == bits(5) != bits(5, seed=6)
    assert bits(None, run_dir=tmp_path) == bits(5, run_dir=tmp_path, max_qpu_seconds=0)


def test_a_notebooks_cell_runs_again_on_its_folder_unless_the_old_sampler_is_held(tmp_path):
    jobs = []
    for budget in (None, 0):
        sampler = Sampler(run_dir=tmp_path, max_qpu_seconds=budget)
        jobs.append(sampler.run([COIN]))
        assert jobs[-1].result()[0].data.meas == jobs[0].result()[0].data.meas
    assert (jobs[0].usage() > 0, jobs[0].backend().name) == (True, "aer_simulator")
    with sampler, pytest.raises(QkmError, match=r"in this process.*close\(\)"):
        Sampler(run_dir=tmp_path).run([COIN])


def test_relocated_circuits_share_the_tiles_wherever_they_were_put():
    backend, events = FakeGuadalupeV2(), []
    circuit = rotations(2)
    circuit.data.insert(2, QuantumCircuit(2).cx(0, 1)[0].replace(qubits=circuit.qubits))
    placed = [transpile(circuit, backend, initial_layout=on) for on in ([0, 1], [14, 13])]
    pubs = [(each, spelling(np.arange(24) % 4, 2)) for each in placed]
    spent = []
    for relocate in (False, True):
        options = EngineOptions(on_event=events.append, noise_scale=0)
        with Sampler(backend, relocate=relocate, options=options) as sampler:
            results = sampler.run(pubs).result()
        for result in results:
            read = [result.data.meas.get_int_counts(row) for row in range(24)]
            assert read == [{n: 1024} for n in [0, 3, 2, 1] * 6]
        spent.append(sampler.usage["executions"] // 1024)
    tiles = {tuple(row[0]) for result in results for row in result.metadata["physical_qubits"]}
    assert spent == [48, 48 // len(tiles)]
    assert len(tiles) > 2
    assert tiles <= set(backend.coupling_map)
    assert len(sampler.plan(pubs)["circuits"]) == 1
    assert [event["event"] for event in events].count("could_relocate") == 1


def test_swap_tests_of_loaded_states_are_one_circuit():
    states = IRIS[::15] + 0.1
    circuits = list(map(swap_test, states[:5], states[5:]))
    (planned,) = Sampler("fake_guadalupe").plan(circuits)["circuits"]
    results = Sampler(seed=0).run(circuits, shots=4000).result()
    units = states / np.linalg.norm(states, axis=1, keepdims=True)
    expected = (1 - np.sum(units[:5] * units[5:], axis=1) ** 2) / 2
    assert [result.data.c.array.mean() for result in results] == pytest.approx(expected, abs=0.025)
    assert planned["rows"] == 5


def test_a_state_is_loaded_as_qiskit_does_on_qubits_that_are_in_use():
    circuit, (a, b, c) = QuantumCircuit(3), (random_statevector(n, seed=n) for n in (8, 4, 2))
    circuit.x(0)
    circuit.initialize(c, [0])
    circuit.prepare_state("+1", [1, 2])
    circuit.prepare_state(a)
    circuit.append(StatePreparation(b).inverse(), [2, 0])
    raw = raw_feature_vector(4).measure_all(inplace=False)
    pubs = [circuit.measure_all(inplace=False), (raw, [[0, 0, 3, 0], [0, 2, 0, 0]])]
    mixed, bound = Sampler(seed=0).run(pubs, shots=8000).result()
    shares = np.bincount(mixed.data.meas.array.ravel(), minlength=8) / 8000
    assert shares == pytest.approx(Statevector(circuit).probabilities(), abs=0.025)
    assert [bound.data.meas.get_int_counts(row) for row in (0, 1)] == [{2: 8000}, {1: 8000}]


def test_copies_share_one_budget_and_a_pickle_says_what_it_may_spend(tmp_path):
    with Sampler(run_dir=tmp_path, max_qpu_seconds=6, default_shots=8) as sampler:
        with copy.deepcopy(sampler) as twin:
            twin.options.default_shots = 4
            assert twin.run([COIN]).result()[0].data.meas.num_shots == 4
        assert sampler.run([COIN]).result()[0].data.meas.num_shots == 8
        with pytest.raises(RunStoppedError, match=f"run_dir='{tmp_path}'"):
            twin.run([COIN]).result()
        with pytest.warns(QkmWarning, match="may spend max_qpu_seconds=6"):
            loaded = pickle.loads(pickle.dumps(sampler))
        assert loaded.run([COIN]).result()[0].data.meas.num_shots == 8
    assert (sampler.usage["jobs"], loaded.usage["jobs"], loaded.run_dir) == (2, 1, None)
    with pytest.warns(QkmWarning, match="outlives"):
        twin.run([COIN]).result()
    assert qkm_json("status", tmp_path)["state"] == "stopped"


def test_a_sampler_that_closed_cleanly_is_finished(tmp_path):
    def state(error=None):
        with Sampler(run_dir=tmp_path) as sampler:
            sampler.run([COIN]).result()
            if error:
                raise error
        return qkm_json("status", tmp_path)["state"]

    assert state() == "finished"
    with pytest.raises(KeyError):
        state(KeyError)
    assert qkm_json("status", tmp_path)["state"] == "stopped"


def test_a_clone_of_an_estimator_says_what_it_may_spend(recwarn):
    model = QKMeans(2, max_qpu_seconds=15)
    model.circuit(IRIS[:5])
    assert not [each for each in recwarn if each.category is QkmWarning]
    with pytest.warns(QkmWarning, match="max_qpu_seconds=15 for each fit"):
        clone(model)


def test_a_classifier_that_holds_it_is_saved_and_loaded(tmp_path):
    records, species = IRIS[:100:10], SPECIES[:100:10]
    classifier_on(Sampler(seed=0)).fit(records, species).to_dill(tmp_path / "model")
    assert QSVC.from_dill(tmp_path / "model").score(records, species) == 1
