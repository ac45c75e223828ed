"""The engine's door. Other packages import these names, and nothing behind them.

Behind it are four rooms: `compiling`, `queue`, `jobs` and `journal`.
"""

from qkm_runtime.engine.compiling.structure import Canonical
from qkm_runtime.engine.connection import Prepared
from qkm_runtime.engine.engine import Engine, ForecastingEngine
from qkm_runtime.engine.events import LOGGER_NAME
from qkm_runtime.engine.jobs.cancel import cancel_run
from qkm_runtime.engine.jobs.connecting import list_ibm_devices
from qkm_runtime.engine.journal.identity import library_versions, mismatch, runs_folder
from qkm_runtime.engine.journal.records import Job
from qkm_runtime.engine.journal.snapshot import RunSnapshot
from qkm_runtime.engine.journal.tasks import Task
from qkm_runtime.engine.journal.usage import check_budget
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.queue.packing import Forecast
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.sampling.sampler import Sampler
from qkm_runtime.engine.threads import gather, run_blocking
