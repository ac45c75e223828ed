"""Running cells: in this process, on this machine's cores, or on a Dask cluster."""

import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from qkm_runtime.errors import InputError, QkmError, RunStoppedError
from qkm_runtime.studies.cells import Cell, Outcome, failure, run_cell
from qkm_runtime.utils.imports import import_lasting

Finished = tuple[Cell, Outcome]

# Each worker has a core to itself, so its libraries get one thread.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
# A worker whose parent was killed exits once it has been idle for this long.
_IDLE_SECONDS = 10
_CONNECT_SECONDS = 15


def run_cells(
    cells: Sequence[Cell], workers: int | None, scheduler: str | None
) -> Generator[Finished, None, None]:
    """Each cell with its outcome, as they finish."""
    workers = min(workers or cpu_count(), len(cells))
    if cells and scheduler is not None:
        yield from _on_cluster(cells, scheduler)
    elif workers <= 1:
        yield from ((cell, run_cell(cell)) for cell in cells)
    else:
        # The slowest go first, so that no core waits for a long cell at the end.
        waiting = deque(sorted(cells, key=lambda cell: cell.effort, reverse=True))
        while waiting:
            suspects = yield from _in_pool(waiting, workers)
            # Each gets a process of its own, so that only the one at fault is recorded as failed.
            for cell in suspects:
                if (yield from _in_pool(deque([cell]), 1)):
                    yield cell, failure(BrokenProcessPool("Its process died, perhaps of memory."))


def _portable_task(cell: Cell) -> Callable[[], Outcome]:
    """Return a function that runs the cell, and that can be unpickled without this package.

    A Dask scheduler unpickles every task that it passes on. So the cell travels as bytes, inside a
    local function, which is pickled by value and must use nothing but the standard library.
    """
    try:
        payload = cloudpickle.dumps(partial(run_cell, cell))
    except Exception as error:
        advice = f"The run cannot be sent to a worker: {error}. Run it with workers=1."
        payload = pickle.dumps(partial(dict, failure(QkmError(advice))))

    def run_study_cell() -> Outcome:
        try:
            run: Callable[[], Outcome] = pickle.loads(payload)
        except Exception as error:
            reason = (
                f"A worker cannot load the run: {error!r}. Each worker needs the same version of "
                "qkm_runtime, and any module that a comparator's function comes from."
            )
            return {"status": "failed", "reason": reason}
        return run()

    return run_study_cell


def _in_pool(waiting: deque[Cell], workers: int) -> Generator[Finished, None, list[Cell]]:
    """Take cells from `waiting`. If a process dies, return those that were under way."""
    start = partial(import_lasting, run_cell.__module__)
    pool = ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, initializer=start, env=_ONE_THREAD)
    running: dict[Future[Outcome], Cell] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers + 1:
                running[pool.submit(_portable_task(waiting[0]))] = waiting[0]
                waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                outcome = future.result()
                yield running.pop(future), outcome
    except BrokenProcessPool:
        return list(running.values())
    finally:
        pool.shutdown(kill_workers=True)
    return []


def _on_cluster(cells: Sequence[Cell], scheduler: str) -> Iterator[Finished]:
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask: install qkm_runtime's 'dask' extra.") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answered at {scheduler}: {error}") from None
    with client:
        futures = {client.submit(_portable_task(cell), pure=False): cell for cell in cells}
        for future in distributed.as_completed(futures, loop=client.loop):
            if future.cancelled():
                raise RunStoppedError("The Dask scheduler was lost. Run the study again to go on.")
            try:
                outcome = future.result()
            except Exception as error:
                outcome = failure(error)
            yield futures.pop(future), outcome
            future.release()
