"""The Sampler on a fidelity kernel of iris: 11,175 pairs, 1,024 shots each."""

import logging

import numpy as np
from qiskit import generate_preset_pass_manager, transpile
from qiskit_ibm_runtime import Sampler as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qkm_runtime import EngineOptions, Sampler
from tests.bench.speed import timed
from tests.bench.targets import Figure
from tests.sampler.kernel import (
    FEATURE_MAP,
    IRIS,
    SPECIES,
    classifier_on,
    exact_kernel,
    kernel_on,
    swap_test,
)

PAIRS = np.triu_indices(len(IRIS), 1)
SMALL_PART = 45


def bound_circuits(n=None):
    states = [FEATURE_MAP.assign_parameters(record) for record in IRIS]
    undone = [state.inverse() for state in states]
    pairs = np.transpose(PAIRS)[:n]
    return [states[i].compose(undone[j]).measure_all(inplace=False) for i, j in pairs]


def as_pubs(sampler):
    return kernel_on(sampler, IRIS)[PAIRS]


def as_bound_circuits(sampler):
    results = sampler.run(bound_circuits()).result()
    return np.array([np.mean(result.data.meas.array == 0) for result in results])


def error_and_seconds(measure, **options):
    with Sampler("fake_kingston", seed=0, options=EngineOptions(**options)) as sampler:
        error = measure(sampler) - exact_kernel(IRIS)[PAIRS]
    return np.sqrt(np.mean(error**2)), sampler.usage["qpu_seconds"]


def cost():
    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    rows = []
    for name, measure in (("as PUBs", as_pubs), ("as bound circuits", as_bound_circuits)):
        error, seconds = error_and_seconds(measure)
        rows.append([name, Figure(error, ".3f", most=0.03), Figure(seconds, ".0f", most=170)])
    alone, alone_seconds = error_and_seconds(as_pubs, noise="rough", tiling=False)
    error, seconds = error_and_seconds(as_pubs, noise="rough")
    rows.append(["rough", Figure(error, ".3f", most=1.5 * alone), f"{seconds:.0f}"])
    rows.append(["rough, untiled", f"{alone:.3f}", f"{alone_seconds:.0f}"])
    return "A fidelity kernel on fake_kingston", ["", "RMSE", "QPU seconds"], rows


def habits():
    """A pass manager, and data that are loaded as states."""

    def seconds(work, **settings):
        with Sampler("fake_kingston", seed=0, **settings) as sampler:
            work(sampler)
        return sampler.usage["qpu_seconds"]

    def classify(passes=None):
        return lambda sampler: classifier_on(sampler, passes).fit(IRIS[::5], SPECIES[::5])

    logging.getLogger("qkm_runtime").setLevel(logging.ERROR)
    passes = generate_preset_pass_manager(2, FakeKingston(), seed_transpiler=0)
    plain, pinned = seconds(classify()), seconds(classify(passes))
    moved, states = seconds(classify(passes), relocate=True), IRIS[::2] + 0.1
    swaps = seconds(lambda s: s.run(list(map(swap_test, states[:30], states[30:60]))).result())
    rows = [
        ["QSVC on 30 records", f"{plain:.1f}"],
        ["with a pass manager", f"{pinned:.1f}"],
        ["and relocate=True", Figure(moved, ".1f", most=1.3 * plain)],
        ["30 swap tests of prepared states", Figure(swaps, ".1f", most=4)],
    ]
    return "Scripts as people write them, on fake_kingston", ["", "QPU seconds"], rows


def speed():
    """Both get the same bound circuits, after a call that warms them up."""
    backend, circuits = FakeKingston(), bound_circuits(SMALL_PART)
    placed, local = transpile(circuits, backend, seed_transpiler=0), RuntimeSampler(mode=backend)
    local.run(placed[:1], shots=1024).result()
    theirs = timed(lambda: local.run(placed, shots=1024).result())
    with Sampler("fake_kingston") as sampler:
        sampler.run(circuits).result()
        ours = timed(lambda: sampler.run(circuits).result())
    rows = [
        [
            f"{SMALL_PART} pairs",
            f"{ours:.2f}",
            f"{theirs:.1f}",
            Figure(theirs / ours, ".0f", least=100),
        ]
    ]
    return (
        "Against the Runtime Sampler's local mode",
        ["", "Ours, s", "Theirs, s", "Times faster"],
        rows,
    )
