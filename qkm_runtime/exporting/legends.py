"""What each line of the counts measured, read from the legends in the journal.

A *legend* is the named arrays that a caller stored with its request. Each function here returns
some of the columns of `counts.csv`, for lines that are each given by a row and an outcome. Rows are
numbered in the caller's order.
"""

from typing import cast

import numpy as np

from qkm_runtime.circuits.shape import Encoding, Shape
from qkm_runtime.clustering.kernel import fidelities
from qkm_runtime.clustering.margins.design import PROBE
from qkm_runtime.exporting.tables import Columns, choose_words, only_where
from qkm_runtime.utils.arrays import Arrays, Ints

# Arrays with an integer for each row, which any legend may have. They become columns as they are.
_ROW_ARRAYS = ("pub", "pub_row", "record")


def margin_columns(design: Arrays, rows: Ints, outcomes: Ints) -> Columns:
    """Describe lines of the 1:2 variant, whose legend is a `Design`."""
    questions = design["question"][rows]
    is_data = questions != PROBE
    features = [" ".join(map(str, each[each >= 0])) for each in design["features"]]
    return {
        "purpose": choose_words(["probe", "margin"], is_data),
        "record": only_where(is_data, design["record"][questions]),
        "centroid": only_where(is_data, design["holder"][questions]),
        "rival": only_where(is_data, design["rival"][questions]),
        "features": only_where(is_data, choose_words(features, design["slice"][rows])),
        "sign": design["sign"][rows],
        "weight": (outcomes == 0).astype(np.int64),
        "fate": choose_words(["probes", "kept"], is_data),
    }


def kernel_columns(design: Arrays, rows: Ints, outcomes: Ints) -> Columns:
    """Describe lines of a kernel fit or prediction, whose legend is the kernel's `Design`."""
    landmark = design["landmark"][rows]
    is_data = landmark != fidelities.PROBE
    return {
        "purpose": choose_words(["probe", "fidelity"], is_data),
        "record": design["record"][rows],
        "landmark": only_where(is_data, design["landmarks"][landmark]),
        "weight": (outcomes == 0).astype(np.int64),
        "fate": choose_words(["probes", "kept"], is_data),
    }


def distance_columns(legend: Arrays, rows: Ints, outcomes: Ints, reading: Arrays | None) -> Columns:
    """Describe lines of the paper's variants or of a custom comparator.

    Args:
        legend: That of a `Round`. Its data rows come before its probes.
        rows: Each line's row.
        outcomes: Each line's outcome. In 1:k and M:k, that names the pair which was compared.
        reading: A custom comparator's sorted `outcomes` and their `weights`. It is missing if the
            run stopped before the request had all its counts.
    """
    row_records = legend["row_records"]
    n_data_rows, n_records = row_records.shape
    n_centroids = legend["row_centroids"].shape[1]
    shape = Shape(cast(Encoding, str(legend["encoding"])), 1, n_records, n_centroids)

    is_read = np.ones(len(rows), dtype=bool)
    if shape.is_one_pair:
        record_index = centroid_index = np.zeros(len(rows), dtype=np.int64)
        weight = (outcomes == 0).astype(np.int64)
        passed = np.ones(len(rows), dtype=bool)
        if legend["custom"] and reading is None:
            is_read[:] = False
        elif legend["custom"] and reading is not None:
            weight = reading["weights"][np.searchsorted(reading["outcomes"], outcomes)]
            passed = ~np.isnan(weight)
    else:
        passed, record_index, centroid_index, ancilla = shape.split_outcomes(outcomes)
        weight = 1 - ancilla
    names_a_pair = (record_index < n_records) & (centroid_index < n_centroids)
    is_usable = passed & names_a_pair

    # Padding lets the arrays for one kind of row be indexed by the rows of both kinds.
    is_data = rows < n_data_rows
    probe_centroid = np.pad(legend["probe_centroid"], (n_data_rows, 0))[rows]
    probe_sign = np.pad(legend["probe_sign"], (n_data_rows, 0))[rows]
    data_rows = np.minimum(rows, n_data_rows - 1)
    record = row_records[data_rows, record_index % n_records]
    centroid = legend["row_centroids"][data_rows, centroid_index % n_centroids]
    centroid = np.where(is_data, centroid, probe_centroid if n_centroids == 1 else centroid_index)

    # A shot has the first of these fates that applies, as in the ledger.
    fates = {
        "probes": ~is_data,
        None: ~is_read,
        "register": ~passed,
        "padding": ~names_a_pair,
        "ancilla": (weight == 0) & ~legend["both_branches"],
        "kept": is_data,
    }
    return {
        "purpose": choose_words(["probe", "distance"], is_data),
        "record": only_where(is_data & (is_usable | (n_records == 1)), record),
        "centroid": only_where(is_usable | (n_centroids == 1), centroid),
        "probe_of": only_where(~is_data, probe_centroid),
        "sign": only_where(~is_data, probe_sign),
        "weight": only_where(is_usable & is_read, weight),
        "fate": choose_words(list(fates), np.argmax(list(fates.values()), axis=0)),
    }


def plain_columns(legend: Arrays, rows: Ints) -> Columns:
    """Describe lines whose legend has the columns themselves, as a Sampler's or a checkup's has."""
    columns: Columns = {"purpose": str(legend["purpose"]) if "purpose" in legend else None}
    for name in _ROW_ARRAYS:
        if name in legend:
            values = legend[name][rows]
            columns[name] = only_where(values >= 0, values)
    if "sign" in legend:
        columns["sign"] = legend["sign"][rows]
    return columns
