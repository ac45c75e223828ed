"""`qkm predict` and a loaded model treat new records as the run treated its own."""

import pickle
import warnings
from dataclasses import replace
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from qkm_runtime import QKMeans, QkmError, QkmWarning
from qkm_runtime.runs.new_records import new_features
from qkm_runtime.runs.preprocessing import Preprocessing
from tests.support import qkm, qkm_json, same_partition

# The median mass is that of the middle group, which only its colour tells from the first.
BIRDS = pd.DataFrame(
    {
        "ring_id": range(12),
        "colour": ["red"] * 4 + ["blue"] * 8,
        "mass": [20, 21, 19, 20, 20, 21, None, 20, 50, 51, 49, 50],
    }
)
NEW = "mass,colour\n20,red\n,blue\n50,green\n20,\n"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("birds")
    BIRDS.to_csv(folder / "birds.csv", index=False)
    flags = ("--columns", "colour,mass", "--fill-missing", "-k", 3, "--seed", 0)
    return folder / "run", qkm_json(
        "fit", folder / "birds.csv", *flags, "--run-dir", folder / "run"
    )


@pytest.fixture
def new(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("new.csv").write_text(NEW)
    return "new.csv"


def expected(summary):
    return [summary["labels"][row] for row in (0, 4, 8, 4)]


def test_the_fit_gives_shares_of_categories_and_marks_filled_records(run, new):
    folder, summary = run
    assert same_partition(summary["labels"], np.arange(12) // 4)
    assert summary["columns"] == ["colour=blue", "colour=red", "mass"]
    assert summary["filled"] == [6]
    assert summary["centroids"][summary["labels"][0]] == pytest.approx([0, 1, 20], abs=1e-9)
    stderr = qkm("resume", folder, "--out", "out.csv").stderr
    assert '--columns "colour,mass" --fill-missing' in stderr
    assert pd.read_csv("out.csv")["filled"].dropna().to_dict() == {6: "mass"}


def test_predict_fills_and_encodes_with_the_runs_own_values(run, new):
    folder, summary = run
    stderr = qkm("predict", folder, new, "--out", "out.csv").stderr
    written = pd.read_csv("out.csv")
    assert written["cluster"].tolist() == expected(summary)
    assert written["filled"].fillna("").tolist() == ["", "mass", "", "colour"]
    assert "1 in 'colour' with 'blue', 1 in 'mass' with 21" in stderr
    assert "Warning: line 4: 'colour' has 'green', which the fit did not see" in stderr
    assert len(qkm_json("predict", folder, new, "--drop-missing")["labels"]) == 2

    Path(new).write_text(NEW.replace("mass,colour", "grams,hue"))
    result = qkm_json("predict", folder, new, "--columns", "hue,grams")
    assert result["labels"] == expected(summary)
    assert result["filled"] == [1, 3]
    assert "'red' is not a number" in qkm("predict", folder, new, "--columns", "1,2", code=2).stderr


def test_a_loaded_model_does_the_same(run, new):
    folder, summary = run
    model = pickle.loads(pickle.dumps(QKMeans.load(folder)))
    assert model.feature_names_in_.tolist() == ["colour", "mass"]
    frame = pd.read_csv(new).assign(other=1)
    words = [["red", "20"], ["blue", " "], ["green", 50], ["?", 20]]
    nulls = frame.convert_dtypes()[["colour", "mass"]].to_numpy()
    for records in (frame, frame.convert_dtypes(), nulls, words, pa.Table.from_pandas(frame)):
        with pytest.warns(QkmWarning) as caught:
            assert model.predict(records).tolist() == expected(summary)
        filled, unseen = (str(each.message) for each in caught)
        assert "1 in 'colour' with 'blue', first in row 3; 1 in 'mass' with 21" in filled
        assert "Row 2 of X: 'colour' has 'green'" in unseen
    with pytest.raises(QkmError, match=r"the run's columns, \['colour', 'mass'\]"):
        model.predict(frame.rename(columns={"mass": "grams"}))
    assert len(model.set_params(run_dir=None).fit([[0], [1], [9]]).predict([[2]])) == 1


def test_a_run_that_filled_nothing_fills_only_when_asked(new):
    BIRDS.dropna().to_csv("birds.csv", index=False)
    flags = ("--columns", "colour,mass", "-k", 3, "--seed", 0, "--run-dir", "run")
    labels = qkm_json("fit", "birds.csv", *flags)["labels"]
    assert "--fill-missing" in qkm("predict", "run", new, code=2).stderr
    result = qkm_json("predict", "run", new, "--fill-missing")
    assert result["labels"] == [labels[row] for row in (0, 4, 8, 4)]
    with pytest.raises(QkmError, match="row 3, column 'colour'"):
        QKMeans.load("run").predict(pd.read_csv(new))


def test_a_far_value_is_named_by_its_line_or_row(run, new):
    folder, summary = run
    Path(new).write_text("Birds\nmass,colour\n20,red\n9999,blue\n80,blue\n20,blue\n")
    done = qkm("predict", folder, new, "--out", "out.csv")
    assert "Warning: line 4: 'mass' has a value as far out as 9,999" in done.stderr
    assert pd.read_csv("out.csv")["cluster"][0] == summary["labels"][0]
    model = QKMeans.load(folder)
    frame = pd.read_csv(new, skiprows=1)
    with pytest.warns(
        QkmWarning, match="9,999 in row 1, column 'mass', where the fit saw 19 to 51"
    ):
        model.predict(frame)
    with warnings.catch_warnings(action="error"):
        model.predict(frame.drop(1))


@pytest.mark.parametrize("kind", ["NA", "None"])
def test_a_category_that_pandas_reads_as_a_gap_is_named(kind):
    steps = Preprocessing(["zone"], {"zone": ["EU", kind]}, {"zone": "EU"})
    text = f"zone\nEU\n{kind}\n"
    advice = f"category '{kind}'.*keep_default_na=False"
    with pytest.warns(QkmWarning, match=f"1 in 'zone' with 'EU', first in row 1.*{advice}"):
        new_features(QKMeans(), pd.read_csv(StringIO(text)), steps)
    with pytest.raises(QkmError, match=advice):
        new_features(QKMeans(), pd.read_csv(StringIO(text)), replace(steps, fill={}))
    result = new_features(QKMeans(), pd.read_csv(StringIO(text), keep_default_na=False), steps)
    assert result.tolist() == [[1, 0], [0, 1]]


def test_a_loaded_float32_fit_stays_float32(tmp_path):
    records = np.array([[0, 1], [1, 1], [9, 5]], np.float32)
    QKMeans(2, random_state=0, max_iter=1, run_dir=tmp_path).fit(records)
    model = QKMeans.load(tmp_path)
    assert model.cluster_centers_.dtype == np.float32
    assert model.transform(records[:1]).dtype == np.float32


@pytest.mark.parametrize(
    ("records", "column"),
    [
        (pd.DataFrame({"a": [1, 2], "b": [3, pd.NA]}), "'b'"),
        (pa.table({"a": [1, 2], "b": [3, None]}), "'b'"),
        ([[1, 3], [2, pd.NA]], "1"),
    ],
)
def test_any_kind_of_null_is_named_by_its_column(records, column):
    with pytest.raises(QkmError, match=f"NaN in row 1, column {column}\\."):
        QKMeans(2).fit(records)


def test_a_repeated_exclude_adds_up_and_a_repeated_columns_warns(new):
    Path(new).write_text("a,b,c\n1,2,4\n5,1,9\n7,7,3\n")
    done = qkm("fit", new, "-k", 2, "--max-iter", 1, "--exclude", "a", "--exclude", "b")
    assert "Columns used: 'c'." in done.stderr
    assert "--exclude a --exclude b" in done.stderr
    stderr = qkm("fit", new, "--columns", "a", "--columns", "b", code=2).stderr
    assert "only the last --columns counts" in stderr
    assert "Columns used: 'b'." in stderr


def test_predict_reads_its_file_with_the_runs_flags(new):
    Path(new).write_text("Sales\na\tb\n1.200\t5\n1.300\t5\n9.400\t5\n")
    flags = ("--decimal", ",", "--header", "--skip-rows", 1, "--no-standardize", "--fill-missing")
    fitted = qkm_json("fit", new, "-k", 2, *flags, "--seed", 0, "--run-dir", "run")
    assert qkm_json("predict", "run", new)["labels"] == fitted["labels"]
