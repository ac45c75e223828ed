"""A summary compares the fit with classical k-means, in figures and in its verdict."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

from qkm_runtime import QKMeans
from qkm_runtime.runs.wording import verdict
from tests.support import standardised


def test_the_result_is_compared_with_k_means_from_the_same_start():
    records, _ = standardised("iris")
    start = records[[0, 60, 120]]
    summary = QKMeans(init=start, random_state=0).fit(records).summary()
    classical = KMeans(3, init=start, n_init=1, tol=0).fit(records)
    assert summary["classical"] == pytest.approx(
        {
            "sse": classical.inertia_,
            "shared_labels": np.mean(classical.labels_ == summary["labels"]),
        }
    )
    assert summary["verdict"].startswith("Converged")


@pytest.mark.parametrize(
    ("stopped", "sse", "words"),
    [
        ("shot noise", 100, "Converged after 4 iterations, as far as the shots can tell, with the"),
        ("tol", 103, "Converged after 4 iterations, with an SSE 3.0% above"),
        ("max_iter", 98, "Not converged: stopped at its limit of 4 iterations, with an SSE 2.0% b"),
    ],
)
def test_the_verdict(stopped, sse, words):
    classical = {"sse": 100, "shared_labels": 0.975}
    sentence = verdict({"stopped": stopped, "n_iter": 4, "sse": sse, "classical": classical})
    assert sentence.startswith(words)
    assert sentence.endswith("97.5% of the records.")
