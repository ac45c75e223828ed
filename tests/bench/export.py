"""The memory that an export takes, in a process of its own."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

from sklearn.datasets import make_blobs

from qkm_runtime import QKMeans, export_run
from tests.bench.speed import in_new_process, timed
from tests.bench.targets import Figure

N_RECORDS = 100_000
FITS = {"1:2": {}, "1:1": {"variant": "1:1", "shots": 256, "max_iter": 3}}


def fit(folder, params):
    records, _ = make_blobs(N_RECORDS, n_features=4, centers=5, cluster_std=2.5, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        QKMeans(5, run_dir=folder, random_state=0, **params).fit(records)


def export_seconds(folder):
    return timed(partial(export_run, folder))


def memory():
    rows = []
    for name, params in FITS.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            in_new_process(fit, folder, params)
            seconds, _, peak = in_new_process(export_seconds, folder)
            with (folder / "export/counts.csv").open() as counts:
                n_lines = sum(1 for _ in counts) - 1
            journal = (folder / "journal.sqlite").stat().st_size
            files = sum(path.stat().st_size for path in (folder / "export").rglob("*.*"))
        sizes = [f"{n_lines:,}", f"{journal / 1e6:.0f}", f"{files / 1e6:.0f}"]
        rows.append([name, *sizes, f"{seconds:.0f}", Figure(peak, ".0f", most=1000)])
    header = ["", "Lines of counts", "Journal, MB", "Files, MB", "Seconds", "Peak MB"]
    return f"Exporting a fit of {N_RECORDS:,} records, four features and k = 5", header, rows
