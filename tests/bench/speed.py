"""Speed and memory, as ratios of things measured in the same run."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from statistics import median

import numpy as np
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qkm_runtime import QKMeans
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import angle_rows, template
from qkm_runtime.clustering.space import embed
from tests.bench.targets import Figure
from tests.support import standardised

IRIS, _ = standardised("iris")
START = IRIS[[0, 60, 120]]
SHAPE = Shape("ffqram", 4)
STUDY = """
data = "iris"
variant = ["1:1", "1:k"]
backend = ["fake_kingston", "fake_fez"]
max_iter = 5
seeds = 10
baselines = []
"""


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def warm(function, repeats=5):
    function()
    return median(timed(function) for _ in range(repeats))


def peak_megabytes():
    # Linux's ru_maxrss starts at the parent's peak, so a child's own is read from /proc.
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def with_memory(function):
    before = peak_megabytes()
    return function(), before, peak_megabytes()


def in_new_process(function, *arguments):
    """The function's result, and the process's peak megabytes before it and after it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(with_memory, partial(function, *arguments)).result()


def iris_rows():
    records, centroids = (
        embed(IRIS, "isp").repeat(3, axis=0),
        np.tile(embed(START, "isp"), (150, 1)),
    )
    return angle_rows(SHAPE, records[:, None], centroids[:, None])


def assignment_seconds(backend):
    """A whole fit of one iteration: opening the engine and the metrics are counted too."""
    return warm(partial(QKMeans.paper(init=START, max_iter=1, backend=backend).fit, IRIS))


def one_circuit_at_a_time():
    simulator = AerSimulator()
    for row in iris_rows():
        circuit = template.__wrapped__(SHAPE).assign_parameters(row)
        simulator.run(transpile(circuit, simulator), shots=1024).result().get_counts()


def local_mode():
    backend = FakeKingston()
    pub = (transpile(template(SHAPE), backend, seed_transpiler=0), iris_rows())
    return warm(lambda: Sampler(mode=backend).run([pub], shots=1024).result(), repeats=1)


@cache
def local_mode_seconds():
    return in_new_process(local_mode)[0]


def one_assignment():
    ideal, _, _ = in_new_process(assignment_seconds, "aer")
    naive, _, _ = in_new_process(timed, one_circuit_at_a_time)
    noisy, _, peak = in_new_process(assignment_seconds, "fake_kingston")
    local = local_mode_seconds()
    rows = [
        [
            "aer, against one circuit at a time",
            f"{ideal:.3f}",
            f"{naive:.1f}",
            Figure(naive / ideal, ".0f", least=100),
            "",
        ],
        [
            "fake_kingston, against local mode",
            f"{noisy:.3f}",
            f"{local:.1f}",
            Figure(local / noisy, ".0f", least=20),
            Figure(peak, ".0f", most=1000),
        ],
    ]
    header = ["", "Ours, s", "Theirs, s", "Times faster", "Peak MB"]
    return "One iris 1:1 assignment: 450 circuits, 1,024 shots, warm", header, rows


def fit_seconds(name, n_records, **params):
    records, _ = standardised(name, n_records)
    return timed(partial(QKMeans(backend="fake_kingston", random_state=0, **params).fit, records))


def tiled_fit():
    seconds, _, peak = in_new_process(fit_seconds, "iris", None)
    calls = Figure(seconds / local_mode_seconds(), ".2f", most=2)
    rows = [["iris", f"{seconds:.1f}", calls, Figure(peak, ".0f", most=1000)]]
    header = ["", "Seconds", "In calls of local mode", "Peak MB"]
    return "A tiled fit on fake_kingston, cold", header, rows


def growth():
    fit = partial(fit_seconds, "blobs2", max_iter=3)
    in_new_process(fit, 150)
    (small, base, low), (large, _, high) = (in_new_process(fit, n) for n in (1500, 15_000))
    rows = [
        ["Seconds", f"{small:.1f}", f"{large:.1f}", Figure(large / small, ".1f", most=12)],
        ["Peak MB", f"{low:.0f}", f"{high:.0f}", Figure(high / low, ".1f", most=12)],
        [
            "Peak MB above the imports",
            f"{low - base:.0f}",
            f"{high - base:.0f}",
            Figure((high - base) / (low - base), ".1f", most=12),
        ],
    ]
    header = ["", "1,500 records", "15,000", "Growth"]
    return "Three iterations of blobs2 on fake_kingston", header, rows


def study_seconds(cores):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(STUDY)
        run = partial(
            subprocess.run,
            [sys.executable, "-m", "qkm_runtime", "study", path],
            env=os.environ | {"XDG_CACHE_HOME": folder},
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
            capture_output=True,
            check=True,
        )
        return timed(run)


def two_cores():
    first, second, *_ = sorted(os.sched_getaffinity(0))
    one, two = study_seconds({first}), study_seconds({first, second})
    rows = [["40 noisy cells", f"{one:.0f}", f"{two:.0f}", Figure(one / two, ".2f", least=1.6)]]
    return "`qkm study`, start to end", ["", "One core, s", "Two, s", "Times faster"], rows
