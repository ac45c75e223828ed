"""What a Sampler, its copies and its jobs have in common, and when its engine closes."""

import gc
import threading
import weakref
from pathlib import Path

from qiskit.providers import BackendV2

from qkm_runtime.devices.backends import Backend, backend_object, noise_figures
from qkm_runtime.errors import InputError
from qkm_runtime.sampler.background import BackgroundEngine
from qkm_runtime.sampler.job import SamplerJob
from qkm_runtime.sampler.pubs import Call

_by_folder: "weakref.WeakValueDictionary[Path, Shared]" = weakref.WeakValueDictionary()


class Shared:
    """The engine closes once the Sampler, its copies and its jobs are all dropped.

    Attributes:
        samplers: The `owner` and its copies.
        in_block: Whether the owner's `with` block has begun, whose end waits for the jobs.
    """

    def __init__(self, owner: object, given: Backend, host: BackgroundEngine) -> None:
        self.owner, self.host, self.in_block = weakref.ref(owner), host, False
        self.samplers = weakref.WeakSet([owner])
        self.jobs: weakref.WeakSet[SamplerJob] = weakref.WeakSet()
        self._given = given
        self._backend: BackendV2 | None = None
        self._noise: list[object] = []
        weakref.finalize(self, _close_when_dropped, host).atexit = False

    def open(self) -> None:
        """A notebook's cell that is run again takes its folder over from the last time."""
        folder = None if self.host.is_open else self.host.runtime.run_dir
        earlier = _by_folder.get(folder.resolve()) if folder else None
        if earlier is not None and earlier is not self and earlier._is_abandoned():
            earlier.host.close()
        self.host.portal()
        if folder is not None:
            _by_folder[folder.resolve()] = self

    def start(self, call: Call) -> SamplerJob:
        # Through `backend` the job holds this object, so the engine does not close under it.
        self.jobs.add(job := SamplerJob(self.host, call, self.backend))
        return job

    def backend(self) -> BackendV2:
        if self._backend is None:
            if (found := backend_object(self._given)) is None:
                self.open()
                found = self.host.real_backend()
            self._backend, self._noise = found, noise_figures(found)
        return self._backend

    def refuse_edits(self) -> None:
        """The run goes by a backend's name, and would not see changes to the object made for it."""
        made = self._backend if isinstance(self._given, str) else None
        if made is not None and noise_figures(made) != self._noise:
            raise InputError(
                f"The noise of backend() was changed, but this Sampler runs on {self._given!r} as "
                "it comes. Give the changed backend to a new Sampler."
            )

    def _is_abandoned(self) -> bool:
        """Whether only finished jobs still hold it, which need no open engine."""
        if self.samplers and self.host.is_open:
            gc.collect()
        return not self.samplers and not any(job.running() for job in list(self.jobs))


def _close_when_dropped(host: BackgroundEngine) -> None:
    # The collector may call this in one of the engine's own threads, which closing waits for.
    if threading.current_thread() is threading.main_thread():
        host.close()
    elif host.is_open:
        threading.Thread(target=host.close, name="qkm-close").start()
