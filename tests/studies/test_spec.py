"""What a study's description may hold, and how its mistakes are refused."""

import numpy as np
import pandas as pd
import pytest

from qkm_runtime import QkmError
from qkm_runtime.studies import run_study
from qkm_runtime.studies.spec import expand_spec

SMALL = {"data": "blobs3", "seeds": 2, "baselines": []}
RECORDS = np.random.default_rng(0).normal(size=(12, 2))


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
