"""The built-in comparators side by side, and the one-qubit one on large data."""

from qkm_runtime.circuits.catalogue import BUILT_IN
from tests.bench.data import at_hand
from tests.bench.margins import HEADER, middle, row, runs
from tests.bench.targets import Figure

MOST_SECONDS = {"digits": 35, "100,000 records": 95, "letter": 550}
SIZES = ("qubits", "two_qubit_gates", "tiles")


def side_by_side():
    rows = []
    for name in ("iris", "300 of blobs2"):
        for noise in ("calibrated", "rough"):
            for comparator in BUILT_IN:
                found = runs(name, 3, comparator=comparator, noise=noise)
                sizes = (f"{middle(found, key):g}" for key in SIZES)
                rows.append([*row(name, found, label=f"{name}, {noise}, {comparator}"), *sizes])
    for name in ("iris", "wine"):
        for comparator in BUILT_IN:
            found = runs(name, 3, comparator=comparator, backend="aer")
            label, _, *rest = row(name, found, label=f"{name}, no noise, {comparator}")
            nearest = Figure(middle(found, "nearest"), ".1%", least=0.98)
            rows.append([label, nearest, *rest, *(f"{middle(found, key):g}" for key in SIZES)])
    return "The comparators", [*HEADER, "Qubits", "Two-qubit gates", "Tiles"], rows


def one_qubit():
    rows = []
    for name in at_hand(MOST_SECONDS):
        for noise, factor in (("calibrated", 1), ("rough", 1.4)):
            found = runs(name, comparator="one-qubit", noise=noise)
            peak = Figure(max(run["peak"] for run in found), ".0f", most=1000)
            rows.append([*row(name, found, factor * MOST_SECONDS[name], f"{name}, {noise}"), peak])
    return "The one-qubit comparator on fake_kingston", [*HEADER, "Peak MB"], rows
