"""The last labels of runs that earlier releases left unfinished."""

import pytest

from qkm_runtime import QKMeans, QkmWarning


@pytest.mark.parametrize(
    "name", ["run-1-stopped", "run-2-paper-stopped", "run-3-margins-stopped", "run-3-paper-stopped"]
)
def test_they_are_recovered_from_the_counts_and_the_folder_is_left_as_it_was(stored, name):
    folder = stored(name)
    journal = (folder / "journal.sqlite").read_bytes()
    with pytest.warns(QkmWarning, match="unfinished"):
        model = QKMeans.load(folder, unfinished=True)

    last_stored = model.summary()["iterations"][-1]
    assert model.inertia_ == pytest.approx(last_stored["sse"])
    assert model.confidence_.mean() == pytest.approx(last_stored["mean_confidence"], abs=0.02)
    assert model.labels_.min() >= 0
    assert (folder / "journal.sqlite").read_bytes() == journal


def test_a_custom_comparators_need_its_code_and_the_error_says_how(stored):
    with pytest.raises(ValueError, match="max_qpu_seconds=0"):
        QKMeans.load(stored("run-3-custom-stopped"), unfinished=True)
