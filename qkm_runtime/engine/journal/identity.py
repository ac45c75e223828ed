"""What makes a run folder this run's, and the record needed to repeat it."""

import platform
import secrets
import time
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import Any

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.simulation.device import SimulatedDevice
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.snapshot import CHECKUP, runs_folder
from qkm_runtime.engine.naming import noise_name
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import EARLIER, earlier_noise_key
from qkm_runtime.utils.version import __version__

_HASHED = (
    "data",
    "noise model",
    "sampler_options",
    "sample_weight",
    "starts",
    "comparator content",
)
_LIBRARIES = ("qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scikit-learn")


def fresh_run_dir(backend: str) -> Path:
    return runs_folder() / f"{backend}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"


def claim(
    journal: Journal,
    backend: str,
    simulator: SimulatedDevice | None,
    options: EngineOptions,
    seed: int | None,
    default_seed: int | None,
) -> int:
    """Record the backend, options and seed, or refuse a folder that has others.

    Returns:
        The run's seed. If none is given or stored, it is `default_seed`, or else is drawn here.
    """
    first = journal.decisions.once("backend", lambda: backend)
    if backend not in (first, journal.fact("device")):
        raise mismatch(journal.folder, {"backend": first}, {"backend": backend})
    described = simulator.describe_noise() if simulator and journal.folder else None
    now = options.measuring(journal.conventions) | {
        "noise model": described and noise_name(described)
    }
    before = journal.decisions.once("count_settings", lambda: now)
    earlier = before != now and journal.conventions in EARLIER.values()
    if earlier and before == now | {"noise model": earlier_noise_key(simulator)}:
        journal.put_fact("count_settings", before := now)
    if before != now:
        usual = {"noise": "calibrated", "rep_delay": "auto", "rehearse": False}
        raise mismatch(journal.folder, usual | before, usual | now)
    fresh = default_seed if seed is None else seed
    stored = journal.decisions.once(
        "seed", lambda: secrets.randbits(63) if fresh is None else fresh
    )
    if seed not in (None, stored):
        raise mismatch(journal.folder, {"seed": stored}, {"seed": seed})
    return stored


def mismatch(folder: Path | None, before: dict[str, Any], now: dict[str, Any]) -> InputError:
    """The error for a folder that holds another run. It names the first value that differs."""
    if CHECKUP in before.keys() ^ now.keys():
        held = "a checkup" if CHECKUP in before else "another run"
        return InputError(f"{folder} holds {held}. Use a new run_dir.")
    name = next(name for name in now | before if before.get(name) != now.get(name))
    hashed = name in _HASHED or isinstance(now.get(name), list)
    what = f"different {name}" if hashed else f"{name}={before.get(name)!r}, not {now.get(name)!r}"
    return InputError(
        f"{folder} holds another run, with {what}. Repeat that run's call to resume it, "
        "or use a new run_dir."
    )


def provenance(calibration: Calibration) -> dict[str, Any]:
    """When, on what device and with which libraries a run began."""
    return {
        "started": time.time(),
        "calibrated": calibration.date,
        "qubits": calibration.target.num_qubits,
        "couplers": calibration.couplers,
        "versions": library_versions(),
    }


def library_versions() -> dict[str, str]:
    return {
        "qkm_runtime": __version__,
        **{name: version(name) for name in _LIBRARIES},
        "python": platform.python_version(),
    }
