"""The limit on a job's control instructions, and the timing metadata that comes back with it."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qkm_runtime import Sampler
from tests.ibm.helpers import DEVICE, fast
from tests.standin.programs import CHUNK_START
from tests.support import rotations


@pytest.mark.slow
def test_half_a_million_short_rows_are_planned_as_two_jobs(ibm):
    rows = np.linspace(0, 1, 500_000)[:, None]
    plan = Sampler(DEVICE, options=fast(tiling=False)).plan([(rotations(1), rows)], shots=1)
    assert plan["jobs"] == 2


@pytest.mark.slow
def test_deep_rows_are_split_before_any_job_fails(ibm):
    circuit = QuantumCircuit(5, 1)
    circuit.rz(Parameter("t"), 0)
    for _ in range(1500):
        circuit.x(0)
    circuit.measure(0, 0)
    rows = np.zeros((10_000, 1))
    with Sampler(DEVICE, options=fast(mode="job")) as sampler:
        result = sampler.run([(circuit, rows)], shots=1).result()
    assert result[0].data.c.get_counts() == {"0": 10_000}
    assert [job.state for job in ibm.jobs] == ["Completed"] * 2


@pytest.mark.parametrize("wants_schedule", [True, False])
def test_timing_metadata_reaches_the_result_and_survives_a_resume(ibm, run_dir, wants_schedule):
    options = fast(sampler_options={"execution": {"scheduler_timing": wants_schedule}})
    for _ in range(2):
        with Sampler(DEVICE, run_dir=run_dir, options=options) as sampler:
            result = sampler.run([(rotations(1), [1]), (rotations(3), [1, 2, 3])]).result()
        (span,) = result.metadata["executor"].chunk_timing
        assert span.start.isoformat() == CHUNK_START
        assert [part.idx_item for part in span.parts] == [0, 1]
        assert ("compilation" in result[1].metadata) == wants_schedule
    if wants_schedule:
        assert result[1].metadata["compilation"]["scheduler_timing"]["circuit_duration"] > 0
    assert len(ibm.jobs) == 1
