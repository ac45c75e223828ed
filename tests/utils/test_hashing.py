"""Whether two arrays are the same input, up to another machine's last digits."""

import numpy as np
import pytest
from sklearn.datasets import load_iris

from qkm_runtime.utils.hashing import same_values

IRIS = load_iris().data
TABLES = {
    "plain": IRIS,
    "one far row": np.vstack([IRIS, np.full((1, 4), 999999999.0)]),
    "one vast row": np.vstack([IRIS, np.full((1, 4), -1e150)]),
    "mostly far rows": np.vstack([IRIS, np.full((400, 4), 1e20)]),
    "tiny units": IRIS * 1e-200,
    "large offset": IRIS + 1e12,
    "offset and a far row": np.vstack([IRIS + 1e9, np.zeros((1, 4))]),
}
TABLES["standardised with a far row"] = (
    TABLES["one far row"] - TABLES["one far row"].mean(axis=0)
) / TABLES["one far row"].std(axis=0)


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_last_digits_do_not_count(table):
    noise = np.random.default_rng(0).uniform(-1e-15, 1e-15, table.shape)
    assert same_values(table, table * (1 + noise))


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_one_changed_cell_counts(table):
    changed = table.copy()
    changed[0, 0] = table[1, 0]
    assert not same_values(table, changed)


def test_a_zero_may_come_out_as_almost_zero():
    assert same_values([0.0, 0.0, 1.0, 0.0], [1e-16, -2e-16, 1.0, 0.0])


@pytest.mark.parametrize(("usual", "far"), [(1.0, 1e20), (0.0, 999999999.0)])
def test_a_far_value_hides_no_change_among_equal_values(usual, far):
    assert not same_values([usual, usual, usual, far], [usual, usual + 0.5, usual, far])


def test_shapes_and_absence_count():
    assert same_values(None, None)
    assert not same_values(None, [1.0])
    assert not same_values([1.0, 1.0], [1.0])
