"""Reading an export as a stranger would: with pandas and Qiskit, and nothing of this package."""

import json

import numpy as np
import pandas as pd
from qiskit import qasm3
from qiskit.quantum_info import Statevector
from scipy.stats import binom

TEXT_COLUMNS = dict.fromkeys(["outcome", "qubits", "features", "job", "fate", "purpose"], str)


class Files:
    def __init__(self, folder):
        self.folder = folder
        self.counts = pd.read_csv(folder / "counts.csv", dtype=TEXT_COLUMNS)
        self.jobs = pd.read_csv(folder / "jobs.csv", dtype={"job": str})
        self.settings = json.loads((folder / "settings.json").read_text())
        self.notes = " ".join(self.settings["notes"])

    def table(self, name):
        return pd.read_csv(self.folder / name)

    def points(self, kind, number):
        """Return the records, and the centroids by request, in the frame that was measured."""
        described = self.settings[kind][number - 1]

        def as_points(table):
            values = table.iloc[:, -len(described["features"]) :].to_numpy()
            return (values - described["origin"]) / described["unit"]

        requests = self.table(f"{kind}/{number}/centroids.csv").groupby("request")
        records = as_points(self.table(f"{kind}/{number}/records.csv"))
        return records, {request: as_points(table) for request, table in requests}

    def ledger(self, fit=1):
        lines = self.counts[self.counts.fit == fit]
        sums = lines.groupby("fate")["count"].sum()
        fates = ("kept", "register", "ancilla", "padding", "probes")
        return {"total": lines["count"].sum()} | {fate: sums.get(fate, 0) for fate in fates}

    def simulated_rows(self, lines=None, limit=30):
        """Yield some rows' lines, each with its exact distribution from the OpenQASM and angles."""
        lines = self.counts if lines is None else lines
        for number, of_circuit in lines.groupby("circuit"):
            circuit = qasm3.loads((self.folder / f"circuits/{number}.qasm").read_text())
            if circuit.parameters:
                angles = self.table(f"circuits/{number}-angles.csv").set_index(["request", "row"])
            rows = of_circuit.groupby(["request", "row"])
            keys = list(rows.groups)
            for index in np.random.default_rng(0).permutation(len(keys))[:limit]:
                key = keys[index]
                values = {each: angles.loc[key, each.name] for each in circuit.parameters}
                yield rows.get_group(key), distribution(circuit.assign_parameters(values))


def distribution(circuit):
    qubit_of_bit = {
        circuit.find_bit(step.clbits[0]).index: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.name == "measure"
    }
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    return state.probabilities_dict([qubit_of_bit[bit] for bit in range(circuit.num_clbits)])


def assert_drawn_from(lines, probabilities):
    seen = lines.groupby("outcome")["count"].sum()
    for outcome in {*seen.index, *probabilities}:
        low, high = binom.interval(1 - 1e-7, seen.sum(), min(probabilities.get(outcome, 0), 1))
        assert low <= seen.get(outcome, 0) <= high


def unit(vector):
    return vector / np.linalg.norm(vector)


def on_sphere(point):
    return np.append(2 * point, point @ point - 1) / (point @ point + 1)


def assert_margins_are_as_labelled(files, kind="fits", number=1, *, noiseless=True):
    """Check that each row's circuit reads the cosine of the vectors that its columns name."""
    records, centroids = files.points(kind, number)
    of_work = files.counts[files.counts[kind[:-1]] == number]
    assert len(of_work)
    for lines, probabilities in files.simulated_rows(of_work):
        line = lines.iloc[0]
        cosine = 1
        if line.purpose == "margin":
            features = [int(feature) for feature in line.features.split()]
            centres = centroids[line.request]
            difference = centres[int(line.centroid)] - centres[int(line.rival)]
            cosine = unit(records[int(line.record)][features]) @ unit(difference[features])
        assert abs(2 * probabilities.get("0", 0) - 1 - line.sign * cosine) < 1e-6
        if noiseless:
            assert_drawn_from(lines, probabilities)
