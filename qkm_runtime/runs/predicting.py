"""Measuring new records against a finished fit's centres."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from qkm_runtime.circuits.catalogue import DEFAULT
from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.margins.assign import open_margin_strategy
from qkm_runtime.clustering.settings import PAPER_ONLY, Settings
from qkm_runtime.clustering.space import Frame, fingerprint
from qkm_runtime.clustering.strategy import Assignment
from qkm_runtime.devices.backends import backend_name
from qkm_runtime.devices.ibm.account import LEAST_BUSY
from qkm_runtime.engine import Runtime, runs_folder
from qkm_runtime.runs import validation
from qkm_runtime.runs.config import Folder, RunConfig
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem, comparator_of
from qkm_runtime.runs.summary import Summary
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded, same_values

# A shift by this share of a column's range is negligible unless the column has far values.
_TRUSTED_SHARE_OF_RANGE = 3e-11


@dataclass(frozen=True, eq=False)
class Predictor:
    """`centres`, and the records given to it, are in the space that was clustered."""

    summary: Summary
    centres: Floats
    frame: Frame
    own: Comparator | None = None

    async def assign(self, records: Floats, config: RunConfig) -> Assignment:
        settings = self._settings("predict")
        validation.check_embeddable(records, settings.embedding)
        async with config.open(self._folder(config)) as runtime:
            await runtime.device()
            meter, seed = self._meter(runtime, "predict", records, settings)
            strategy = await open_strategy(meter, settings, self.frame.into(records), None, seed)
            return await strategy.assign(self.frame.into(self.centres))

    async def distances(self, records: Floats, config: RunConfig) -> Floats:
        points, centres = self.frame.into(records), self.frame.into(self.centres)
        settings = self._settings("transform")
        async with config.open(self._folder(config)) as runtime:
            meter, seed = self._meter(runtime, "transform", records, settings)
            strategy = await open_margin_strategy(meter, settings, points, None, seed)
            squares, _ = await strategy.distances(centres).squares()
        # A very far record is measured as a nearer one, but its norm bounds its distances.
        least = np.linalg.norm(points, axis=1)[:, None] - np.linalg.norm(centres, axis=1)
        return np.asarray(float(self.frame.scale) * np.maximum(np.sqrt(squares), least))

    def as_problem(self, records: Floats, method: str = "predict") -> Problem:
        """One iteration from the centres, which costs about what the method does, for a plan."""
        settings = replace(self._settings(method), init=self.centres.tolist(), max_iter=1, n_init=1)
        # With the centres, so that a few records are not taken for the middle of the data.
        return Problem(settings, np.vstack([records, self.centres]), 0, own=self.own)

    def _settings(self, method: str) -> Settings:
        """Euclidean distances need 1:2, and so a comparator that is linear."""
        settings = Settings(**self.summary["settings"])
        if method == "predict":
            return settings
        linear = settings.built_in and settings.built_in.is_linear
        comparator = settings.comparator if linear else DEFAULT
        return replace(settings, variant="1:2", probes="auto", comparator=comparator, **PAPER_ONLY)

    def _meter(
        self, runtime: Runtime, purpose: str, records: Floats, settings: Settings
    ) -> tuple[EngineMeter, object]:
        """The seed follows from the records, so that separate calls draw apart."""
        place = [purpose, self.summary["seed"]]
        points, centres = self.frame.into(records), self.frame.into(self.centres)
        content = digest(place, fingerprint(points), rounded(centres))
        # Only 1:2 recalls its requests by their place, whatever circuit it has now.
        method = digest(settings.comparator, settings.probes) if settings.keeps_margins else ""
        for namesake in itertools.count():
            name = f"{purpose}/{content}-{namesake}" if namesake else f"{purpose}/{content}"
            if _claim(runtime, name, points, centres, method):
                break
        comparator = comparator_of(settings, self.own)
        meter = EngineMeter(runtime, name, place, len(records), comparator, namesake=namesake)
        return meter, content

    def _folder(self, config: RunConfig) -> Folder:
        """One for the model, so that its paid predictions share a journal and a budget."""
        if not config.runtime().real:
            return None
        if config.run_dir is not None:
            return config.run_dir
        name = backend_name(config.backend)
        if not self.summary["simulated"] and name in (self.summary["backend"], LEAST_BUSY):
            return str(self.summary["run_dir"])
        return runs_folder() / f"{name}-predict-{digest(self.centres)[:10]}"


def _claim(runtime: Runtime, name: str, points: Floats, centres: Floats, method: str) -> bool:
    """Store a prediction's input under `name`, and return False if that is another input's name."""
    decisions, key = runtime.decisions, f"input:{name}"
    if decisions.get_arrays(key) is None and decisions.get_arrays(f"{name}/0") is not None:
        # An earlier release measured under this name, and stored no input. The hash is all the
        # evidence, and it is good unless far values have made its rounding coarse.
        both = np.vstack([points, centres])
        if not same_values(both, both + _TRUSTED_SHARE_OF_RANGE * np.ptp(both, axis=0)):
            return False
    given = {"points": points, "centres": centres, "method": np.array(method)}
    stored = decisions.arrays_once(key, lambda: given)
    return (
        str(stored["method"]) == method
        and same_values(stored["points"], points)
        and same_values(stored["centres"], centres)
    )
