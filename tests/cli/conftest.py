import numpy as np
import pytest
from sklearn.datasets import make_blobs

from tests.cli.birds import CENTRES, write_table


@pytest.fixture
def birds(tmp_path, monkeypatch):
    """Write birds.csv, whose four clusters only show when both columns are scaled."""
    monkeypatch.chdir(tmp_path)
    noise, truth = make_blobs(60, centers=np.zeros((4, 2)), cluster_std=0.04, random_state=0)
    write_table(tmp_path / "birds.csv", ["beak", "mass"], CENTRES[truth] + noise * [10, 2000])
    return truth
