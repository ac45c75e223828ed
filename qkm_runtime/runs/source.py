"""The user's table behind a fit, as the command line stores it in the journal."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qkm_runtime.runs.preprocessing import Preprocessing
from qkm_runtime.runs.problem import Problem
from qkm_runtime.runs.stored import Notes
from qkm_runtime.runs.summary import Summary
from qkm_runtime.utils.arrays import Floats


@dataclass(frozen=True, eq=False)
class Source:
    """How a table became the records that were clustered.

    `preprocessing` turned its columns into features, which were then standardised as
    `(features - mean) / scale`.

    Attributes:
        name: The name of the file or the built-in set.
        filled: The positions of the records whose gaps were filled.
    """

    name: str
    feature_names: list[str]
    mean: Floats
    scale: Floats
    preprocessing: Preprocessing
    filled: list[int]

    @classmethod
    def from_notes(cls, problem: Problem, notes: Notes) -> Self:
        """Read the source from a fit's notes. A fit from Python has records as they came."""
        n_features = problem.records.shape[1]
        names = notes.get("feature_names") or [f"feature {i}" for i in range(n_features)]
        return cls(
            notes.get("name", "data"),
            names,
            np.array(notes.get("mean", np.zeros(n_features))),
            np.array(notes.get("scale", np.ones(n_features))),
            Preprocessing(**notes.get("preprocessing", {"columns": names})),
            notes.get("filled", []),
        )

    def as_notes(self) -> Notes:
        """Return the source as JSON values, to store beside the fit."""
        return {
            "name": self.name,
            "feature_names": self.feature_names,
            "mean": self.mean.tolist(),
            "scale": self.scale.tolist(),
            "preprocessing": vars(self.preprocessing),
            "filled": self.filled,
        }

    def to_table_units(self, values: ArrayLike) -> Floats:
        """Convert values from the units that were clustered to those of the table."""
        return np.asarray(np.asarray(values) * self.scale + self.mean)

    def to_clustered_units(self, values: ArrayLike) -> Floats:
        """Convert values from the table's units to those that were clustered."""
        return np.asarray((np.asarray(values) - self.mean) / self.scale)

    def summary_in_table_units(self, summary: Summary) -> Summary:
        """Return a summary with its centroids in the table's units, and with their `columns`."""
        result = self._with_centroids_converted(summary)
        result["iterations"] = [
            self._with_centroids_converted(iteration) for iteration in summary["iterations"]
        ]
        result["columns"] = self.feature_names
        if self.preprocessing.fill:
            result["filled"] = self.filled
        return result

    def _with_centroids_converted(self, summary: Summary) -> Summary:
        return summary | {"centroids": self.to_table_units(summary["centroids"]).tolist()}
