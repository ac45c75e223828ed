"""What `mitigate=True` gives, and how often the check of the tiles errs."""

import logging

import numpy as np
from qiskit.circuit.library import real_amplitudes, zz_feature_map
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from sklearn.datasets import load_wine
from sklearn.preprocessing import minmax_scale

from qkm_runtime import EngineOptions, Sampler
from qkm_runtime.devices.backends import simulated_device
from tests.bench.targets import Figure
from tests.sampler.kernel import exact_kernel, kernel_on
from tests.support import rotations

WINE = minmax_scale(load_wine().data)[::9]
PAIRS = np.triu_indices(len(WINE), 1)
NOISES = ("calibrated", "rough")
RUNS = 100


def on_kingston(noise, **settings):
    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    return Sampler("fake_kingston", seed=0, options=EngineOptions(noise=noise), **settings)


def kernels():
    rows = []
    for n in (4, 6, 8):
        feature_map = zz_feature_map(n, reps=2, entanglement="linear")
        # The records are scaled so that the kernel's mean is near 0.37.
        scaled = (WINE[:, :n] * scale for scale in np.arange(0.2, 1, 0.05))
        records = min(scaled, key=lambda x: abs(exact_kernel(x, feature_map)[PAIRS].mean() - 0.37))
        for noise in NOISES:
            found = []
            for mitigate in (False, True):
                with on_kingston(noise, mitigate=mitigate) as sampler:
                    measured = kernel_on(sampler, records, feature_map)
                error = (measured - exact_kernel(records, feature_map))[PAIRS]
                found.append((np.sqrt(np.mean(error**2)), sampler.usage["qpu_seconds"]))
            (raw, _), (corrected, _) = found
            left, cost = np.divide(found[1], found[0])
            figures = Figure(left, ".2f", most=0.6), Figure(cost, ".2f", most=1.15)
            rows.append([f"{n} qubits, {noise}", f"{raw:.3f}", f"{corrected:.3f}", *figures])
    header = ["", "Raw RMSE", "Corrected", "Ratio", "Seconds, ratio"]
    return "Fidelity kernels of 20 wines, with mitigate=True", header, rows


def random_circuits():
    circuits = [random_circuit(2 + n % 4, 2 + n % 5, max_operands=2, seed=n) for n in range(20)]
    exact, rows = [Statevector(circuit).probabilities() for circuit in circuits], []
    circuits = [circuit.measure_all(inplace=False) for circuit in circuits]

    def distance(data, chances):
        seen = np.bincount(data.meas.array.ravel(), minlength=len(chances))
        return np.abs(seen / seen.sum() - chances).sum() / 2

    for noise, shots in (("calibrated", 1024), ("rough", 1024), ("calibrated", 100)):
        with on_kingston(noise, mitigate=True) as sampler:
            results = sampler.run(circuits, shots=shots).result()
        raw = np.array(list(map(distance, (r.metadata["raw"] for r in results), exact)))
        corrected = np.array(list(map(distance, (r.data for r in results), exact)))
        most = np.median(raw) if shots > 100 else np.inf
        medians = f"{np.median(raw):.3f}", Figure(np.median(corrected), ".3f", most=most)
        rows.append([f"{noise}, {shots} shots", *medians, f"{np.mean(corrected > raw):.0%}"])
    header = ["", "Raw", "Corrected", "Made worse"]
    return "Median total variation distance of 20 random circuits", header, rows


def dropped(backend, seed, circuit=None, noise="calibrated"):
    events, circuit = [], circuit or rotations(1)
    options = EngineOptions(noise=noise, on_event=events.append)
    with Sampler(backend, seed=seed, options=options) as sampler:
        sampler.run([(circuit, np.ones(circuit.num_parameters))], shots=256).result()
    return [event["qubits"] for event in events if event["event"] == "tile_dropped"]


def with_contrasts(usual, of_one=None):
    """A device whose calibration tells of neither. `of_one` is a qubit and its own contrast."""
    model, contrasts = NoiseModel(), dict.fromkeys(range(16), usual) | dict([of_one] * bool(of_one))
    for qubit, contrast in contrasts.items():
        model.add_quantum_error(depolarizing_error(1 - contrast, 1), "measure", [qubit])
    return AerSimulator.from_backend(FakeGuadalupeV2(), noise_model=model)


def tile_check():
    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    with Sampler(with_contrasts(0.9)) as sampler:
        result = sampler.run([(rotations(1), [1.0])], shots=1).result()[0]
    (best,), rows = result.metadata["physical_qubits"][0][0], []
    for name, backend, bad in (
        ("fake_kingston", "fake_kingston", None),
        ("One tile at 0.20, the rest at 0.58", with_contrasts(0.58, (best, 0.2)), [best]),
        ("One tile at 0.44, the rest at 0.90", with_contrasts(0.9, (best, 0.44)), [best]),
    ):
        runs = [dropped(backend, seed) for seed in range(RUNS)]
        wrongly = sum(any(tile != bad for tile in run) for run in runs)
        kept = Figure(sum(bad not in run for run in runs), "d", most=0) if bad else ""
        rows.append([name, Figure(wrongly, "d", most=2), kept])
    stale = simulated_device("fake_kingston", 1, noise="rough").noise._stale_gate
    circuit = real_amplitudes(3).measure_all(inplace=False)
    runs = [dropped("fake_kingston", seed, circuit, "rough") for seed in range(RUNS)]
    wrongly = sum(any(not stale[tile].any() for tile in run) for run in runs)
    rows.append(["Three qubits, with rough noise", Figure(wrongly, "d", most=2), ""])
    return f"The check of the tiles, in {RUNS} runs", ["", "Drop a sound one", "Keep the bad"], rows
