"""The fused blocks against this package's own Aer path, and rough noise against calibrated."""

from functools import partial

import anyio
import numpy as np
from sklearn.datasets import make_blobs

from qkm_runtime import Engine, QKMeans
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import template
from qkm_runtime.devices.simulation import exact
from tests.bench.speed import fit_seconds, in_new_process, timed, warm
from tests.bench.targets import Figure
from tests.devices.signal import signal_lost_by_tile

ROWS = 100_000


def on_path(path, function, *arguments):
    if path == "aer":
        exact.MAX_FUSED_QUBITS = 0
    return function(*arguments)


def on_both_paths(function, *arguments):
    """Our seconds and peak megabytes, then the seconds on the Aer path."""
    ours, _, peak = in_new_process(on_path, "blocks", function, *arguments)
    return ours, peak, in_new_process(on_path, "aer", function, *arguments)[0]


def sample_seconds(n_dims):
    """The circuit is transpiled beforehand. Building its blocks is counted."""
    circuit = template(Shape("direct", n_dims))
    rows = np.random.default_rng(0).uniform(-3, 3, (ROWS, circuit.num_parameters))

    async def sample(rows):
        async with Engine("fake_kingston", seed=0) as engine:
            await engine.sample(circuit, rows)

    anyio.run(sample, rows[:1])
    return timed(partial(anyio.run, sample, rows))


def product_seconds(n_qubits):
    size, angles = 4**n_qubits, 2**n_qubits - 2
    states, block = np.ones((2**16 // size, size)), np.ones((size, size))
    return warm(lambda: [states @ block for _ in range(100)]) / 100 * angles * ROWS / len(states)


def rows():
    found = []
    for n_qubits, target in ((3, 20), (4, 4)):
        ours, peak, aer = on_both_paths(sample_seconds, 2 ** (n_qubits - 1))
        speeds = (f"{seconds / ROWS * 1e6:.1f}" for seconds in (ours, aer))
        ratios = Figure(aer / ours, ".0f", least=target), f"{ours / product_seconds(n_qubits):.1f}"
        found.append([f"{n_qubits} qubits", *speeds, *ratios, Figure(peak, ".0f", most=1000)])
    header = ["", "µs a row", "On Aer", "Times faster", "Over the bare products", "Peak MB"]
    return f"{ROWS:,} rows through Engine.sample on fake_kingston", header, found


def large_iteration():
    records, _ = make_blobs(100_000, 3, centers=5, cluster_std=2, random_state=1)
    model = QKMeans(5, variant="1:1", max_iter=1, backend="fake_kingston", random_state=0)
    return timed(partial(model.fit, records))


def fits():
    found = []
    small = partial(fit_seconds, n_records=None, variant="1:1")
    for name, case, most, repeats in (
        ("One iteration of 100,000 records", (large_iteration,), 0.2, 1),
        ("Iris, cold", (small, "iris"), 1, 5),
        ("Wine, cold", (small, "wine"), 1, 5),
    ):
        # So that neither path pays for transpiling.
        in_new_process(*case)
        ours, peak, aer = np.median([on_both_paths(*case) for _ in range(repeats)], axis=0)
        share, memory = Figure(ours / aer, ".2f", most=most), Figure(peak, ".0f", most=1000)
        found.append([name, f"{ours:.1f}", f"{aer:.1f}", share, memory])
    return "1:1 fits on fake_kingston", ["", "Seconds", "On Aer", "Share", "Peak MB"], found


def roughness():
    found = []
    for device in ("fake_kingston", "fake_fez", "fake_marrakesh", "fake_torino"):
        usual, rough = (signal_lost_by_tile(device, noise) for noise in ("calibrated", "rough"))
        lost = (f"{share:.1%}" for share in (np.median(usual), np.median(rough), rough.max()))
        ratio = Figure(np.median(rough) / np.median(usual), ".1f", least=1.5, most=3)
        found.append([device, *lost, ratio])
    header = ["", "Calibrated", "Rough", "Rough, worst tile", "Ratio"]
    return "Signal lost at the median tile, by a 1:k circuit of 11 CZ gates", header, found
