"""The export of a Sampler's, an Engine's and a checkup's folder."""

import anyio
import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3
from qiskit_aer.noise import pauli_error

from qkm_runtime import Engine, Sampler, export_run
from tests.engine.sampling.test_tile_check import with_broken
from tests.exporting.files import Files
from tests.support import qkm, rotations, spelling


def test_each_sample_names_its_pub_and_the_qubits_that_gave_it(tmp_path):
    broken = range(5)
    grid = np.arange(12).reshape(3, 4) % 4
    pubs = [
        (rotations(2), spelling(grid.ravel(), 2).reshape(3, 4, 2), 64),
        (rotations(2), spelling([3, 1], 2), 192),
    ]
    with Sampler(with_broken(broken), run_dir=tmp_path, seed=0) as sampler:
        calls = [sampler.run(pubs).result(), sampler.run(pubs[1:]).result()]
    files = Files(export_run(tmp_path))
    counts = files.counts

    samples = counts[(counts.purpose == "sample") & (counts.fate != "replaced")]
    exported = samples.groupby(["call", "pub", "pub_row", "outcome"])["count"].sum().to_dict()
    returned = {
        (call, pub, row, outcome): count
        for call, results in enumerate(calls, start=1)
        for pub, result in enumerate(results)
        for row, place in enumerate(np.ndindex(result.data.shape))
        for outcome, count in result.data.meas.get_counts(place).items()
    }
    assert exported == returned
    assert set(counts.purpose) == {"sample", "tile check"}
    assert (counts.fate == "replaced").any()

    # A broken qubit flips its bit, so each outcome proves which qubits it came from.
    for lines, probabilities in files.simulated_rows(limit=100):
        (line,) = lines.itertuples()
        ideal = int(max(probabilities, key=probabilities.get), 2)
        flips = sum(2**bit for bit, q in enumerate(line.qubits.split()) if int(q) in broken)
        assert int(line.outcome, 2) == ideal ^ flips


def test_the_rows_that_correct_counts_have_circuits_of_their_own(tmp_path):
    with Sampler("fake_guadalupe", run_dir=tmp_path, seed=0, mitigate=True) as sampler:
        sampler.run([(rotations(2), spelling([1], 2))], shots=8192).result()
    files = Files(export_run(tmp_path))
    samples = files.counts[files.counts.purpose == "sample"]
    assert samples.tile.nunique() > 1
    assert samples["count"].sum() >= 8192
    assert files.counts[files.counts.purpose == "mitigation"].circuit.nunique() == 3
    for lines, probabilities in files.simulated_rows():
        assert probabilities[lines.outcome[lines["count"].idxmax()]] > 0.99


def test_wide_dynamic_and_noisy_circuits_of_an_engine_are_exported(tmp_path):
    wide = QuantumCircuit(
        QuantumRegister(1), ClassicalRegister(69, "low"), ClassicalRegister(1, "top")
    )
    wide.x(0)
    wide.measure(0, 69)
    with wide.if_test((wide.cregs[1], 1)):
        wide.measure(0, 1)
    noisy = QuantumCircuit(1)
    noisy.append(pauli_error([("X", 0.5), ("Y", 0.5)]), [0])
    noisy.measure_all()

    async def sample():
        async with Engine(run_dir=tmp_path) as engine:
            for circuit in (wide, noisy):
                await engine.sample(circuit, shots=5)

    anyio.run(sample)
    files = Files(export_run(tmp_path))
    assert files.counts.outcome.tolist() == ["1" + "0" * 67 + "10", "1"]
    assert files.counts.call.tolist() == [1, 2]
    for name in ("1.qasm", "1-source.qasm"):
        circuit = qasm3.loads((files.folder / "circuits" / name).read_text())
        assert circuit.num_clbits == 70
        assert circuit.has_control_flow_op()
    assert "circuits/2.qpy" in files.notes


def test_a_checkups_probes_have_their_signs(tmp_path):
    qkm("checkup", "fake_manila", "--run-dir", tmp_path)
    files = Files(export_run(tmp_path))
    assert files.settings["checkup"]["verdict"]
    assert files.jobs.rep_delay.nunique() == 2
    for lines, probabilities in files.simulated_rows():
        assert abs(2 * probabilities.get("0", 0) - 1 - lines.sign.iloc[0]) < 1e-6
