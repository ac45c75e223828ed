"""Copies and pickles of a Sampler, and when its run closes."""

import copy
import pickle

import numpy as np
import pytest
from qiskit_machine_learning.algorithms import QSVC
from sklearn.base import clone

from qkm_runtime import QKMeans, QkmError, QkmWarning, RunStoppedError, Sampler
from tests.sampler.kernel import IRIS, SPECIES, classifier_on
from tests.support import qkm_json, rotations

COIN = (rotations(1), [np.pi / 2])


def test_a_notebooks_cell_runs_again_on_its_folder_unless_the_old_sampler_is_held(tmp_path):
    jobs = []
    for budget in (None, 0):
        sampler = Sampler(run_dir=tmp_path, max_qpu_seconds=budget)
        jobs.append(sampler.run([COIN]))
        assert jobs[-1].result()[0].data.meas == jobs[0].result()[0].data.meas
    assert jobs[0].usage() > 0
    assert jobs[0].backend().name == "aer_simulator"
    with sampler, pytest.raises(QkmError, match=r"in this process.*close\(\)"):
        Sampler(run_dir=tmp_path).run([COIN])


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
    assert sampler.usage["jobs"] == 2
    assert loaded.usage["jobs"] == 1
    assert loaded.run_dir is None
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
    records = IRIS[:100:10]
    species = SPECIES[:100:10]
    classifier_on(Sampler(seed=0)).fit(records, species).to_dill(tmp_path / "model")
    assert QSVC.from_dill(tmp_path / "model").score(records, species) == 1
