"""Whether two arrays are the same input, up to another machine's last digits."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_iris

from qkm_runtime.utils.hashing import same_angles, same_values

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


COLUMN_KINDS = {
    "continuous": lambda rng, n: rng.normal(size=n),
    "one decimal": lambda rng, n: rng.normal(5, 1, n).round(1),
    "three levels": lambda rng, n: np.resize([0.1, 0.2, 0.3], n),
    "binary": lambda rng, n: (rng.permutation(n) < 0.3 * n) * 1.0,
    "mostly zero": lambda rng, n: (rng.permutation(n) < 0.2 * n) * rng.uniform(1, 2, n),
    "years": lambda rng, n: 2000.0 + rng.permutation(n) % 7,
}
SCALERS = {
    "none": lambda table: table,
    "centred": lambda table: table - table.mean(axis=0),
    "standard": lambda table: (table - table.mean(axis=0)) / table.std(axis=0),
    "min-max": lambda table: (table - table.min(axis=0)) / np.ptp(table, axis=0),
}
FAR_VALUES = [999999999.0, -1e12, 9.97e36]
SEEDS = st.integers(0, 9999)
SIZES = st.sampled_from([12, 150, 3000])
KINDS = st.lists(st.sampled_from(list(COLUMN_KINDS)), min_size=1, max_size=4)


def draw_table(rng, kinds, n_rows):
    return np.column_stack([COLUMN_KINDS[kind](rng, n_rows) for kind in kinds])


def with_noise(rng, table):
    return table * (1 + rng.integers(-2, 3, table.shape) * np.finfo(float).eps)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    seed=SEEDS,
    kinds=KINDS,
    n_rows=SIZES,
    unit=st.sampled_from([1e-12, 1.0, 1000.0]),
    far=st.sampled_from([None, None, *FAR_VALUES]),
    scaler=st.sampled_from(list(SCALERS)),
)
def test_noise_is_the_same_through_any_scaler(seed, kinds, n_rows, unit, far, scaler):
    rng = np.random.default_rng(seed)
    table = draw_table(rng, kinds, n_rows)
    if far is not None:
        table[0, 0] = far
    scale = SCALERS[scaler]
    here = scale(with_noise(rng, table * unit))
    # The other machine also adds the rows up in another order.
    there = scale(with_noise(rng, table * unit)[::-1])[::-1]
    assert same_values(here, there)
    assert same_values(there, here)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    seed=SEEDS,
    kinds=KINDS,
    n_rows=SIZES,
    unit=st.sampled_from([1e-4, 1.0, 1e9]),
    far=st.sampled_from(FAR_VALUES),
    far_share=st.sampled_from([0.0, 0.1, 0.5, 0.9]),
    far_factors=st.sampled_from([[1], [1, -1], [1, 2, 3, 4, 5]]),
    is_otherwise_zero=st.booleans(),
    changes_many=st.booleans(),
)
def test_a_real_change_is_never_the_same(
    seed, kinds, n_rows, unit, far, far_share, far_factors, is_otherwise_zero, changes_many
):
    # Many different values in most of the rows are the column's ordinary ones.
    assume(far_share < 0.5 or len(far_factors) <= 2)
    rng = np.random.default_rng(seed)
    table = draw_table(rng, kinds, n_rows)
    if is_otherwise_zero:
        table[:, 0] = 0
    n_far = max(int(far_share * n_rows), 1)
    table[:n_far, 0] = far * np.resize(far_factors, n_far)
    changed = table.copy()
    changed[n_far : n_rows if changes_many else n_far + 1, 0] += 0.005
    assert not same_values(table * unit, changed * unit)
    assert not same_values(changed * unit, table * unit)


def test_a_change_among_far_values_counts():
    table = np.vstack([IRIS, IRIS[:20] + 1e12])
    assert not same_values(table, np.vstack([IRIS, IRIS[19::-1] + 1e12]))


@given(seed=SEEDS, kinds=KINDS, gain=st.sampled_from([1e-9, 0.4, 50.0]))
def test_angles_allow_for_rounding_and_for_no_other_gain(seed, kinds, gain):
    rng = np.random.default_rng(seed)
    records = SCALERS["standard"](draw_table(rng, kinds, 60))
    others = np.vstack([records[:30], rng.permutation(records)[:30]])
    angles = gain * (records - others)
    assert same_angles(angles, gain * with_noise(rng, records) - gain * others)
    assert not same_angles(angles, 1.001 * angles)


def test_a_tiny_parameter_counts_beside_ordinary_angles():
    assert not same_angles([[0.5, 100e-12], [2.0, 0]], [[0.5, 149e-12], [2.0, 0]])
