"""Keys and codes are left out, and quantities are kept."""

import numpy as np
import pytest
from openpyxl import load_workbook

from qkm_runtime.data import write_labelled
from qkm_runtime.errors import InputError
from tests.data.tables import notices, table

RNG = np.random.default_rng(0)
SERIAL = (700_100 + RNG.integers(1, 4, 30).cumsum()).tolist()
SCATTERED = RNG.choice(np.arange(10_000, 99_999), 30, replace=False).tolist()
PADDED = [f"{n // 5:05}" for n in SCATTERED]
TWO_DIGITS = [f"{n % 12 + 1:02}" for n in range(30)]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("UID", SERIAL),
        ("Kunde", range(700_100, 700_130)),
        ("Kunde", RNG.permutation(30) + 5001),
        ("plant", range(1, 31)),
        ("postcode", PADDED),
        ("Gemeinde", PADDED),
        ("ZIP", SCATTERED),
        ("ZipCode", ["02134-1021", *SCATTERED]),
        ("account_number", SCATTERED * 2),
        ("invoice", SCATTERED),
        ("phone", [5_550_000 + n for n in SCATTERED]),
        ("reference", [4_006_381_333_931 + n * 977 for n in SCATTERED]),
        ("gadget", [4_006_381_333_931 + n * 977 for n in SCATTERED]),
        ("area_code", [1, 2, "12B", 2]),
        ("dept", [*TWO_DIGITS, "2A"]),
        ("house no", [4, 17, "9b", 4]),
        ("customer_id", [4, 17, "guest", 9]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_keys_and_codes_are_left_out(load, name, values):
    dataset = load(table(**{name: values}))
    assert dataset.feature_names == ("x",)
    assert len(dataset.features) == len(values)
    assert f"{name!r} (row numbers, ids or codes" in notices(dataset)


@pytest.mark.parametrize(
    ("name", "values", "warned"),
    [
        ("earned", SCATTERED, False),
        ("lines of code", SCATTERED, False),
        ("number of visits", SCATTERED, False),
        ("code reviews", SCATTERED, False),
        ("has_promo_code", [0, 1, 1, 0], False),
        ("phone", [35, 60, 42, 35], False),
        ("month", TWO_DIGITS, False),
        ("year", range(1990, 2020), False),
        ("income", sorted(SCATTERED), False),
        ("earned", sorted(SCATTERED), True),
        ("dept", TWO_DIGITS, True),
        ("weight_g", PADDED, True),
        ("pressure", range(100_100, 100_130), True),
        ("odometer", SERIAL, True),
        ("rpm", range(1000, 1150, 5), True),
        ("wavenumber", range(400, 430), True),
        ("Datum", range(20240101, 20240131), True),
        ("assets", [n * 10**7 + 977 for n in SCATTERED], True),
        ("visitors_no", range(990, 100, -30), True),
        ("day", range(1, 31), True),
        ("created", [1_700_000_000_000 + n * 977 for n in SCATTERED], True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_quantities_are_kept_and_doubtful_ones_get_a_warning(load, name, values, warned):
    dataset = load(table(**{name: values}))
    assert dataset.features[:, 0].tolist() == list(map(int, values))
    assert (f"Warning: {name!r}" in notices(dataset)) == warned
    assert ("--exclude" in notices(dataset)) == warned


def test_a_typo_in_a_quantity_does_not_make_it_a_code(load):
    with pytest.raises(InputError, match=r"line 4, column 'eggs': '12B'.*--exclude"):
        load(table(eggs=[4, 17, "12B", 9]))


@pytest.mark.parametrize("columns", [None, ("postcode",)])
def test_leading_zeros_are_written_back(load, tmp_path, columns):
    dataset = load(table(postcode=["04170", "10738"]), columns=columns)
    write_labelled(tmp_path / "out.xlsx", dataset, [0, 1], [1, 1])
    written = [row[0] for row in load_workbook(tmp_path / "out.xlsx").active.values]
    assert written == ["postcode", "04170", 10738 if columns else "10738"]
