"""Measuring new records against a finished fit's centres."""

from dataclasses import dataclass, replace

from qkm_runtime.clustering.lloyd import open_strategy
from qkm_runtime.clustering.margins.distances import measure_distances
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import Frame, fingerprint
from qkm_runtime.clustering.strategy import Assignment
from qkm_runtime.devices.backends import backend_name
from qkm_runtime.devices.ibm.account import LEAST_BUSY
from qkm_runtime.engine import Runtime, runs_folder
from qkm_runtime.runs import validation
from qkm_runtime.runs.config import Folder, RunConfig
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.summary import Summary
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest, rounded


@dataclass(frozen=True, eq=False)
class Predictor:
    """`centres`, and the records given to it, are in the space that was clustered."""

    summary: Summary
    centres: Floats
    frame: Frame

    async def assign(self, records: Floats, config: RunConfig) -> Assignment:
        settings = Settings(**self.summary["settings"])
        validation.check_embeddable(records, settings.embedding)
        async with config.open(self._folder(config)) as runtime:
            await runtime.device()
            meter, seed = self._meter(runtime, "predict", records)
            strategy = await open_strategy(meter, settings, self.frame.into(records), None, seed)
            return await strategy.assign(self.frame.into(self.centres))

    async def distances(self, records: Floats, config: RunConfig) -> Floats:
        points, centres = self.frame.into(records), self.frame.into(self.centres)
        async with config.open(self._folder(config)) as runtime:
            meter, seed = self._meter(runtime, "transform", records)
            return float(self.frame.scale) * await measure_distances(meter, points, centres, seed)

    def as_problem(self, records: Floats) -> Problem:
        """One iteration from the centres, which costs about what `assign` does, for a plan."""
        settings = Settings(**self.summary["settings"])
        return Problem(
            replace(settings, init=self.centres.tolist(), max_iter=1, n_init=1), records, 0
        )

    def _meter(self, runtime: Runtime, purpose: str, records: Floats) -> tuple[EngineMeter, object]:
        """The seed follows from the records, so that separate calls draw apart."""
        place = [purpose, self.summary["seed"]]
        points, centres = self.frame.into(records), self.frame.into(self.centres)
        content = digest(place, fingerprint(points), rounded(centres))
        return EngineMeter(runtime, f"{purpose}/{content}", place, len(records)), content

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
