"""The state that a Sampler shares with its copies and its jobs, and when its run closes."""

import gc
import threading
import weakref
from collections.abc import Callable
from pathlib import Path

from qiskit.providers import BackendV2

from qkm_runtime.devices.backends import Backend, backend_object, noise_figures
from qkm_runtime.errors import InputError
from qkm_runtime.sampler.background import RuntimeThread
from qkm_runtime.sampler.job import SamplerJob

_runs_by_folder: "weakref.WeakValueDictionary[Path, SharedRun]" = weakref.WeakValueDictionary()


class SharedRun:
    """One `RuntimeThread` and its users: a Sampler, the copies of that, and their jobs.

    Each user holds this object, which holds its users only weakly. So it is collected once they
    are all dropped, and that closes the thread.

    Attributes:
        owner: A weak reference to the original Sampler, whose `close` closes the thread.
        samplers: The owner and its copies.
        in_with_block: Whether the owner's `with` block has begun, whose end waits for the jobs.
    """

    def __init__(self, owner: object, backend: Backend, thread: RuntimeThread) -> None:
        self.thread = thread
        self.owner = weakref.ref(owner)
        self.samplers = weakref.WeakSet([owner])
        self.jobs: weakref.WeakSet[SamplerJob] = weakref.WeakSet()
        self.in_with_block = False
        self._dry_run_thread: RuntimeThread | None = None
        self._backend_argument = backend
        self._backend_object: BackendV2 | None = None
        self._original_noise: list[object] = []
        # The thread has its own handler for Python's exit.
        weakref.finalize(self, _close_dropped_thread, thread).atexit = False

    def open(self) -> None:
        """Open the thread, and first close an abandoned one that has the same folder.

        That lets a notebook's cell be run again while its earlier jobs are still held.
        """
        folder = self.thread.runtime.run_dir
        if self.thread.is_open or folder is None:
            self.thread.open()
            return
        earlier = _runs_by_folder.get(folder.resolve())
        if earlier is not None and earlier is not self and earlier._is_abandoned():
            earlier.close()
        self.thread.open()
        _runs_by_folder[folder.resolve()] = self

    def dry_run_thread(self, make: Callable[[], RuntimeThread]) -> RuntimeThread:
        """Return the thread for dry runs, which is made when it is first needed.

        It is a run apart, so that its random counts and its prices stay out of the journal.

        Raises:
            NoDryRunError: The instance offers no dry runs. IBM's Sampler says so at once too.
        """
        if self._dry_run_thread is None:
            thread = make()
            try:
                thread.real_backend()
            except BaseException as error:
                thread.close(error)
                raise
            self._dry_run_thread = thread
            weakref.finalize(self, _close_dropped_thread, thread).atexit = False
        return self._dry_run_thread

    def close(self, error: BaseException | None = None) -> None:
        """Close the thread, and that of the dry runs."""
        try:
            self.thread.close(error)
        finally:
            if self._dry_run_thread is not None:
                self._dry_run_thread.close(error)

    def backend(self) -> BackendV2:
        """Return the backend as an object, which is the same one every time."""
        if self._backend_object is None:
            backend = backend_object(self._backend_argument)
            if backend is None:
                self.open()
                backend = self.thread.real_backend()
            self._original_noise = noise_figures(backend)
            self._backend_object = backend
        return self._backend_object

    def check_backend_unchanged(self) -> None:
        """Raise `InputError` if the object that was made for a backend's name has been edited.

        The run goes by the name, and would silently ignore the edit.
        """
        name = self._backend_argument
        if not isinstance(name, str) or self._backend_object is None:
            return
        if noise_figures(self._backend_object) != self._original_noise:
            raise InputError(
                f"The noise of backend() was changed, but this Sampler runs on {name!r} as it "
                "comes. Give the changed backend to a new Sampler."
            )

    def _is_abandoned(self) -> bool:
        """Tell whether only finished jobs still hold this run. They do not need it open."""
        if self.samplers and self.thread.is_open:
            # A Sampler that was dropped may be waiting in a reference cycle.
            gc.collect()
        return not self.samplers and not any(job.running() for job in list(self.jobs))


def _close_dropped_thread(thread: RuntimeThread) -> None:
    # The collector may call this in one of the run's own threads, which closing waits for.
    if threading.current_thread() is threading.main_thread():
        thread.close()
    elif thread.is_open:
        threading.Thread(target=thread.close, name="qkm-close").start()
