"""Run cells in this process, on this machine's cores, or on a Dask cluster."""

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
from qkm_runtime.studies.cells import Cell, CellResult, failed_result, run_cell
from qkm_runtime.utils.imports import import_lasting

FinishedCell = tuple[Cell, CellResult]

# Each worker has a core to itself, so its libraries get one thread.
ONE_THREAD_ENV = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
# A worker whose parent was killed exits once it has been idle for this long.
_IDLE_SECONDS = 10
_CONNECT_SECONDS = 15


def run_cells(
    cells: Sequence[Cell], workers: int | None, scheduler: str | None
) -> Generator[FinishedCell, None, None]:
    """Run the cells, and yield each with its result as it finishes.

    Args:
        cells: The cells to run.
        workers: The number of processes, or None for one on each core. 1 means this process.
        scheduler: A Dask scheduler's address, to run there instead.
    """
    n_workers = min(workers or cpu_count(), len(cells))
    if cells and scheduler is not None:
        yield from _run_on_cluster(cells, scheduler)
    elif n_workers > 1:
        yield from _run_on_cores(cells, n_workers)
    else:
        for cell in cells:
            yield cell, run_cell(cell)


def _run_on_cores(cells: Sequence[Cell], n_workers: int) -> Iterator[FinishedCell]:
    """Run the cells in a pool of processes, and start a new pool whenever a process dies."""
    # The slowest go first, so that no core waits for a long cell at the end.
    waiting = deque(sorted(cells, key=lambda cell: cell.effort, reverse=True))
    while waiting:
        interrupted = yield from _run_in_pool(waiting, n_workers)
        # Each gets a process of its own, so that only the one at fault is recorded as failed.
        for cell in interrupted:
            interrupted_again = yield from _run_in_pool(deque([cell]), 1)
            if interrupted_again:
                yield cell, failed_result(BrokenProcessPool("Its process died, perhaps of memory."))


def _run_in_pool(waiting: deque[Cell], n_workers: int) -> Generator[FinishedCell, None, list[Cell]]:
    """Take cells from `waiting` and run them. If a process dies, return those under way."""
    pool = ProcessPoolExecutor(
        n_workers,
        timeout=_IDLE_SECONDS,
        initializer=partial(import_lasting, run_cell.__module__),
        env=ONE_THREAD_ENV,
    )
    running: dict[Future[CellResult], Cell] = {}
    try:
        while waiting or running:
            # One more than there are workers, so that the first to finish need not wait.
            while waiting and len(running) < n_workers + 1:
                # A broken pool makes `submit` raise, so the cell leaves the queue only after it.
                future = pool.submit(_portable_task(waiting[0]))
                running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                result = future.result()
                yield running.pop(future), result
    except BrokenProcessPool:
        return list(running.values())
    finally:
        pool.shutdown(kill_workers=True)
    return []


def _run_on_cluster(cells: Sequence[Cell], scheduler: str) -> Iterator[FinishedCell]:
    """Run the cells on a Dask cluster, which itself repeats those of a worker that it loses."""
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
                result = future.result()
            except Exception as error:
                result = failed_result(error)
            yield futures.pop(future), result
            future.release()


def _portable_task(cell: Cell) -> Callable[[], CellResult]:
    """Return a function that runs the cell, and that can be unpickled without this package.

    A Dask scheduler unpickles every task that it passes on. So the cell travels as bytes, inside a
    local function, which is pickled by value and must use nothing but the standard library.
    """
    try:
        payload = cloudpickle.dumps(partial(run_cell, cell))
    except Exception as error:
        # The task then only reports the failure, like that of any other cell.
        advice = f"The run cannot be sent to a worker: {error}. Run it with workers=1."
        payload = pickle.dumps(partial(dict, failed_result(QkmError(advice))))

    def run_study_cell() -> CellResult:
        try:
            run: Callable[[], CellResult] = pickle.loads(payload)
        except Exception as error:
            reason = (
                f"A worker cannot load the run: {error!r}. Each worker needs the same version of "
                "qkm_runtime, and any module that a comparator's function comes from."
            )
            return {"status": "failed", "reason": reason}
        return run()

    return run_study_cell
