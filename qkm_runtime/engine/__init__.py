"""The engine's door. Other packages import these names, and nothing behind them.

Behind it are four rooms: `compiling`, `queue`, `jobs` and `journal`.
"""

from typing import TYPE_CHECKING

from qkm_runtime.utils.imports import lazy_names

if TYPE_CHECKING:
    from qkm_runtime.engine.compiling.structure import Canonical
    from qkm_runtime.engine.connection import Prepared
    from qkm_runtime.engine.engine import Engine, ForecastingEngine
    from qkm_runtime.engine.events import LOGGER_NAME
    from qkm_runtime.engine.jobs.cancel import cancel_run
    from qkm_runtime.engine.jobs.connecting import list_ibm_devices
    from qkm_runtime.engine.journal.identity import library_versions, mismatch
    from qkm_runtime.engine.journal.records import Job
    from qkm_runtime.engine.journal.snapshot import RunSnapshot, runs_folder
    from qkm_runtime.engine.journal.tasks import Task
    from qkm_runtime.engine.journal.usage import check_budget
    from qkm_runtime.engine.options import EngineOptions
    from qkm_runtime.engine.queue.packing import Forecast
    from qkm_runtime.engine.queue.requests import Request
    from qkm_runtime.engine.sampling.sampler import Sampler
    from qkm_runtime.engine.threads import gather, run_blocking
else:
    __getattr__ = lazy_names(
        __name__,
        {
            "compiling.structure": "Canonical",
            "connection": "Prepared",
            "engine": "Engine ForecastingEngine",
            "events": "LOGGER_NAME",
            "jobs.cancel": "cancel_run",
            "jobs.connecting": "list_ibm_devices",
            "journal.identity": "library_versions mismatch",
            "journal.records": "Job",
            "journal.snapshot": "RunSnapshot runs_folder",
            "journal.tasks": "Task",
            "journal.usage": "check_budget",
            "options": "EngineOptions",
            "queue.packing": "Forecast",
            "queue.requests": "Request",
            "sampling.sampler": "Sampler",
            "threads": "gather run_blocking",
        },
    )
