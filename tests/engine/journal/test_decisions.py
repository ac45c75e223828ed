"""A decision is made once in a run, and a resume replays it."""

from contextlib import closing, contextmanager

import anyio
import numpy as np

from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.decisions import Decisions


@contextmanager
def opened(folder):
    with closing(Database(folder, writer=True)) as database:
        yield Decisions(database)


def never():
    raise AssertionError("It was computed again.")


def test_a_resume_gets_the_first_values_and_computes_nothing(tmp_path):
    with opened(tmp_path) as decisions:
        assert decisions.once("shape", lambda: (2, np.int64(3))) == [2, 3]
        assert decisions.once("no bad tiles", list) == []
        decisions.arrays_once("tiles", lambda: {"tile": np.arange(3)})
        assert decisions.request_once("round", "first", {"pairs": np.ones(2)}) == "first"
    with opened(tmp_path) as decisions:
        assert decisions.once("shape", never) == [2, 3]
        assert anyio.run(decisions.once_async, "no bad tiles", never) == []
        assert decisions.arrays_once("tiles", never)["tile"].tolist() == [0, 1, 2]
        assert decisions.request_once("round", "second", {"pairs": np.zeros(2)}) == "first"
        assert decisions.get_arrays("round")["pairs"].tolist() == [1, 1]


def test_a_decision_made_during_an_await_stands():
    async def overtaken():
        decisions.once("key", lambda: "early")
        return "late"

    with opened(None) as decisions:
        assert anyio.run(decisions.once_async, "key", overtaken) == "early"


def test_a_run_with_no_folder_stores_no_arrays():
    with opened(None) as decisions:
        assert decisions.arrays_once("tiles", lambda: {"tile": np.arange(2)})["tile"].size == 2
        assert decisions.get_arrays("tiles") is None
