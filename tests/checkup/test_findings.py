import pytest

from qkm_runtime.checkup.findings import draw_conclusions


@pytest.mark.parametrize(
    ("contrast", "bill", "phrase"),
    [(0.64, 5, "--noise-scale 2."), (0.02, 5, "no signal"), (0.9, None, "prices are unchecked")],
)
def test_the_verdict_on_figures_that_are_given(contrast, bill, phrase):
    tile = {"contrast": contrast, "calibrated": 0.9, "rough": 0.8}
    setting = {"rep_delay": 1e-6, "tile_gap": 1, "seconds_per_execution": 12e-6}
    measured = {
        "settings": [setting | {"shots_per_tile": 4096, "tiles": [tile]}],
        "jobs": [{"forecast": 5, "billed": bill}] * 2,
        "simulated": False,
        "refused_delay": None,
        "unchecked": [],
        "other_seconds": {"unused_jobs": 0, "session_gaps": 0},
        "bills_estimated": False,
        "short_rows": 5000,
    }
    findings = draw_conclusions(measured)
    assert phrase in findings["verdict"]
    assert findings["advice"]["flags"] == "--tile-gap 1"
