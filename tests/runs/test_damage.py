"""A damaged run is reported, and is neither used nor paid for again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from qkm_runtime import EngineOptions, QKMeans, QkmError, RunStoppedError
from qkm_runtime.engine import runs_folder
from tests.support import query

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize("start", [0, 20, 160])
def test_zeroed_records_with_no_checksum_are_not_used(tmp_path, start):
    folder = shutil.copytree(FORMATS / "run-2-finished", tmp_path / "run")
    data = bytearray(query(folder, "SELECT data FROM tasks")[0][0])
    data[start : start + 32] = bytes(32)
    query(folder, f"UPDATE tasks SET data = x'{data.hex()}'")
    with pytest.raises(QkmError, match="damaged"):
        QKMeans.load(folder)


def test_a_damaged_default_folder_is_not_passed_over(ibm):
    options = EngineOptions(mode="job", retry_delay=0.001)
    model = QKMeans(2, backend="ibm_quito", engine_options=options, random_state=0)
    records = np.random.default_rng(0).normal(size=(8, 2))
    with pytest.raises(RunStoppedError):
        model.set_params(max_qpu_seconds=0.001).fit(records)
    (journal,) = runs_folder().glob("*/journal.sqlite")
    journal.write_bytes(bytes(512) + journal.read_bytes()[512:])
    with pytest.raises(QkmError, match="damaged"):
        model.set_params(max_qpu_seconds=None).fit(records)
    assert not ibm.jobs
