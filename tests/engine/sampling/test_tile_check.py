"""Telling bad tiles from sound ones, and what becomes of the rows on a bad one."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qkm_runtime import EngineOptions, QkmWarning, Sampler
from qkm_runtime.engine.sampling.tile_check import find_bad_tiles
from tests.support import rotations


def with_broken(qubits):
    broken = NoiseModel()
    for qubit in qubits:
        broken.add_readout_error(ReadoutError([[0, 1], [1, 0]]), [qubit])
    return AerSimulator.from_backend(FakeGuadalupeV2(), noise_model=broken)


def test_a_transpiled_circuit_runs_as_given_on_its_own_qubits():
    placed = [transpile(rotations(1), FakeGuadalupeV2(), initial_layout=[q]) for q in (6, 9)]
    with Sampler(with_broken([6])) as sampler:
        results = sampler.run([(circuit, [0]) for circuit in placed], shots=9).result()
    assert [result.data.meas.get_counts() for result in results] == [{"1": 9}, {"0": 9}]


def test_a_tile_far_worse_than_its_calibration_is_dropped_and_its_rows_measured_again(tmp_path):
    def run(budget):
        options = EngineOptions(on_event=events.append)
        with Sampler(
            with_broken(range(5)), run_dir=tmp_path, max_qpu_seconds=budget, options=options
        ) as sampler:
            calls = [
                sampler.run([(rotations(2), np.zeros((12, 2)))], shots=64).result() for _ in "12"
            ]
        return [result[0].data.meas.get_counts() for result in calls], sampler.usage["jobs"]

    events = []
    # The second call avoids the tile, so it needs one job and the first two.
    for budget in (None, 0):
        counts, jobs = run(budget)
        assert counts == [{"00": 12 * 64}] * 2
        assert jobs == 3
    dropped = [event["qubits"] for event in events if event["event"] == "tile_dropped"]
    assert dropped
    assert all(min(qubits) < 5 for qubits in dropped)


def with_dead(qubits):
    """Return a device whose calibration does not tell that these qubits are read at random."""
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(1e-9, 1), "id")
    for qubit in qubits:
        model.add_quantum_error(depolarizing_error(1, 1), "measure", [qubit])
    return AerSimulator.from_backend(FakeGuadalupeV2(), noise_model=model)


def test_dead_tiles_are_dropped_even_if_they_are_the_majority():
    with Sampler(with_dead(range(11)), seed=0) as sampler:
        (result,) = sampler.run([(rotations(1), np.zeros((16, 1)))], shots=64).result()
    assert result.data.meas.get_counts() == {"0": 16 * 64}


def test_counts_from_a_device_with_no_live_tile_are_reported_on_a_resume_too(tmp_path):
    for budget in (None, 0):
        sampler = Sampler(with_dead(range(16)), run_dir=tmp_path, seed=0, max_qpu_seconds=budget)
        with sampler, pytest.warns(QkmWarning, match="mostly noise"):
            sampler.run([(rotations(1), [0])], shots=64).result()


@pytest.mark.parametrize(("median", "shots"), [(0.98, 256), (0.85, 256), (0.58, 512), (0.3, 2048)])
def test_sound_tiles_stay_and_one_with_half_their_contrast_goes(median, shots):
    rng = np.random.default_rng(0)
    false_alarms = 0
    misses = 0
    for _ in range(500):
        # Thirty tiles, which lose up to a quarter more or less than the median one.
        true = median ** rng.uniform(0.75, 1.25, 30) if median > 0.5 else np.full(30, median)
        true[0] = 0.49 * median
        seen = rng.binomial(shots, true) / shots
        bad = find_bad_tiles(seen, seen * (1 - seen) / shots, np.full(30, -np.log(median) / 2))
        false_alarms += bad[1:].any()
        misses += not bad[0]
    assert false_alarms <= 10
    assert misses <= 1
