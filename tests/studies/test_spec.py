"""What a study's description may hold, and how its mistakes are refused."""

import numpy as np
import pandas as pd
import pytest
from sklearn.utils import Bunch

from qkm_runtime import QkmError, QkmWarning
from qkm_runtime.studies import run_study
from qkm_runtime.studies.spec import expand_spec, unused_factor_warnings

SMALL = {"data": "blobs3", "seeds": 2, "baselines": []}
RECORDS = np.random.default_rng(0).normal(size=(12, 2))
CLASSES = np.array(["a", "b", "c"] * 4)
FRAME = pd.DataFrame(RECORDS, columns=["x", "y"])


def test_tables_in_memory_run_as_their_file_does_and_are_kept_by_content(tmp_path):
    frame = pd.DataFrame(RECORDS, columns=["a", "b"])
    frame.to_csv(tmp_path / "table.csv", index=False)
    spec = {"k": np.array([2]), "seeds": 1, "baselines": []}
    (expected,) = run_study(spec | {"data": {"data": tmp_path / "table.csv"}}, tmp_path / "out")
    for data in (RECORDS, frame, RECORDS.tolist(), list(RECORDS), [frame]):
        progress = {}
        rows = run_study(spec | {"data": data}, tmp_path / "out", on_progress=progress.setdefault)
        assert rows == [expected]
        assert progress == {1: 1}


@pytest.mark.parametrize(
    ("data", "labels"),
    [
        ([RECORDS, "blobs3", RECORDS[1:]], ["data 1", "blobs3", "data 3"]),
        ({"mine": RECORDS, "built in": "blobs3"}, ["mine", "built in"]),
    ],
)
def test_several_tables_have_a_label_each(tmp_path, data, labels):
    rows = run_study(SMALL | {"data": data, "k": 2, "seeds": 1}, tmp_path)
    assert [row["data"] for row in rows] == labels


@pytest.mark.parametrize(
    "data",
    [None, 3, RECORDS[0], RECORDS * np.nan, pd.DataFrame({"a": ["x"]}), len, "1,2\n" * 200],
    ids=["none", "number", "flat", "gaps", "text column", "function", "a file's text"],
)
def test_other_data_is_refused_with_what_data_takes(tmp_path, data):
    with pytest.raises(QkmError, match="data takes a built-in set's name"):
        run_study({"data": data, "k": 2}, tmp_path)


def test_a_key_for_files_is_not_ignored_for_a_table_in_memory(tmp_path):
    with pytest.raises(QkmError, match="label_column applies to files"):
        run_study({"data": RECORDS, "k": 2, "label_column": 0}, tmp_path)
    with pytest.raises(QkmError, match="fill_missing applies to files"):
        run_study({"data": pd.DataFrame(RECORDS), "k": 2, "fill_missing": True}, tmp_path)


def test_keep_totals_reads_a_last_row_of_sums_as_a_record(tmp_path):
    rows = ["name,a,b", "p,1,20", "q,2,50", "r,7,30", "s,4,90", "t,9,10", "Total,23,200"]
    (tmp_path / "sums.csv").write_text("\n".join(rows))
    spec = SMALL | {"data": tmp_path / "sums.csv", "columns": ["a", "b"], "k": 2, "seeds": 1}
    assert run_study(spec, tmp_path)[0]["n_records"] == 5
    assert run_study(spec | {"keep_totals": True}, tmp_path)[0]["n_records"] == 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"varient": "1:k"}, "Did you mean 'variant'"),
        ({"variant": ["1:1", "2:k"]}, "variant must be one of"),
        ({"data": "irs"}, "Did you mean 'iris'"),
        ({"backend": "ibm_kingston"}, "runs on simulators"),
        ({"noise_scale": "high", "backend": "fake_quito"}, "noise_scale must be"),
        ({"noise_scale": [1, 2]}, "needs a fake backend"),
        ({"noise": "gates", "backend": "fake_quito"}, "noise must be one of"),
        ({"noise": "gate"}, "needs a fake backend"),
        ({"n_init": [1, 0]}, "n_init must be"),
        ({"split_merge": "yes"}, "split_merge must be"),
        ({"label_error": [0.01, 5]}, "label_error is a share"),
        ({"target_qpu_seconds": "soon"}, "target_qpu_seconds must be"),
        ({"init": "best"}, "init must be"),
        ({"init": [[0, 0]]}, r"k=2 on blobs3 needs \(2, 2\)"),
        ({"init": lambda *_: None}, "not a function"),
        ({"data": (RECORDS, CLASSES[1:]), "k": 2}, "one class for each record"),
        ({"data": (RECORDS, [0] * 11 + [None]), "k": 2}, "no class, the first at index 11"),
        ({"data": (RECORDS, np.full(12, np.nan)), "k": 2}, "have no class"),
        ({"data": FRAME, "k": 2, "label_column": "kind"}, "no column of 'data'"),
        ({"data": FRAME.assign(kind=CLASSES), "k": 2}, "name it with label_column"),
        ({"data": (FRAME, CLASSES), "k": 2, "label_column": "x"}, "leave label_column out"),
        ({"seeds": []}, "empty list"),
        ({"baselines": ["k-means"]}, "baselines must be one of"),
    ],
)
def test_a_mistake_is_refused_before_any_work(tmp_path, change, message):
    with pytest.raises(QkmError, match=message):
        run_study(SMALL | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("keys", "variants"),
    [({}, {"1:2"}), ({"encoding": ["direct", "ffqram"]}, {"1:1"}), ({"paper": True}, {"1:1"})],
)
def test_auto_is_one_variant_for_a_whole_study(keys, variants):
    assert {cell.factors["variant"] for cell in expand_spec(SMALL | keys)} == variants


@pytest.mark.parametrize(
    "keys",
    [
        {"data": (RECORDS, CLASSES)},
        {"data": [RECORDS.tolist(), CLASSES.tolist()]},
        {"data": [(FRAME, pd.Series(CLASSES, dtype="category"))]},
        {"data": Bunch(data=RECORDS, target=CLASSES)},
        {"data": FRAME.assign(kind=CLASSES), "label_column": "kind"},
        {"data": FRAME.assign(kind=CLASSES, id="n"), "label_column": "kind", "exclude": "id"},
        {"data": FRAME.assign(kind=CLASSES, z=1), "label_column": "kind", "columns": ["x", "y"]},
    ],
)
def test_every_way_to_give_classes_makes_the_same_cell(keys):
    (cell,) = expand_spec(SMALL | {"k": 2, "seeds": 1, "standardize": False} | keys)
    assert cell.factors["data"] == "data"
    assert cell.data.truth == tuple(CLASSES)
    np.testing.assert_array_equal(cell.data.records, RECORDS)


def test_two_tables_are_not_a_table_and_its_classes():
    cells = expand_spec(SMALL | {"data": (RECORDS, RECORDS[:, :1]), "k": 2, "seeds": 1})
    assert [cell.data.truth for cell in cells] == [None, None]


def test_given_centroids_are_in_the_datas_own_units():
    records = 100 + 5 * RECORDS
    spec = {"data": records, "k": 2, "seeds": 1, "init": [records[:2], records[2:4]]}
    cells = expand_spec(spec | {"baselines": ["kmeans"]})
    assert len(cells) == 4
    for cell, first in zip(cells, [0, 2, 0, 2], strict=True):
        np.testing.assert_allclose(cell.model().init, cell.data.records[first : first + 2])


def test_a_factor_that_changes_nothing_gets_a_warning(tmp_path):
    with pytest.warns(QkmWarning, match="shots changes nothing.*the paper's variants"):
        rows = run_study(SMALL | {"variant": "1:2", "shots": [64, 256], "seeds": 1}, tmp_path)
    assert len(rows) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variant": "1:2", "encoding": "ffqram"}, "encoding changes nothing"),
        ({"variant": "1:k", "block_size": [2, 4]}, "block_size changes nothing"),
        ({"tiling": [True, False]}, "tiling changes nothing"),
        ({"backend": "fake_quito", "tiling": False, "tile_gap": [0, 1]}, "tile_gap changes"),
        ({"backend": "fake_quito", "noise": ["gate", "rough"], "noise_scale": 0}, "noise changes"),
        ({"variant": "1:1", "split_merge": True, "baselines": ["kmeans"]}, "split_merge changes"),
        ({"comparator": "swap", "label_error": [0.1, 0.01]}, "label_error changes nothing"),
        ({"delta": [0.1, 0.2]}, "delta changes nothing"),
        ({"data": "iris", "n_records": [20, 40]}, "n_records changes nothing"),
        ({"columns": ["x"]}, "columns changes nothing"),
        ({"init": [[0, 0], [1, 1]], "n_init": [1, 3]}, "n_init changes nothing"),
        ({"variant": ["auto", "1:2"]}, "2 values run as 1: '1:2'"),
        ({"max_iter": ["auto", 300, 5]}, "3 values run as 2"),
    ],
)
def test_each_kind_of_unused_factor_is_named(keys, message):
    (warning,) = unused_factor_warnings(SMALL | keys, expand_spec(SMALL | keys))
    assert message in warning


@pytest.mark.parametrize(
    "keys",
    [
        {"variant": ["1:2", "1:1"], "shots": [64, 256]},
        {"variant": "M:k", "block_size": ["auto", 4]},
        {"backend": ["aer", "fake_quito"], "noise": ["gate", "readout"], "noise_scale": [0, 1]},
        {"data": ["iris", "moon"], "n_records": [20, 40]},
        {"init": ["measured", "k-means++"], "n_init": [1, 2], "baselines": ["kmeans"]},
        {"label_error": ["auto", 0.01], "target_qpu_seconds": [None, 9]},
        {"split_merge": [True, False], "variant": ["1:2", "1:1"]},
        {"paper": True},
    ],
)
def test_a_factor_that_changes_some_runs_gets_no_warning(keys):
    assert unused_factor_warnings(SMALL | keys, expand_spec(SMALL | keys)) == []
