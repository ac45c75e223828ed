"""Stored counts go only to parameter values that give the same gates."""

import anyio
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ControlModifier, Parameter, PowerModifier
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate, RXGate
from qiskit.quantum_info import Pauli

from qkm_runtime import Engine, Sampler
from qkm_runtime.engine import Canonical, Runtime
from tests.support import query

TIME = Parameter("t")
FREQUENCY = 2 * np.pi * 1e7
# Both round to 1e-7. The first is a whole turn, and the second all but one and a half.
STAYS, FLIPS = 100e-9, 149.99e-9


def driven(where, angle=FREQUENCY * TIME):
    circuit = QuantumCircuit(2, 1)
    if where == "plain":
        circuit.rx(angle, 0)
    elif where == "branch":
        with circuit.if_test((0, 0)):
            circuit.rx(angle, 0)
    elif where == "not affine":
        with circuit.if_test((0, 0)):
            circuit.rx(2 * np.pi * (1e7 * TIME * TIME / TIME.abs()), 0)
    elif where == "evolution":
        with circuit.if_test((0, 0)):
            circuit.append(PauliEvolutionGate(Pauli("X"), angle / 2), [0])
    elif where == "loop counter":
        with circuit.for_loop([10**7]) as counter:
            circuit.rx(2 * np.pi * counter * TIME, 0)
            with circuit.if_test((0, 1)):
                circuit.break_loop()
    elif where == "annotated":
        modifiers = [PowerModifier(2), ControlModifier(1, ctrl_state=0)]
        circuit.append(AnnotatedOperation(RXGate(angle / 2), modifiers), [1, 0])
    else:
        circuit.append(HamiltonianGate(FREQUENCY / 2 * Pauli("X").to_matrix(), TIME), [0])
    circuit.measure(0, 0)
    return circuit


def run_pubs(run_dir, circuit, *values):
    """Return each value's counts."""
    with Sampler(run_dir=run_dir, seed=0) as sampler:
        results = sampler.run([(circuit, [value]) for value in values], shots=20).result()
    return [result.data.c.get_counts() for result in results]


def count_jobs(run_dir):
    return len(query(run_dir, "SELECT * FROM jobs"))


@pytest.mark.parametrize(
    "where", ["branch", "not affine", "evolution", "loop counter", "annotated", "hamiltonian"]
)
def test_values_that_round_alike_get_their_own_counts(tmp_path, where):
    circuit = driven(where)
    assert run_pubs(tmp_path, circuit, STAYS) == [{"0": 20}]
    assert run_pubs(tmp_path, circuit, FLIPS) == [{"1": 20}]
    assert run_pubs(tmp_path, circuit, FLIPS, STAYS) == [{"1": 20}, {"0": 20}]
    assert count_jobs(tmp_path) == 2


def test_engine_sample_tells_them_apart_too(tmp_path):
    async def counts(value):
        async with Engine(run_dir=tmp_path) as engine:
            return (await engine.sample(driven("branch"), [value], shots=20)).get_counts()

    assert anyio.run(counts, STAYS) == {"0": 20}
    assert anyio.run(counts, FLIPS) == {"1": 20}


def test_a_request_for_a_circuit_that_is_not_lifted_tells_them_apart(tmp_path):
    """A comparator's circuit runs this way."""

    async def outcomes(value):
        async with Runtime("aer", tmp_path) as runtime:
            prepared = await runtime.prepare(Canonical.from_circuit(driven("plain")), 1, 20)
            request = runtime.request(prepared, np.array([[value]]), np.array([0]), 20, "place")
            return (await runtime.measure(request)).values().tolist()

    assert anyio.run(outcomes, STAYS) == [0]
    assert anyio.run(outcomes, FLIPS) == [1]
    assert anyio.run(outcomes, STAYS) == [0]
    assert count_jobs(tmp_path) == 2


def test_another_machines_last_digits_are_not_paid_for_again(tmp_path):
    run_pubs(tmp_path, driven("branch"), 0.0, FLIPS)
    run_pubs(tmp_path, driven("branch"), 1e-23, FLIPS * (1 + 1e-14))
    assert count_jobs(tmp_path) == 1


def test_a_folder_that_stored_no_values_still_resumes_for_free(tmp_path):
    first = run_pubs(tmp_path, driven("branch"), STAYS, FLIPS)
    query(tmp_path, "DELETE FROM legends WHERE place LIKE 'rows:%'")
    assert run_pubs(tmp_path, driven("branch"), STAYS, FLIPS) == first
    assert count_jobs(tmp_path) == 1
