"""Packing sends every shot once, in few jobs, and within the limits."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkm_runtime import QkmError
from qkm_runtime.engine.compiling.layout import Layout, Prepared, Profile
from qkm_runtime.engine.queue.packing import Limits, all_jobs, job_seconds
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.utils.tiles import assign_tiles, pass_by_pass
from tests.support import rotations


def request(name, rows, shots, tiles=1, seconds=1e-4, delay=None):
    profile = Profile(2, 0, 2, tiles, 1.0, seconds)
    layout = Layout(rotations(2), "", (0, 1), ((0, 1),) * tiles, profile)
    dealt = assign_tiles(np.arange(rows), tiles)
    order = pass_by_pass(dealt)
    return Request(
        name,
        Prepared("", layout, profile, delay, 0, seconds),
        np.zeros((rows, 2)),
        dealt[order],
        shots,
        order,
    )


def pack(requests, executions, **limits):
    queue = [piece for each in requests for piece in each.missing([])]
    return list(all_jobs(queue, Limits(executions, lambda shots: shots, **limits)))


sizes = st.tuples(st.integers(1, 40), st.sampled_from([1, 7, 16, 48, 64, 500]), st.integers(1, 5))


@settings(max_examples=150)
@given(st.lists(sizes, min_size=1, max_size=6), st.integers(100, 5000), st.integers(300, 10**5))
def test_every_shot_of_every_row_travels_once_and_within_the_limits(shapes, executions, bits):
    requests = [request(str(i), *shape) for i, shape in enumerate(shapes)]
    jobs = pack(requests, executions, result_bits=bits)
    sent = {each.key: np.zeros((len(each.rows), each.shots), int) for each in requests}
    for job in jobs:
        assert 0 < sum(p.n_passes * p.shots for p in job) <= executions
        assert sum(p.n_passes * p.shots * p.n_tiles * 2 for p in job) <= bits
        for p in job:
            sent[p.request.key][p.start : p.stop, p.first_shot : p.first_shot + p.shots] += 1
    assert all((times == 1).all() for times in sent.values())


@given(st.lists(st.integers(1, 50), min_size=1, max_size=8), st.integers(1, 60))
def test_equal_shots_fill_the_fewest_jobs(rows, rows_in_a_job):
    jobs = pack([request(str(i), n, 100) for i, n in enumerate(rows)], 100 * rows_in_a_job)
    assert len(jobs) == math.ceil(sum(rows) / rows_in_a_job)


@given(st.integers(1, 30), st.integers(1, 6), st.integers(20, 400), st.data())
def test_what_is_missing_is_what_was_not_measured(rows, tiles, executions, data):
    whole = request("a", rows, 50, tiles)
    pieces = [piece for job in pack([whole], executions) for piece in job]
    done = [piece for piece in pieces if data.draw(st.booleans())]
    total = np.zeros(rows, int)
    for piece in [*done, *whole.missing((p.start, p.stop, p.shots) for p in done)]:
        total[piece.start : piece.stop] += piece.shots
    assert (total == 50).all()


@given(st.lists(st.integers(-5, 30), min_size=1, max_size=60), st.integers(1, 9))
def test_a_group_stays_on_one_tile(groups, tiles):
    dealt = assign_tiles(np.array(groups), tiles)
    assert len(set(zip(groups, dealt, strict=True))) == len(set(groups))
    assert set(dealt) == set(range(dealt.max() + 1)) <= set(range(tiles))


def test_different_shots_share_a_job_only_with_a_large_common_factor():
    assert len(pack([request("a", 5, 2048), request("b", 5, 3072)], 10**7)) == 1
    assert len(pack([request("a", 5, 1024), request("b", 5, 1023)], 10**7)) == 2


def test_time_and_payload_limit_a_job_too():
    assert len(pack([request("a", 10, 1000, seconds=1.0)], 10**7, seconds=5000)) == 2
    assert len(pack([request("a", 1000, 1)], 10**7, payload_bytes=12_000)) == 2


def test_a_circuit_that_no_job_can_hold_is_refused():
    with pytest.raises(QkmError, match="more than a job may hold"):
        pack([request("a", 1, 10)], 10**7, payload_bytes=100)


def test_a_job_has_one_delay_and_is_priced_by_its_rows_and_executions():
    short, usual = (request(name, 5, 100, delay=d) for name, d in (("a", 5e-5), ("b", None)))
    assert [len(job) for job in pack([short, usual, short], 10**7)] == [2, 1]
    # Rows of 300 shots go three times beside those of 100.
    (job,) = pack([short, request("c", 2, 300, delay=5e-5)], 10**7)
    assert job_seconds(job, Limits(10**7, int)) == pytest.approx(2.6 + 11e-4 + 1100 * 1.5e-4)
