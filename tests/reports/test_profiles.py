"""What sets each cluster apart."""

import numpy as np

from qkm_runtime.reports.profiles import Profiles
from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.runs.source import Source


def test_an_outlier_hides_no_other_clusters_traits():
    records = np.array([[9.0], [11]] * 5 + [[19], [21]] * 5 + [[1e9]])
    source = Source("data", ["mass"], np.zeros(1), np.ones(1), Preprocessing(["mass"]), [])
    assert [row[2] for row in Profiles(source, records, np.arange(21) // 10, None).rows()] == [
        "low mass (10 against 15)",
        "high mass (20 against 15)",
        "high mass (1,000,000,000 against 15)",
    ]
