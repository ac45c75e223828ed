"""How much noise can iris take, with and without probes? All of it is simulated.

python examples/noise_study.py out/noise-study
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

from qkm_runtime.reports import plot_study
from qkm_runtime.studies import run_study

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path, help="the study's folder; finished runs in it are kept")
parser.add_argument("--seeds", type=int, default=10)
arguments = parser.parse_args()

study = {
    "data": "iris",
    "backend": "fake_kingston",
    "noise_scale": [1, 4, 16],
    "probes": [True, False],
    "max_iter": 5,
    "seeds": arguments.seeds,
}
rows = run_study(study, arguments.out)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot_study(rows, "agreement", ax=left)
plot_study(rows, "qpu_seconds", ax=right)
figure.savefig(arguments.out / "noise_study.png")
print(f"Wrote {arguments.out / 'noise_study.png'}")
