"""The page that describes a supplement's files and columns to somebody who has nothing else."""

from typing import Any

from qkm_runtime.reports.page import Card, Page

SOURCES = {
    "device": "The counts were measured on {backend}, a real device.",
    "simulation": (
        "The counts were simulated, on {backend}. No quantum device was used, and QPU seconds are "
        "a forecast."
    ),
    "random data": (
        "The counts are random data from {backend}, a mock device. Nothing was measured or "
        "simulated, so they and any labels mean nothing."
    ),
}

# The columns of each table, in their order.
COUNT_COLUMNS = {
    "fit": "The fit's number, as in fits/ and settings.json.",
    "start": "Which of the fit's n_init starts. The result's starts has the SSE of each.",
    "iteration": "The iteration that asked for the row. It is 0 for a measured start.",
    "prediction": "The number of a call of predict or transform, as in predictions/.",
    "call": "The number of a call of Sampler.run or Engine.sample.",
    "pub": "The PUB's position in that call.",
    "pub_row": "The position of the parameter values in that PUB, with its shape flattened.",
    "request": "The number of a set of rows that were asked for together.",
    "row": "The row's position in its request. A row is one set of angles, on one tile.",
    "purpose": (
        "margin: a record against the difference of two centroids (1:2). distance: a record "
        "against a centroid. fidelity: a record against a landmark (QKernelKMeans). sample: a "
        "caller's own circuit. probe, tile check and mitigation: rows with a known answer, which "
        "measure the noise."
    ),
    "record": (
        "The record, as in records.csv. 1:2 and a kernel fit measure equal records once, under the "
        "first of them. A kernel fit's probe compares its record with itself."
    ),
    "landmark": "For a fidelity, the landmark, by its number in the fit's records.csv.",
    "centroid": "The centroid, as in centroids.csv under the same request.",
    "rival": (
        "For a margin, the other centroid. In a measured start and in transform it is the origin, "
        "which centroids.csv lists last."
    ),
    "features": "For a margin, the positions of the features that the row loads.",
    "probe_of": "For a probe beside distances, the centroid that is loaded in a record's place.",
    "sign": (
        "For a margin, −1 if the difference is reversed. For a probe, 1 if it compares a vector "
        "with itself, and −1 with its opposite."
    ),
    "job": "The job's id, as in jobs.csv.",
    "source": "Where the counts came from: device, simulation or random data.",
    "circuit": "The circuit's number, as in circuits/.",
    "tile": "The patch of qubits that ran the row, beside the other patches.",
    "qubits": "The device's qubit for each qubit of the circuit, in the circuit's order.",
    "outcome": "The classical bits, with bit 0 on the right. Read this column as text.",
    "weight": (
        "1 if the outcome is a match and 0 if not, or a custom comparator's own weight. It is "
        "empty for a discarded outcome."
    ),
    "fate": (
        "In a fit, the line of the ledger: kept, probes, or lost to the register (post-selection), "
        "the ancilla or padding. A Sampler's row is replaced if it was measured again on a better "
        "tile."
    ),
    "count": "How many shots gave this outcome. Counts are raw, and never corrected.",
}
JOB_COLUMNS = {
    "job": "The id that the device gave it. It is empty if the device never took it.",
    "tag": "The tag that was sent with it.",
    "backend": "The device or the simulator.",
    "source": "As in counts.csv.",
    "state": "Only a job that is done has counts.",
    "session": "The id of its Session or Batch.",
    "created": "When it was made, in UTC.",
    "started": "When it began to run.",
    "ended": "When the run saw it end.",
    "executions": "Its shots of the whole device, each of which runs one row on every tile.",
    "rep_delay": "The seconds between its shots.",
    "forecast_seconds": "Its QPU seconds by this package's price model.",
    "billed_seconds": "Its bill. It is empty on a simulator, and while the bill is missing.",
    "qpu_seconds": (
        "The bill or else a forecast, plus a share of a Session's idle time. These add up to the "
        "run's usage."
    ),
    "copy_of": "If it is an unwanted second copy of a job, that job's tag.",
    "reason": "Why it gave no counts.",
}
_FILES = {
    "counts.csv": "A line for each outcome of each row in each job.",
    "jobs.csv": "A line for each job, with its bill.",
    "settings.json": (
        "The backend, options, library versions and usage, and each fit's settings and result."
    ),
    "circuits/N.qasm": (
        "Circuit N in OpenQASM 3, as it ran on one tile. Its inputs are the angles."
    ),
    "circuits/N-source.qasm": "The same before transpiling, where the run stored that.",
    "circuits/N-angles.csv": "The inputs of each row, by its request and row.",
    "fits/N/records.csv": (
        "Each record of fit N, with its final label, that label's confidence, its sample_weight "
        "and its features."
    ),
    "fits/N/centroids.csv": "The centroids that each request was about.",
    "fits/N/final_centroids.csv": "The fit's result.",
    "fits/N/landmarks.csv": "A kernel fit's landmarks. It has no centroids.",
    "predictions/N/": "The records.csv, and centroids.csv or landmarks.csv, of prediction N.",
}
_READING = {
    "Units": (
        "Records and centroids are in the input's own units. The circuits load them as points: "
        "(value − origin) / unit, with the origin and the unit that settings.json has for each "
        "feature. Below, x is a record's point and c a centroid's."
    ),
    "Fidelity": (
        "A row runs the feature map for its record, and the inverse for its landmark. On a tile of "
        "q qubits its score is about c k + (1 − c) / 2^q, for their fidelity k. The contrast c "
        "follows from the same tile's probes in the same request, whose k is 1."
    ),
    "Score": "A pair's score is the mean weight of the shots that have one.",
    "Margins": (
        "With no noise, 2 × score − 1 is the sign times the cosine of x and centroid − rival, both "
        "cut down to the row's features. The angles load both after one random rotation."
    ),
    "Distances": (
        "A built-in comparator gets unit vectors: (2x, |x|² − 1) / (|x|² + 1) for the embedding "
        "isp, and x / |x| for l2. With no noise, the Hadamard test's score is (1 + cosine) / 2. So "
        "for isp, the squared distance is (1 − score) (1 + |x|²) (1 + |c|²)."
    ),
    "Labels": (
        "With fixed shots and no probes, a 1:1 fit's label is the centroid with the least such "
        "distance in its last iteration. Under the paper's rule, and for a custom comparator with "
        "no distance of its own, it is the one with the highest score. Ties are drawn at random."
    ),
    "Samples": (
        "A PUB's row may be spread over several tiles, whose counts add up. If that gives more "
        "shots than were asked for, the caller's result drops the surplus at random."
    ),
}


def supplement_page(settings: dict[str, Any]) -> Page:
    """Build the page from the content of `settings.json`."""
    source = SOURCES[settings["source"]].format(backend=settings["backend"])
    usage = settings["usage"]
    basis = "billed by IBM" if usage["billed"] else "forecast"
    numbering = (
        "Fits, iterations, predictions, calls, requests and circuits are numbered from 1, and all "
        "else from 0. A cell is empty where its column does not apply."
    )
    return Page(
        title="Supplement to a run of qkm_runtime",
        subtitle=source,
        alerts=settings["notes"],
        headlines=[
            (f"{usage['jobs']:,}", "jobs"),
            (f"{usage['executions']:,}", "executions"),
            (f"{usage['qpu_seconds']:,.1f}", f"QPU seconds, {basis}"),
        ],
        cards=[
            _card("The files", "A run has only those that apply to it.", _FILES),
            _card("The columns of counts.csv", numbering, COUNT_COLUMNS),
            _card("Reading the counts", "", _READING),
            _card("The columns of jobs.csv", "", JOB_COLUMNS),
            _card("Versions", "Those that the run began with.", settings["versions"] or {}),
        ],
    )


def _card(title: str, note: str, entries: dict[str, str]) -> Card:
    return Card(title, note, rows=list(entries.items()), text_columns=2, wide=True)
