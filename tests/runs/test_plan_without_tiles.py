import pytest

from qkm_runtime import QKMeans


@pytest.mark.parametrize(("backend", "says_so"), [("aer", True), ("fake_manila", False)])
def test_only_a_plan_on_a_simulator_with_no_map_says_that_it_has_no_tiles(backend, says_so):
    plan = QKMeans(2, backend=backend, random_state=0).plan([[0, 1], [1, 0], [8, 9], [9, 8]])
    assert ("priced without tiles" in plan["forecast"]) == says_so
