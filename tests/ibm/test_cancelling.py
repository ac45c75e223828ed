"""Work that is cancelled while its job waits to be sent is not sent."""

import threading

import anyio
import pytest

from qkm_runtime import Sampler
from tests.ibm.helpers import DEVICE, PATIENCE, echo, engine, fast, until
from tests.support import rotations


async def cancellable_echo(scope, *arguments):
    with scope:
        await echo(*arguments)


@pytest.mark.anyio
@pytest.mark.parametrize("shared", [False, True])
async def test_a_call_that_is_cancelled_while_the_session_opens_is_not_sent(ibm, shared):
    opening, cancelled = threading.Event(), threading.Event()
    ibm.faults.before("session_create", lambda _: (opening.set(), cancelled.wait(PATIENCE)))
    scope = anyio.CancelScope()
    async with engine() as on:
        async with anyio.create_task_group() as others:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(cancellable_echo, scope, on, 1, 200)
                if shared:
                    others.start_soon(echo, on, 2, 100)
                await until(opening.is_set)
                scope.cancel()
            cancelled.set()
        await echo(on, 3, 100)
    assert sum(job.executions for job in ibm.jobs) == (200 if shared else 100)


@pytest.mark.anyio
async def test_a_call_that_is_cancelled_while_it_waits_for_the_budget_is_not_sent(ibm):
    scope = anyio.CancelScope()
    # There is room for two jobs, but not beside the most that a queued one may cost.
    async with engine(budget=10, mode="job") as on:
        ibm.hold()
        async with anyio.create_task_group() as first:
            first.start_soon(echo, on, 1, 100)
            await until(lambda: ibm.count("status"))
            async with anyio.create_task_group() as second:
                second.start_soon(cancellable_echo, scope, on, 2, 200)
                polls = ibm.count("status")
                await until(lambda: ibm.count("status") > polls + 15)
                scope.cancel()
            ibm.release()
        await echo(on, 3, 100)
    assert [job.executions for job in ibm.jobs] == [100, 100]


def test_a_job_that_is_cancelled_after_a_refused_submit_is_not_sent_again(ibm):
    jobs = []
    ibm.faults.before("submit", lambda _: jobs[0].cancel())
    ibm.faults.http("submit", 429)
    with Sampler(DEVICE, options=fast(mode="job", tiling=False)) as sampler:
        jobs.append(sampler.run([(rotations(1), [0])], shots=200))
        jobs[0].wait()
        sampler.run([(rotations(1), [1])], shots=100).result()
    assert [job.executions for job in ibm.jobs] == [100]
