"""A Sampler is not disturbed by later edits to its input, or by a fork."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from qkm_runtime import Sampler
from tests.engine.small_circuits import measured, shares
from tests.support import python, rotations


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
