"""A run's usage can be read from any thread, at any moment of its life."""

from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from qkm_runtime import Engine, Sampler
from tests.ibm.helpers import DEVICE, fast
from tests.support import rotations


@pytest.mark.anyio
@pytest.mark.parametrize("with_folder", [False, True])
async def test_another_thread_reads_the_usage_while_jobs_run(tmp_path, with_folder):
    seen = []

    async def watch():
        while not seen or seen[-1] < 80:
            seen.append(await anyio.to_thread.run_sync(lambda: engine.usage["executions"]))

    engine = Engine(run_dir=tmp_path if with_folder else None)
    async with engine, anyio.create_task_group() as tasks:
        tasks.start_soon(watch)
        for angle in range(10):
            await engine.sample(rotations(1), [[angle]], shots=8)
    assert seen == sorted(seen)
    assert seen[-1] == engine.usage["executions"] == 80


def test_the_usage_is_whole_while_a_sampler_closes(ibm):
    seen = []

    def on_event(event):
        if event["event"] == "session_closed":
            with ThreadPoolExecutor(1) as pool:
                seen.append(pool.submit(lambda: sampler.usage["executions"]).result())

    with Sampler(DEVICE, options=fast(tiling=False, on_event=on_event)) as sampler:
        sampler.run([(rotations(1), [0])], shots=8).result()
    assert seen == [8]
