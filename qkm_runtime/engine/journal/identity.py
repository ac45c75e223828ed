"""What ties a folder to one run, and the record of versions that is needed to repeat it."""

import platform
import secrets
import time
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import Any

from qkm_runtime.devices.address import Address
from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.simulation.device import SimulatedDevice
from qkm_runtime.engine.journal.database import runs_folder
from qkm_runtime.engine.journal.journal import Journal
from qkm_runtime.engine.journal.tasks import CHECKUP
from qkm_runtime.engine.naming import noise_name
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import EARLIER, earlier_noise_key
from qkm_runtime.utils.version import __version__

# These settings are stored as hashes, which would mean nothing in a message.
_HASHED_SETTINGS = (
    "data",
    "noise model",
    "sampler_options",
    "sample_weight",
    "starts",
    "comparator content",
    "update content",
)
# These options are not stored while they have their defaults.
_OMITTED_DEFAULTS = {"noise": "calibrated", "rep_delay": "auto", "rehearse": False}
_LIBRARIES = ("qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scikit-learn")


def new_run_dir(backend: str) -> Path:
    """Return an unused path in the default folder, for a run on this backend."""
    return runs_folder() / f"{backend}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"


def claim_backend(journal: Journal, backend: str) -> None:
    """Record the name of a new run's backend, or raise `InputError` if the run has another."""
    stored = journal.decisions.once("backend", lambda: backend)
    # A run that began on "least-busy" may go on under the name of the device that it got.
    if backend not in (stored, journal.fact("device")):
        raise mismatch_error(journal.folder, {"backend": stored}, {"backend": backend})


def claim_address(journal: Journal, address: Address) -> None:
    """Record where a real run is to go, or raise `InputError` if it has another calibration."""
    _claim_calibration(journal, address.calibration_id)
    if address.instance is not None and journal.fact("instance") is None:
        # A resume must know the payer even if this call never reaches IBM.
        journal.put_fact("given_address", address.to_dict())


def _claim_calibration(journal: Journal, calibration_id: str | None) -> None:
    if calibration_id is None and journal.n_jobs and journal.fact("calibration") is None:
        # An earlier release began the run, and only its script can say which calibration it has.
        return
    stored = journal.decisions.once("calibration", lambda: {"id": calibration_id})["id"]
    if stored != calibration_id:
        raise mismatch_error(
            journal.folder, {"calibration_id": stored}, {"calibration_id": calibration_id}
        )


def claim_options(
    journal: Journal, options: EngineOptions, simulator: SimulatedDevice | None
) -> None:
    """Record the options and noise that shape a new run's counts, or raise if it has others."""
    noise = simulator.describe_noise() if simulator and journal.folder else None
    current = options.measurement_settings(journal.conventions) | {
        "noise model": noise and noise_name(noise)
    }
    stored = journal.decisions.once("count_settings", lambda: current)
    if stored == current:
        return
    # Formats 1 and 2 hashed the same noise in another way.
    is_from_earlier_release = journal.conventions in (EARLIER[1], EARLIER[2])
    if is_from_earlier_release and stored == current | {
        "noise model": earlier_noise_key(simulator)
    }:
        journal.put_fact("count_settings", current)
        return
    raise mismatch_error(journal.folder, _OMITTED_DEFAULTS | stored, _OMITTED_DEFAULTS | current)


def claim_seed(journal: Journal, seed: int | None, default: int | None) -> int:
    """Return the run's seed, or raise `InputError` if it has another than the `seed` given.

    A new run with no `seed` takes the `default`, or else a random one.
    """
    preferred = default if seed is None else seed
    stored: int = journal.decisions.once(
        "seed", lambda: secrets.randbits(63) if preferred is None else preferred
    )
    if seed not in (None, stored):
        raise mismatch_error(journal.folder, {"seed": stored}, {"seed": seed})
    return stored


def mismatch_error(
    folder: Path | None, stored: dict[str, Any], current: dict[str, Any]
) -> InputError:
    """Return the error for a folder that holds another run, naming a setting that differs."""
    if (CHECKUP in stored) != (CHECKUP in current):
        content = "a checkup" if CHECKUP in stored else "another run"
        return InputError(f"{folder} holds {content}. Use a new run_dir.")
    name = next(name for name in current | stored if stored.get(name) != current.get(name))
    if name in _HASHED_SETTINGS or isinstance(current.get(name), list):
        difference = f"different {name}"
    else:
        difference = f"{name}={stored.get(name)!r}, not {current.get(name)!r}"
    return InputError(
        f"{folder} holds another run, with {difference}. Repeat that run's call to resume it, "
        "or use a new run_dir."
    )


def provenance(calibration: Calibration) -> dict[str, Any]:
    """Return the time, the device's map and the libraries' versions, for a run that begins now."""
    return {
        "started": time.time(),
        "calibrated": calibration.date,
        "qubits": calibration.target.num_qubits,
        "couplers": calibration.couplers,
        "versions": library_versions(),
    }


def library_versions() -> dict[str, str]:
    """Return the versions of this package, of the libraries that shape a result, and of Python."""
    return {
        "qkm_runtime": __version__,
        **{name: version(name) for name in _LIBRARIES},
        "python": platform.python_version(),
    }
