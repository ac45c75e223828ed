"""Comparators and the short delay, through the real client."""

import signal

import numpy as np
import pytest

from qkm_runtime import QKMeans
from tests.ibm.helpers import PATIENCE, RECORDS, assert_nothing_open, assert_right, fast

SCRIPT = f"""
import numpy as np
from qkm_runtime import Comparator, EngineOptions, QKMeans
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

circuit = QuantumCircuit(2)
for qubit, angle in enumerate(ParameterVector("t", 2)):
    circuit.ry(angle, qubit)
circuit.measure_all()
model = QKMeans(
    2,
    comparator=Comparator(circuit, lambda x, c: (x - c) / 3),
    backend="ibm_quito",
    run_dir=folder,
    engine_options=EngineOptions(retry_delay=0.001),
).fit(np.array({RECORDS.tolist()}))
"""
FUNCTION_SCRIPT = f"""
import numpy as np
from qkm_runtime import Comparator, EngineOptions, QKMeans
from qiskit import QuantumCircuit

def turn(record, centroid):
    circuit = QuantumCircuit(2)
    for qubit in range(2):
        circuit.initialize([np.cos(record[qubit] / 6), np.sin(record[qubit] / 6)], qubit)
        circuit.ry(-centroid[qubit] / 3, qubit)
    circuit.measure_all()
    return circuit

model = QKMeans(
    2,
    comparator=Comparator(turn, alike=lambda bits: bits.count("0"), distance=lambda s, x, c: 2 - s),
    update=lambda records, weights: np.median(records, axis=0),
    backend="ibm_quito",
    run_dir=folder,
    engine_options=EngineOptions(retry_delay=0.001),
).fit(np.array({RECORDS.tolist()}))
"""


@pytest.mark.slow
@pytest.mark.parametrize("script", [SCRIPT, FUNCTION_SCRIPT], ids=["circuit", "function"])
def test_a_custom_comparator_survives_sigkill_with_each_piece_paid_once(
    ibm, python, run_dir, script
):
    def kill(_request):
        child.kill()
        child.wait()

    ibm.faults.after("submit", kill, skip=1)
    child = python("-c", f"folder = {str(run_dir)!r}\n{script}")
    assert child.wait(PATIENCE) == -signal.SIGKILL
    names = {"folder": run_dir}
    exec(script, names)
    summary = names["model"].summary()
    assert_right(summary["labels"])
    assert len(ibm.jobs) == sum(len(step["rounds"]) for step in summary["iterations"])
    assert len(ibm.jobs) >= 2
    assert not ibm.repeated_work()
    assert_nothing_open(ibm)


@pytest.mark.parametrize(("variant", "delay"), [("1:2", 50e-6), ("1:1", 250e-6)])
def test_jobs_carry_their_delay_and_are_billed_as_forecast(ibm, variant, delay):
    events = []
    model = QKMeans(2, variant=variant, backend="ibm_quito", random_state=0)
    model.set_params(engine_options=fast(mode="batch", on_event=events.append)).fit(RECORDS)
    assert_right(model.labels_)
    assert [job.rep_delay for job in ibm.jobs] == pytest.approx([delay] * len(ibm.jobs))
    forecasts = [event["forecast"] for event in events if event["event"] == "job_submitted"]
    assert ibm.billed_seconds == pytest.approx(np.sum(forecasts), rel=0.05)


def test_a_repeated_prediction_from_given_centres_is_paid_for_once(ibm, run_dir):
    def predict():
        params = {"backend": "ibm_quito", "run_dir": run_dir, "engine_options": fast(mode="batch")}
        model = QKMeans.from_centers(np.array([RECORDS.min(axis=0), RECORDS.max(axis=0)]), **params)
        model.predict(RECORDS)
        model.measure(RECORDS)
        return model.prediction_usage_

    usage = predict()
    assert usage["jobs"] == len(ibm.jobs)
    assert usage["qpu_seconds"] == pytest.approx(ibm.billed_seconds)
    assert predict()["qpu_seconds"] == 0
    assert len(ibm.jobs) == usage["jobs"]
