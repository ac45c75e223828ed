"""Work that arrives together shares a job."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qkm_runtime import EngineOptions, Sampler
from tests.standin import clock
from tests.support import rotations


def test_many_circuits_on_a_cold_cache_go_in_one_job(tmp_path, monkeypatch):
    def slow_machine(event):
        # Transpiling them all then takes far longer than a job would wait for other callers.
        if event["event"] == "transpiled":
            skip_seconds(20)

    skip_seconds = clock.install(monkeypatch.setattr)
    circuits = [QuantumCircuit(1) for _ in range(12)]
    for n, circuit in enumerate(circuits):
        circuit.x(0)
        circuit.delay(1 + n, 0, unit="us")
        circuit.measure_all()
    options = EngineOptions(cache_dir=tmp_path, tiling=False, on_event=slow_machine)
    with Sampler("fake_manila", options=options) as sampler:
        sampler.run(circuits).result()
    assert sampler.usage["jobs"] == 1


@pytest.mark.parametrize("shots", [4096, 10_000])
def test_lone_rows_of_many_widths_share_a_job_when_they_are_spread(shots):
    pubs = [(rotations(width), np.ones(width)) for width in range(1, 6)]
    assert Sampler("fake_kingston").plan(pubs, shots=shots)["jobs"] == 1
