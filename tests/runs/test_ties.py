"""A record that is equally near two centres may get either."""

import numpy as np
import pytest

from qkm_runtime import QKMeans


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qkm_runtime.QkmWarning")
@pytest.mark.parametrize(("variant", "slope"), [("1:2", 0), ("1:2", 1), ("1:1", 0)])
def test_ties_that_are_predicted_one_at_a_time_fall_both_ways(variant, slope):
    model = QKMeans(2, variant=variant, random_state=0).fit([[-1, -slope], [1, slope]] * 2)
    labels = [model.predict([[-slope * y, y]])[0] for y in np.linspace(1, 2, 30)]
    assert 7 <= sum(labels) <= 23
