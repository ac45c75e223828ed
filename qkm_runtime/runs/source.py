"""The user's table behind a fit, as the command line stores it in the journal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import Notes
from qkm_runtime.runs.summary import Summary
from qkm_runtime.utils.arrays import Floats


@dataclass(frozen=True, eq=False)
class Source:
    """`records * scale + mean` are the input's own values, as `preprocessing` made them features.

    `filled` are the positions of the records whose gaps were filled.
    """

    name: str
    feature_names: list[str]
    mean: Floats
    scale: Floats
    preprocessing: Preprocessing
    filled: list[int]

    @classmethod
    def of(cls, problem: Problem, notes: Notes) -> "Source":
        width = problem.records.shape[1]
        names = notes.get("feature_names") or [f"feature {i}" for i in range(width)]
        return cls(
            notes.get("name", "data"),
            names,
            np.array(notes.get("mean", np.zeros(width))),
            np.array(notes.get("scale", np.ones(width))),
            Preprocessing(**notes.get("preprocessing", {"columns": names})),
            notes.get("filled", []),
        )

    def as_notes(self) -> Notes:
        return {
            "name": self.name,
            "feature_names": self.feature_names,
            "mean": self.mean.tolist(),
            "scale": self.scale.tolist(),
            "preprocessing": vars(self.preprocessing),
            "filled": self.filled,
        }

    def own_units(self, values: Any) -> Floats:
        return np.asarray(np.asarray(values) * self.scale + self.mean)

    def clustered(self, values: Any) -> Floats:
        """From the input's own units to the space that was clustered."""
        return np.asarray((np.asarray(values) - self.mean) / self.scale)

    def presented(self, summary: Summary) -> Summary:
        """The summary with its centroids in the input's own units."""

        def converted(part: Summary) -> Summary:
            return part | {"centroids": self.own_units(part["centroids"]).tolist()}

        iterations = [converted(step) for step in summary["iterations"]]
        table = {"columns": self.feature_names}
        filled = {"filled": self.filled} if self.preprocessing.fill else {}
        return converted(summary) | {"iterations": iterations} | table | filled
