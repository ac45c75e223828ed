"""The engine's interface. Other packages import these names, and nothing behind them.

"The engine" is this package. A `Runtime` is one run on one backend, and does the work. `Engine` is
the public, asynchronous wrapper of a runtime. A Sampler or a lone fit uses a runtime directly.

The names load when they are first used, so that reading a journal needs no Qiskit.
"""

from typing import TYPE_CHECKING

from qkm_runtime.utils.imports import lazy_exports

if TYPE_CHECKING:
    from qkm_runtime.engine.accounting.budget import check_budget
    from qkm_runtime.engine.accounting.forecasts import Forecast, cap_for
    from qkm_runtime.engine.accounting.quotes import Terms
    from qkm_runtime.engine.archive import Archive, StoredCircuit, StoredPiece, StoredRequest
    from qkm_runtime.engine.compiling.canonical import Canonical
    from qkm_runtime.engine.compiling.inlining import inlined
    from qkm_runtime.engine.compiling.layout import Prepared, guess_fidelity
    from qkm_runtime.engine.compiling.lifting import check_circuit, has_measurement, lift
    from qkm_runtime.engine.engine import Engine
    from qkm_runtime.engine.events import LOGGER_NAME
    from qkm_runtime.engine.jobs.cancel import cancel_run
    from qkm_runtime.engine.jobs.connecting import list_ibm_devices
    from qkm_runtime.engine.journal.damage import DamagedJournalError, damage_error
    from qkm_runtime.engine.journal.database import runs_folder
    from qkm_runtime.engine.journal.identity import library_versions, mismatch_error
    from qkm_runtime.engine.journal.records import Job
    from qkm_runtime.engine.journal.tasks import CHECKUP, Task
    from qkm_runtime.engine.naming import noise_name
    from qkm_runtime.engine.options import EngineOptions
    from qkm_runtime.engine.queue.requests import Request
    from qkm_runtime.engine.runtime import Runtime
    from qkm_runtime.engine.sampling.batch import MeasuredRows
    from qkm_runtime.engine.sampling.inputs import PubRows
    from qkm_runtime.engine.sampling.sampling import Sampling
    from qkm_runtime.engine.signals import update_signal_handlers
    from qkm_runtime.engine.snapshot import RunSnapshot
    from qkm_runtime.engine.threads import gather, run_blocking, wait_for
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "archive": ["Archive", "StoredCircuit", "StoredPiece", "StoredRequest"],
            "accounting.budget": ["check_budget"],
            "accounting.forecasts": ["Forecast", "cap_for"],
            "accounting.quotes": ["Terms"],
            "compiling.canonical": ["Canonical"],
            "compiling.inlining": ["inlined"],
            "compiling.layout": ["Prepared", "guess_fidelity"],
            "compiling.lifting": ["check_circuit", "lift", "has_measurement"],
            "engine": ["Engine"],
            "events": ["LOGGER_NAME"],
            "jobs.cancel": ["cancel_run"],
            "jobs.connecting": ["list_ibm_devices"],
            "journal.damage": ["DamagedJournalError", "damage_error"],
            "journal.database": ["runs_folder"],
            "journal.identity": ["library_versions", "mismatch_error"],
            "journal.records": ["Job"],
            "journal.tasks": ["CHECKUP", "Task"],
            "naming": ["noise_name"],
            "options": ["EngineOptions"],
            "queue.requests": ["Request"],
            "runtime": ["Runtime"],
            "sampling.batch": ["MeasuredRows"],
            "sampling.inputs": ["PubRows"],
            "sampling.sampling": ["Sampling"],
            "signals": ["update_signal_handlers"],
            "snapshot": ["RunSnapshot"],
            "threads": ["gather", "run_blocking", "wait_for"],
        },
    )
