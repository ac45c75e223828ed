"""Made-up rows of a study, whose medians can be worked by hand."""

import itertools

from qkm_runtime.reports.study_rows import COLUMNS

COMPARATORS = ("hadamard", "swap")
SOURCES = ("readout", "gate")
SCALES = (1.0, 2.0, 4.0)


def row(**values):
    defaults = {"data": "mine", "method": "quantum", "status": "done", "seed": 0, "reliable": True}
    return dict.fromkeys(COLUMNS) | defaults | values


def median_ari(comparator, noise, scale):
    return 0.9 - 0.1 * COMPARATORS.index(comparator) - 0.05 * (1 + SOURCES.index(noise)) * scale


def grid():
    """Return three seeds of each combination, whose quartiles are 0.01 below and 0.02 above."""
    rows = []
    for comparator, noise, scale in itertools.product(COMPARATORS, SOURCES, SCALES):
        factors = {"comparator": comparator, "noise": noise, "noise_scale": scale}
        for seed, offset in enumerate([-0.02, 0, 0.04]):
            ari = median_ari(comparator, noise, scale) + offset
            rows.append(row(**factors, seed=seed, ari=ari))
    return [*rows, row(method="kmeans", ari=0.95)]
