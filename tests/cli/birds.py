"""A table of birds in four known clusters."""

import csv

import numpy as np

CENTRES = np.array([[10, 1000], [20, 1000], [10, 3000], [20, 3000]])


def write_table(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def labels_of_centres(summary):
    """Return the cluster that each of the true centres lies in."""
    return [np.abs(np.divide(summary["centroids"], c) - 1).sum(axis=1).argmin() for c in CENTRES]
