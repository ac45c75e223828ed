"""The records and the centroids that the counts name, for each fit and each prediction."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qkm_runtime.clustering.space import Frame
from qkm_runtime.engine import Archive
from qkm_runtime.exporting.tables import Columns, write_vectors
from qkm_runtime.runs.problem import KernelProblem
from qkm_runtime.runs.source import Source
from qkm_runtime.runs.stored import StoredFit, StoredRun
from qkm_runtime.runs.wording import is_kernel
from qkm_runtime.utils.arrays import Arrays, Floats

_PREDICTING_METHODS = ("predict", "transform")


@dataclass(frozen=True, eq=False)
class Dataset:
    """The records of one fit or one prediction, as a folder of the supplement.

    Attributes:
        folder: Where its tables go.
        columns: The values by which the counts name it.
        feature_names: The names of its features.
        frame: Turns the points that were measured into the input's own units.
        iterations: For a start of an earlier release's fit, the iteration of each request.
    """

    folder: Path
    columns: Columns
    feature_names: list[str]
    frame: Frame
    iterations: list[int] = field(default_factory=list)

    def add_centroids(self, request: int, centroids: Floats) -> None:
        """Write the centroids of a request, which are given as points."""
        keys = {"request": request, "centroid": np.arange(len(centroids))}
        self.write("centroids.csv", keys, self.frame.to_records(centroids))

    def write(self, name: str, keys: Columns, vectors: Floats) -> None:
        """Add vectors in the input's own units to one of its tables."""
        write_vectors(self.folder / name, keys, self.feature_names, vectors)

    def describe(self) -> dict[str, Any]:
        """Return its features, and the `origin` and `unit` from which each was measured."""
        n_features = len(self.feature_names)
        return {
            "features": self.feature_names,
            "origin": np.broadcast_to(self.frame.centre, n_features).tolist(),
            "unit": np.broadcast_to(self.frame.scale, n_features).tolist(),
        }


class Datasets:
    """The writer of the folders `fits` and `predictions`. It writes the fits' records at once.

    Args:
        archive: The run's measurements.
        run: Its fits.
        folder: The supplement's folder.
        note: Called with a sentence for each thing that the journal cannot tell.

    Attributes:
        descriptions: The `fits` and the `predictions` so far, for `settings.json`.
    """

    def __init__(
        self, archive: Archive, run: StoredRun, folder: Path, note: Callable[[str], None]
    ) -> None:
        self._archive = archive
        self._fits = run.fits
        self._folder = folder
        self._note = note
        self.descriptions: dict[str, list[dict[str, Any]]] = {"fits": [], "predictions": []}
        self._by_fit = {fit.id: self._add_fit(run.fit_numbers[fit.id], fit) for fit in run.fits}
        self._by_prediction: dict[str, Dataset] = {}

    def find(self, work: str) -> Dataset | None:
        """Return the data of a meter's work, whose name is `FIT/START` or `METHOD/HASH`."""
        owner, _, start = work.partition("/")
        if owner in self._by_fit:
            dataset = self._by_fit[owner]
            # The journal has the iterations of the first start alone.
            iterations = dataset.iterations if start == "0" else []
            columns = dataset.columns | {"start": int(start)}
            return replace(dataset, columns=columns, iterations=iterations)
        if owner in _PREDICTING_METHODS and work not in self._by_prediction:
            self._by_prediction[work] = self._add_prediction(owner, work)
        return self._by_prediction.get(work)

    def _add_fit(self, number: int, fit: StoredFit) -> Dataset:
        problem = fit.problem
        source = Source.from_notes(problem, fit.notes)
        dataset = Dataset(
            self._folder / "fits" / str(number),
            {"fit": number},
            source.feature_names,
            _in_table_units(_frame_of(fit), source),
            [step["iteration"] for step in fit.iterations for _ in step["rounds"]],
        )
        summary = fit.summary or {}
        keys = {
            "record": np.arange(len(problem.records)),
            "label": np.array(summary["labels"]) if summary else None,
            "confidence": np.array(summary["confidence"]) if summary else None,
            "sample_weight": 1 if problem.weights is None else problem.weights,
        }
        # Undoing the standardising changes last digits, so the file's own values are preferred.
        as_read = fit.notes.get("dataset", {}).get("features")
        records = source.to_table_units(problem.records) if as_read is None else np.array(as_read)
        dataset.write("records.csv", keys, records)
        if is_kernel(summary):
            landmarks = np.array(summary["landmarks"])
            dataset.write("landmarks.csv", {"landmark": landmarks}, records[landmarks])
        elif summary:
            summary = source.summary_in_table_units(summary)
            centres = np.array(summary["centroids"])
            dataset.write("final_centroids.csv", {"centroid": np.arange(len(centres))}, centres)
        else:
            self._note(f"Fit {number} is unfinished, so it has no labels and no final centroids.")

        left_out = ("labels", "confidence", "settings", "run_dir", "fit")
        self.descriptions["fits"].append(
            {
                "fit": number,
                "settings": vars(problem.settings),
                "seed": problem.seed,
                **dataset.describe(),
                "result": {key: summary[key] for key in summary if key not in left_out} or None,
            }
        )
        return dataset

    def _add_prediction(self, method: str, work: str) -> Dataset:
        number = len(self._by_prediction) + 1
        given = self._archive.arrays(f"input:{work}")
        stored_frame = self._archive.arrays(f"frame:{work}")
        fit_dataset = None if given is None else self._find_fit(given["centres"], stored_frame)

        if given is not None:
            n_features = given["points"].shape[1]
        else:
            n_features = (self._archive.arrays(f"{work}/0") or {})["centroids"].shape[1]
        names = [f"feature {index}" for index in range(n_features)]
        fit_number = None
        if fit_dataset is not None:
            fit_number = fit_dataset.columns["fit"]
            names = fit_dataset.feature_names
            frame = fit_dataset.frame
        elif stored_frame is not None:
            frame = Frame(stored_frame["centre"], stored_frame["scale"])
        else:
            frame = Frame(np.zeros(n_features), 1.0)
            self._note(
                f"An earlier release did not store the units of prediction {number}, so its tables "
                "are shifted and scaled as they were measured."
            )

        folder = self._folder / "predictions" / str(number)
        dataset = Dataset(folder, {"prediction": number}, names, frame)
        if given is None:
            self._note(f"An earlier release did not store the records of prediction {number}.")
        else:
            records = frame.to_records(given["points"])
            dataset.write("records.csv", {"record": np.arange(len(records))}, records)
            design = self._archive.arrays(f"{work}/0") or {}
            if "landmarks" in design:
                dataset.write("landmarks.csv", {"landmark": design["landmarks"]}, given["centres"])
        self.descriptions["predictions"].append(
            {"prediction": number, "method": method, "fit": fit_number, **dataset.describe()}
        )
        return dataset

    def _find_fit(self, centres: Floats, stored_frame: Arrays | None) -> Dataset | None:
        """Return the data of the only fit that has these centres or landmarks, given as points."""
        matching = []
        for fit in self._fits:
            if fit.summary is None or _compared_with(fit).shape != centres.shape:
                continue
            frame = _frame_of(fit)
            if stored_frame is not None and not (
                str(stored_frame["seed"]) == str(fit.summary["seed"])
                and np.allclose(stored_frame["centre"], frame.centre, rtol=1e-9, atol=0)
                and np.allclose(stored_frame["scale"], frame.scale, rtol=1e-9, atol=0)
            ):
                continue
            # A model of float32 records has its centres in that precision.
            if np.allclose(frame.to_points(_compared_with(fit)), centres, atol=1e-6):
                matching.append(self._by_fit[fit.id])
        return matching[0] if len(matching) == 1 else None


def _compared_with(fit: StoredFit) -> Floats:
    """Return what a finished fit compares new records with: its centroids, or its landmarks."""
    summary = fit.summary or {}
    if is_kernel(summary):
        return np.asarray(fit.problem.records[summary["landmarks"]])
    return np.array(summary["centroids"])


def _frame_of(fit: StoredFit) -> Frame:
    if isinstance(fit.problem, KernelProblem):
        # A feature map takes the records as they are.
        return Frame(np.zeros(1), 1.0)
    return Frame.for_settings(fit.problem.records, fit.problem.settings)


def _in_table_units(frame: Frame, source: Source) -> Frame:
    """Return the frame that undoes both a fit's own frame and the standardising before it."""
    return Frame(source.to_table_units(frame.centre), frame.scale * source.scale)
