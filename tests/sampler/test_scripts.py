"""Scripts that were written for IBM's Sampler, with its arguments and options."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerOptions, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.options import SamplerOptions as OlderOptions

from qkm_runtime import QkmError, QkmWarning, Sampler
from tests.support import rotations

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
    assert counts["00"] > 180
    assert counts["11"] > 180
    assert result.metadata["physical_qubits"] == [[[1, 0]]]
    assert sampler.backend() == backend
    assert job.backend() == backend
    assert job.errored() is False
    assert job.usage() == job.metrics()["usage"]["qpu_charge_time_seconds"]
    assert job.usage() > 2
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
    assert bits(given) == bits(SamplerOptions(**given))
    assert bits(given) != bits({"default_shots": 64})
    assert len(bits(given)) == 64
    assert len(bits({})) == 1024
    assert Sampler("fake_manila")._backend.num_qubits == 5
    for bad in ({"options": {"shots": 1}}, {"options": 3}, {"backend": "aer", "mode": "aer"}):
        with pytest.raises(QkmError):
            Sampler(**bad)
    with Session(FakeManilaV2()), pytest.warns(QkmWarning, match="mode=session"):
        Sampler()


def test_default_shots_win_over_an_options_object_and_leave_it_alone():
    given = SamplerOptions()
    shots = [Sampler(options=given, default_shots=n).default_shots for n in (1024, 100, None)]
    assert shots == [1024, 100, 4096]
    assert given.default_shots == 4096


def test_ibms_older_options_object_is_taken():
    given = OlderOptions(default_shots=7, twirling={"enable_gates": True})
    given.dynamical_decoupling.enable = True
    taken = Sampler(options=given).options
    assert taken.default_shots == 7
    assert taken.twirling.enable_gates is True
    assert taken.dynamical_decoupling.enable is True


def test_a_simulators_own_seed_serves_a_run_that_has_none(tmp_path):
    def bits(simulator_seed, **settings):
        with Sampler(AerSimulator(seed_simulator=simulator_seed), **settings) as sampler:
            return sampler.run([COIN], shots=64).result()[0].data.meas

    assert bits(5) == bits(5)
    assert bits(5) != bits(5, seed=6)
    assert bits(None, run_dir=tmp_path) == bits(5, run_dir=tmp_path, max_qpu_seconds=0)
