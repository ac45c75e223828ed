"""Progress through a known number of things."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from qkm_runtime.cli.console import tell

_LINES_IN_A_LOG = 10


@contextmanager
def tally_bar(things: str) -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    if not console.is_terminal:

        def log(done: int, total: int) -> None:
            if done % max(1, total // _LINES_IN_A_LOG) == 0 or done == total:
                tell(f"{things}: {done} of {total}")

        yield log
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task(things, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)
