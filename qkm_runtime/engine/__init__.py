"""The engine's interface. Other packages import these names, and nothing behind them.

They load when they are first used, so that reading a journal needs no Qiskit.
"""

from typing import TYPE_CHECKING

from qkm_runtime.utils.imports import lazy_names

if TYPE_CHECKING:
    from qkm_runtime.engine.compiling.canonical import Canonical
    from qkm_runtime.engine.compiling.layout import Prepared, guess_fidelity
    from qkm_runtime.engine.compiling.lifting import check_circuit, lift, measures
    from qkm_runtime.engine.engine import Engine
    from qkm_runtime.engine.events import LOGGER_NAME
    from qkm_runtime.engine.jobs.cancel import cancel_run
    from qkm_runtime.engine.jobs.connecting import list_ibm_devices
    from qkm_runtime.engine.journal.identity import library_versions, mismatch
    from qkm_runtime.engine.journal.prices import cap_for
    from qkm_runtime.engine.journal.records import Job
    from qkm_runtime.engine.journal.snapshot import CHECKUP, RunSnapshot, runs_folder
    from qkm_runtime.engine.journal.tasks import Task
    from qkm_runtime.engine.journal.usage import check_budget
    from qkm_runtime.engine.naming import noise_name
    from qkm_runtime.engine.options import EngineOptions
    from qkm_runtime.engine.queue.packing import Forecast
    from qkm_runtime.engine.queue.requests import Request
    from qkm_runtime.engine.runtime import Runtime
    from qkm_runtime.engine.sampling.adapting import (
        with_states_as_angles,
        with_the_runs_names,
        with_transpiled_kept,
    )
    from qkm_runtime.engine.sampling.batches import Order
    from qkm_runtime.engine.sampling.outcomes import Measured
    from qkm_runtime.engine.sampling.sampling import Sampling
    from qkm_runtime.engine.sampling.setup import Setup
    from qkm_runtime.engine.signals import follow_signals
    from qkm_runtime.engine.threads import gather, run_blocking, wait_for
else:
    __getattr__ = lazy_names(__name__)
