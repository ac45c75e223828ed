"""Measuring new records against a finished kernel fit's landmarks."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from qkm_runtime.circuits.comparator import Comparator
from qkm_runtime.clustering.kernel.centres import Centres
from qkm_runtime.clustering.kernel.fit import KernelPrediction
from qkm_runtime.clustering.meter import Meter
from qkm_runtime.clustering.space import Frame
from qkm_runtime.clustering.strategy import Assignment
from qkm_runtime.errors import QkmError
from qkm_runtime.runs.comparing import hash_comparator
from qkm_runtime.runs.config import Folder, RunConfig
from qkm_runtime.runs.meter import EngineMeter
from qkm_runtime.runs.predicting import prediction_folder, run_prediction
from qkm_runtime.runs.summary import Summary
from qkm_runtime.utils.arrays import Floats

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class KernelPredictor:
    """What is needed of a finished kernel fit to measure new records.

    Attributes:
        summary: The fit's summary.
        landmarks: Its landmark records, with the shape (n_landmarks, n_features).
        comparator: The circuit that measures its feature map's fidelities.
    """

    summary: Summary
    landmarks: Floats
    comparator: Comparator

    def __post_init__(self) -> None:
        if self.summary["centres"] is None:
            raise QkmError(
                "The fit lost its signal before it found any centres, so there is nothing to "
                "measure new records against. Fit again on a less noisy backend."
            )

    async def assign(self, records: Floats, config: RunConfig) -> Assignment:
        """Measure each record's label, with more shots for those in doubt."""
        return await self._run(KernelPrediction.assign, "predict", records, config)

    async def distances(self, records: Floats, config: RunConfig) -> Floats:
        """Measure distances in the feature space, with the shape (n_records, n_clusters)."""
        return await self._run(KernelPrediction.distances, "transform", records, config)

    def folder(self, config: RunConfig) -> Folder:
        """Return the folder for this model's predictions, or None if they are not paid for."""
        return prediction_folder(self.summary, self.landmarks, config)

    async def open(self, meter: Meter, records: Floats, seed: object) -> KernelPrediction:
        """Prepare the circuit on a meter, and return the prediction, not yet begun."""
        centres = {name: np.array(values) for name, values in self.summary["centres"].items()}
        return await KernelPrediction.open(
            meter,
            records,
            np.array(self.summary["landmarks"]),
            self.landmarks,
            Centres(**centres),
            self.comparator.circuit.num_clbits,
            seed,
        )

    async def _run(
        self,
        measure: Callable[[KernelPrediction], Awaitable[_Result]],
        method: str,
        records: Floats,
        config: RunConfig,
    ) -> _Result:
        async def work(meter: EngineMeter, seed: str) -> _Result:
            return await measure(await self.open(meter, records, seed))

        async with config.open(self.folder(config)) as runtime:
            return await run_prediction(
                work,
                runtime,
                self.comparator,
                method=method,
                seed=self.summary["seed"],
                points=records,
                centres=self.landmarks,
                frame=Frame(np.zeros(1), 1.0),
                circuit=hash_comparator(self.comparator, self.landmarks),
            )
