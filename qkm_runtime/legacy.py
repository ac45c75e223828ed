"""What earlier releases stored, in today's terms.

Release 0.1.0 wrote journals of format 1, 0.2.0 of format 2, and 0.3.0 of format 3.

An unfinished run must go on with the requests that its own release made, or it would pay again.
Other modules mostly ask `Conventions` how to do that. The strategies also have a few branches for
replaying such requests, each with a comment. A run that this release began takes none of them.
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
    3: """
        ALTER TABLE pieces ADD COLUMN layout TEXT;
    """,
}
# What an older pickle of `QKMeans` may lack.
ESTIMATOR_DEFAULTS = {
    "n_init": 1,
    "verbose": False,
    "algorithm": "lloyd",
    "copy_x": True,
    "comparator": "hadamard",
    "split_merge": "auto",
    "label_error": None,
    "update": "mean",
    "target_qpu_seconds": None,
    "callback": None,
}


@dataclass(frozen=True)
class Conventions:
    """The rules by which a run builds its requests.

    A run keeps the rules of the release that began it. Other rules would give its requests other
    names, and the jobs that it has paid for would not be found.

    Attributes:
        auto_variant: What variant="auto" stands for.
        max_iter: What max_iter="auto" stands for, if that is the same for every variant.
        tile_gap: What tile_gap="auto" stands for.
        shortens_delay: Whether rep_delay="auto" may be short.
        slice_circuits: Whether 1:2 has its smaller circuits, and not those of 1:1.
        seconds_per_job: The charge that a fit plans its requests by, if it is not today's.
        round_rules: The two constants that size the paper's rounds, if they are not today's.
        follows_prices: Whether the bills so far shape a fit's next request.
        samples_as_given: Whether `Engine.sample` leaves a circuit's fixed angles in.
        always_lifts: Whether fixed angles become parameters even where that adds gates.
        lifts_states: Whether the states that a circuit loads become angles.
        rounds_matrices: Whether a circuit's matrices are rounded for its name.
        spreads_in_steps: Whether the shots of a row that is spread over tiles are rounded up.
        split_merge: Whether split_merge="auto" may be on.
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
    split_merge: bool = True
    instance: str | None = None


_FORMAT_3 = Conventions(split_merge=False)
_FORMAT_2 = replace(
    _FORMAT_3,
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
_FORMAT_1 = replace(
    _FORMAT_2, auto_variant="1:1", follows_prices=False, samples_as_given=True, instance="auto"
)
EARLIER = {1: _FORMAT_1, 2: _FORMAT_2, 3: _FORMAT_3}


def study_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a study's `study.json`, with the keys added that earlier releases did not write."""
    for factors in stored["cells"].values():
        noisy = factors["noise_scale"] is not None
        quantum = factors["method"] == "quantum"
        factors.setdefault("noise", "calibrated" if noisy else None)
        factors.setdefault("tile_gap", "auto" if noisy else None)
        factors.setdefault("comparator", "hadamard" if quantum else None)
        factors.setdefault("rep_delay", "auto" if quantum else None)
        factors.setdefault("init", "k-means++")
        factors.setdefault("n_init", 1)
        factors.setdefault("update", "mean")
        factors.setdefault("split_merge", False if factors["variant"] in (None, "1:2") else None)
        factors.setdefault("label_error", None)
        factors.setdefault("target_qpu_seconds", None)
    auto = {"auto": _FORMAT_1.auto_variant, "max_iter": _FORMAT_1.max_iter, "split_merge": False}
    return auto | stored


def fit_notes(notes: dict[str, Any]) -> dict[str, Any]:
    """Return what the command line stored beside a fit, with the `arguments` that 0.1.0 lacks."""
    if "dataset" not in notes or "arguments" in notes:
        return notes
    if origin := notes["dataset"]["origin"]:
        arguments = [origin["path"] or "-", "--columns", ",".join(notes["feature_names"])]
    else:
        arguments = [notes["name"]]
    if not any(notes["mean"]) and set(notes["scale"]) == {1}:
        arguments.append("--no-standardize")
    return notes | {"arguments": arguments}


def earlier_noise_key(simulator: Any) -> str | None:
    """Return the hash that formats 1 and 2 stored for a custom noise model.

    It misses some changes to a large model, so it is used only to recognise their folders.
    """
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
    """Register the old names of modules, under which earlier releases' pickles find classes."""
    for module in ("clustering.estimator", "clustering.delta"):
        sys.modules[f"{root}.{module}"] = sys.modules[root]
