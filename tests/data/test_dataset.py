import numpy as np
import pytest

from qkm_runtime.data import standardize


def test_hand_computed():
    standardised, mean, scale = standardize(np.array([[1.0, 10.0], [3.0, 30.0]]))
    assert standardised.tolist() == [[-1, -1], [1, 1]]
    assert mean.tolist() == [2, 20]
    assert scale.tolist() == [1, 10]


@pytest.mark.parametrize("values", [[0.0] * 7, [0.1] * 7, [1e308] * 7, [0.3, 0.1 + 0.2]])
def test_a_constant_column_becomes_zeros(values):
    standardised, mean, scale = standardize(np.array(values)[:, None])
    assert not standardised.any()
    assert mean[0] == values[0]
    assert scale[0] == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-300, 1e-20, 1e160, 1e307])
def test_units_do_not_matter(unit):
    features = np.random.default_rng(0).normal(size=(20, 2))
    standardised, mean, scale = standardize(features * unit)
    np.testing.assert_allclose(standardised, standardize(features)[0])
    np.testing.assert_allclose(standardised * scale + mean, features * unit)


def test_a_small_spread_on_a_large_offset_survives():
    assert standardize(np.array([[1.7e12], [1.7e12 + 1]]))[0].tolist() == [[-1], [1]]
