"""What earlier releases stored, in today's terms. No other module needs to know of a release.

Release 0.1.0 wrote journals of format 1, and 0.2.0 of format 2.
"""

import hashlib
import sys
from dataclasses import dataclass, replace
from typing import Any

# From each format to the next. A migration is applied when a folder is next written to.
MIGRATIONS = {
    1: """
        CREATE TABLE legends (place TEXT PRIMARY KEY, request TEXT, arrays BLOB NOT NULL);
        ALTER TABLE pieces ADD COLUMN pub INTEGER;
        UPDATE pieces SET pub = position;
    """,
    2: """
        CREATE TABLE samples (
            name TEXT PRIMARY KEY, batch TEXT NOT NULL, start INTEGER NOT NULL,
            total INTEGER NOT NULL, lifted INTEGER NOT NULL
        );
        CREATE INDEX samples_by_batch ON samples (batch);
    """,
}
# What an older pickle of `QKMeans` may lack.
ESTIMATOR_DEFAULTS = {
    "n_init": 1,
    "verbose": False,
    "algorithm": "lloyd",
    "copy_x": True,
    "comparator": "hadamard",
}


@dataclass(frozen=True)
class Conventions:
    """How a run goes on: as the release that began it would, so that it finds its paid jobs.

    Attributes:
        auto_variant: What variant="auto" stands for, and `tile_gap` what tile_gap="auto" does.
        max_iter: Its default, if that is the same for every variant.
        shortens_delay: Whether rep_delay="auto" may be short.
        slice_circuits: Whether 1:2 has circuits of its own, and not those of 1:1.
        seconds_per_job: The charge that a fit plans its requests by, if it is not today's.
        round_rules: Likewise, a job's share and worth, which size the paper's variants' rounds.
        follows_prices: Whether the bills so far shape a fit's next request.
        samples_as_given: Whether `Engine.sample` leaves a circuit's fixed angles in.
        always_lifts: Whether fixed angles become parameters even where that adds gates.
        lifts_states: Whether the states that a circuit loads become angles.
        rounds_matrices: Whether a circuit's matrices are rounded for its name.
        spreads_in_steps: Whether the shots of a row that is spread over tiles are rounded up.
        instance: What to ask IBM's client for, if a run has jobs and names no instance.
    """

    auto_variant: str = "1:2"
    max_iter: int | None = None
    tile_gap: str | int = "auto"
    shortens_delay: bool = True
    slice_circuits: bool = True
    seconds_per_job: float | None = None
    round_rules: tuple[float, float] | None = None
    follows_prices: bool = True
    samples_as_given: bool = False
    always_lifts: bool = False
    lifts_states: bool = True
    rounds_matrices: bool = True
    spreads_in_steps: bool = True
    instance: str | None = None


_SECOND = Conventions(
    max_iter=20,
    tile_gap=1,
    shortens_delay=False,
    slice_circuits=False,
    seconds_per_job=2.0,
    round_rules=(1.2, 0.14),
    always_lifts=True,
    lifts_states=False,
    rounds_matrices=False,
    spreads_in_steps=False,
)
_FIRST = replace(
    _SECOND, auto_variant="1:1", follows_prices=False, samples_as_given=True, instance="auto"
)
EARLIER = {1: _FIRST, 2: _SECOND}


def study_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """A study's `study.json`, with what older ones lack."""
    for factors in stored["cells"].values():
        noisy, quantum = factors["noise_scale"] is not None, factors["method"] == "quantum"
        factors.setdefault("noise", "calibrated" if noisy else None)
        factors.setdefault("tile_gap", "auto" if noisy else None)
        factors.setdefault("comparator", "hadamard" if quantum else None)
        factors.setdefault("rep_delay", "auto" if quantum else None)
    return {"auto": _FIRST.auto_variant, "max_iter": _FIRST.max_iter} | stored


def fit_notes(notes: dict[str, Any]) -> dict[str, Any]:
    """What the command line stored beside a fit, with the `arguments` that 0.1.0 left out."""
    if "dataset" not in notes or "arguments" in notes:
        return notes
    origin, columns = notes["dataset"]["origin"], ",".join(notes["feature_names"])
    raw = not any(notes["mean"]) and set(notes["scale"]) == {1}
    data = [origin["path"] or "-", "--columns", columns] if origin else [notes["name"]]
    return notes | {"arguments": data + ["--no-standardize"] * raw}


def earlier_noise_key(simulator: Any) -> str | None:
    """What formats 1 and 2 kept of a user's own noise. It misses some changes to a large model."""
    import numpy as np
    from qiskit.quantum_info import SuperOp

    if not (simulator and simulator.noise) or simulator.name.startswith("fake_"):
        return None
    if (model := getattr(simulator.noise, "model", None)) is None:
        return str(simulator.noise.describe())
    errors = [((name, ()), error) for name, error in model._default_quantum_errors.items()]
    for name, local in model._local_quantum_errors.items():
        errors += [((name, qubits), error) for qubits, error in local.items()]
    hashed = hashlib.sha256()
    for place, error in sorted(errors, key=lambda entry: entry[0]):
        figures = SuperOp(error).data if len(errors) <= 64 else error.probabilities
        hashed.update(repr(place).encode() + (np.round(figures, 10) + 0.0).tobytes())
    qubits = range(simulator.calibration().target.num_qubits)
    hashed.update(repr([simulator.noise.readout(qubit, 0) for qubit in qubits]).encode())
    return hashed.hexdigest()


def alias_moved_modules(root: str) -> None:
    """Pickles of release 0.1.0 look for the estimators in modules that are gone."""
    for module in ("clustering.estimator", "clustering.delta"):
        sys.modules[f"{root}.{module}"] = sys.modules[root]
