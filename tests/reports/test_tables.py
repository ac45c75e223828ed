"""Numbers in tables."""

import pytest

from qkm_runtime.reports.tables import format_column


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([44_630.2, -1_234_567.8, 0.5], "44,630 -1,234,568 0.5"),
        ([0.000_012_345_6, 0.001], "0.00001235 0.001"),
        ([51.501_23, 51.503_45], "51.50123 51.50345"),
        ([1, -1e-17, -0.0], "1 0 0"),
        ([3e30, 1e30], "3e+30 1e+30"),
    ],
)
def test_amounts_print_as_people_write_them(values, shown):
    assert " ".join(format_column(values)) == shown
