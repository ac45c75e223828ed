"""The memory that an export takes, in a process of its own."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.datasets import make_blobs

from qkm_runtime import export_run
from tests.bench.speed import in_new_process, timed
from tests.bench.targets import Figure
from tests.support import qkm

N_RECORDS = 100_000
# The number of features, and the flags of `qkm fit`, whose journal holds the file's cells too.
FITS = {
    "1:2, 4 features": (4, []),
    "1:2, 30 features": (30, []),
    "1:1, 4 features": (4, ["--variant", "1:1", "--shots", 256, "--max-iter", 3]),
}


def fit(folder, n_features, flags):
    records, _ = make_blobs(N_RECORDS, n_features, centers=5, cluster_std=2.5, random_state=0)
    np.savetxt(folder / "records.csv", records, fmt="%.4f", delimiter=",")
    qkm("fit", folder / "records.csv", "-k", 5, "--seed", 0, "--run-dir", folder, *flags)


def export_seconds(folder):
    return timed(partial(export_run, folder))


def memory():
    rows = []
    for name, (n_features, flags) in FITS.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            in_new_process(fit, folder, n_features, flags)
            seconds, _, peak = in_new_process(export_seconds, folder)
            with (folder / "export/counts.csv").open() as counts:
                n_lines = sum(1 for _ in counts) - 1
            journal = (folder / "journal.sqlite").stat().st_size
            files = sum(path.stat().st_size for path in (folder / "export").rglob("*.*"))
        sizes = [f"{n_lines:,}", f"{journal / 1e6:.0f}", f"{files / 1e6:.0f}"]
        rows.append([name, *sizes, f"{seconds:.0f}", Figure(peak, ".0f", most=1000)])
    header = ["", "Lines of counts", "Journal, MB", "Files, MB", "Seconds", "Peak MB"]
    return f"Exporting a run of `qkm fit` on {N_RECORDS:,} records, with k = 5", header, rows
