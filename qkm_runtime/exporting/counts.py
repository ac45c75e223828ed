"""`counts.csv`: a line for each outcome of each row in each job, written one piece at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine import Archive, StoredPiece, StoredRequest
from qkm_runtime.exporting import legends
from qkm_runtime.exporting.circuits import CircuitFiles
from qkm_runtime.exporting.datasets import Dataset, Datasets
from qkm_runtime.exporting.page import COUNT_COLUMNS
from qkm_runtime.exporting.tables import (
    Columns,
    append_lines,
    choose_words,
    start_table,
)
from qkm_runtime.utils.arrays import Arrays, Ints
from qkm_runtime.utils.tiles import pass_by_pass

_LINES_PER_BLOCK = 50_000

_NO_LEGEND = (
    "An earlier release did not store what some rows measured, so they have no purpose, fit, "
    "record, centroid or PUB. They are numbered as they ran: each tile's first, then each tile's "
    "second."
)
_NO_ANGLES = (
    "Some rows have no angles in circuits/. Earlier releases stored none, and nor is any stored "
    "for a request of over 4,000,000 angles."
)
_NO_CIRCUIT = (
    "An earlier release did not store which circuit each row ran. Where several could be the one, "
    "the columns circuit and qubits are empty. All the stored circuits are in circuits/."
)
_SHARED = (
    "Some fits made the very same request, which was measured once. Its lines are there for each "
    "fit, so count a request only once when you add up over fits."
)


@dataclass(frozen=True, eq=False)
class _Caller:
    """The fit, prediction or call that made a request, and what it said of the rows.

    Attributes:
        columns: The values that all its lines share.
        legend: What it stored for the export. It is empty for an earlier release.
        design: The design of the request, if it is 1:2's or a kernel fit's.
        reading: How a custom comparator read the outcomes.
        dataset: The records that it measured.
    """

    columns: Columns
    legend: Arrays
    design: Arrays | None = None
    reading: Arrays | None = None
    dataset: Dataset | None = None

    def describe(self, rows: Ints, counts: Counts) -> Columns:
        """Return what the entries of `counts` measured, given the caller's row of each."""
        if self.design is not None and "landmarks" in self.design:
            described = legends.kernel_columns(self.design, rows, counts.values())
        elif self.design is not None:
            described = legends.margin_columns(self.design, rows, counts.values())
        elif "row_records" in self.legend:
            described = legends.distance_columns(self.legend, rows, counts.values(), self.reading)
        else:
            described = legends.plain_columns(self.legend, rows)
        return self.columns | described


class CountsWriter:
    """The writer of `counts.csv`, and of the circuits, angles and centroids that its lines name.

    Args:
        archive: The run.
        folder: The supplement's folder.
        datasets: The run's fits and predictions.
        columns_by_job: The columns that describe each job, by its tag.
        note: Called with a sentence for each thing that a reader should know.
    """

    def __init__(
        self,
        archive: Archive,
        folder: Path,
        datasets: Datasets,
        columns_by_job: dict[str, Columns],
        note: Callable[[str], None],
    ) -> None:
        self._archive = archive
        self._path = folder / "counts.csv"
        self._datasets = datasets
        self._columns_by_job = columns_by_job
        self._note = note
        self._circuits = CircuitFiles(archive, folder, note)
        self._call_numbers: dict[str, int] = {}
        self._has_unknown_circuit = False

    def write(self) -> dict[str, float]:
        """Write the counts of every request, and return the delay between shots in each job."""
        start_table(self._path, list(COUNT_COLUMNS))
        replaced_rows = self._find_replaced_rows()
        delays: dict[str, float] = {}
        for number, key in enumerate(self._archive.request_keys, start=1):
            request = self._archive.request(key)
            tags = self._write_request(number, request, replaced_rows.get(key))
            if request.rep_delay is not None:
                delays |= dict.fromkeys(tags, request.rep_delay)
        if self._has_unknown_circuit:
            self._note(_NO_CIRCUIT)
            for circuit in self._archive.circuits:
                self._circuits.add(circuit)
        return delays

    def _write_request(
        self, number: int, request: StoredRequest, replaced_rows: Ints | None
    ) -> list[str]:
        """Write one request's lines, angles and centroids, and return the tags of its jobs."""
        callers = self._find_callers(request)
        for caller in callers:
            centroids = (caller.design or caller.legend).get("centroids")
            if caller.dataset is not None and centroids is not None:
                caller.dataset.add_centroids(number, centroids)

        order = request.order
        if order is None and callers[0].design is not None:
            order = pass_by_pass(callers[0].design["tile"])
        angles = request.angles
        if angles is None or not callers[0].legend.get("has_same_angles", True):
            angles = None
            self._note(_NO_ANGLES)

        tags = []
        rows_by_circuit: dict[int, list[Ints]] = {}
        for piece in self._archive.pieces(request):
            tags.append(piece.job_tag)
            rows = piece.start + np.arange(len(piece.tile_of_row))
            if order is not None:
                rows = order[rows]
            columns = {"request": number, **self._columns_by_job[piece.job_tag]}
            if piece.circuit is None:
                self._has_unknown_circuit = True
            else:
                n_angles = None if angles is None else angles.shape[1]
                columns["circuit"] = self._circuits.add(piece.circuit, n_angles)
                rows_by_circuit.setdefault(columns["circuit"], []).append(rows)
            self._write_piece(piece, rows, columns, callers, replaced_rows)

        if angles is not None:
            for circuit, parts in rows_by_circuit.items():
                rows = np.unique(np.concatenate(parts))
                self._circuits.add_angles(circuit, number, rows, angles[rows])
        return tags

    def _write_piece(
        self,
        piece: StoredPiece,
        callers_rows: Ints,
        shared: Columns,
        callers: list[_Caller],
        replaced_rows: Ints | None,
    ) -> None:
        tile_qubits = piece.circuit.tiles if piece.circuit else []
        qubits = [" ".join(map(str, tile)) for tile in tile_qubits]
        for block in _sorted_blocks(piece.counts, callers_rows):
            rows = callers_rows[block.rows]
            tiles = piece.tile_of_row[block.rows]
            measured = shared | {
                "row": rows,
                "tile": tiles,
                "qubits": choose_words(qubits, tiles) if qubits else None,
                "outcome": _bit_strings(block),
                "count": block.counts,
            }
            if replaced_rows is not None:
                measured["fate"] = choose_words([None, "replaced"], np.isin(rows, replaced_rows))
            for caller in callers:
                columns = measured | caller.describe(rows, block)
                append_lines(self._path, len(rows), [columns.get(name) for name in COUNT_COLUMNS])

    def _find_callers(self, request: StoredRequest) -> list[_Caller]:
        """Return those who made a request. If the journal does not tell, return a blank one."""
        # A design's key is its work's name, and then its position among that work's requests.
        designs = {}
        for place, design in request.designs.items():
            work, _, suffix = place.rpartition("/")
            designs[work] = (int(suffix), design)

        callers = []
        for work in {**request.legends, **designs}:
            legend = request.legends.get(work, {})
            position, design_of_work = designs.get(work, (0, None))
            dataset = self._datasets.find(work)
            columns = {} if dataset is None else dict(dataset.columns)
            if dataset is not None and "fit" in columns:
                columns["iteration"] = _iteration(legend, position, dataset)
            if "call" in legend:
                calls = self._call_numbers
                columns["call"] = calls.setdefault(str(legend["call"]), len(calls) + 1)
            reading = self._archive.arrays(f"outcomes:{request.key}:{work}")
            callers.append(_Caller(columns, legend, design_of_work, reading, dataset))
        if len(callers) > 1:
            self._note(_SHARED)
        if not callers:
            self._note(_NO_LEGEND)
        return callers or [_Caller({}, {})]

    def _find_replaced_rows(self) -> dict[str, Ints]:
        """Return the rows that a Sampler measured again on better tiles, by their request."""
        replaced = {}
        for key in self._archive.request_keys:
            # Only a Sampler's legend has no work's name at the end of its key.
            legend = self._archive.arrays(f"legend:{key}:") or {}
            if "replaces" not in legend:
                continue
            order = self._archive.request(key).order
            if order is not None:
                positions = np.concatenate(self._archive.measured_rows(key))
                replaced[str(legend["replaces"])] = legend["replaced_rows"][order[positions]]
        return replaced


def _iteration(legend: Arrays, position: int, dataset: Dataset) -> int | None:
    """Return the iteration of a fit's request, which is 0 for a measured start."""
    if legend.get("distances_only"):
        return 0
    if "iteration" in legend:
        return int(legend["iteration"])
    return dataset.iterations[position] if position < len(dataset.iterations) else None


def _sorted_blocks(counts: Counts, callers_rows: Ints) -> Iterator[Counts]:
    """Yield the entries in blocks, by the caller's row and then by outcome, with each pair once."""
    by_entry = np.lexsort((*counts.outcomes.T[::-1], callers_rows[counts.rows]))
    by_entry = by_entry[counts.counts[by_entry] > 0]
    rows = counts.rows[by_entry]
    outcomes = counts.outcomes[by_entry]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (rows[1:] != rows[:-1]) | (outcomes[1:] != outcomes[:-1]).any(axis=1)
    firsts = np.flatnonzero(is_new)
    sums = np.add.reduceat(counts.counts[by_entry], firsts)
    for start in range(0, len(firsts), _LINES_PER_BLOCK):
        block = slice(start, start + _LINES_PER_BLOCK)
        entries = firsts[block]
        yield Counts(counts.n_rows, counts.n_bits, rows[entries], outcomes[entries], sums[block])


def _bit_strings(counts: Counts) -> np.ndarray:
    """Return each entry's outcome as text, with bit 0 on the right."""
    bits = np.unpackbits(counts.outcomes, axis=1)[:, -counts.n_bits :]
    characters = np.ascontiguousarray(bits + ord("0"), dtype=np.uint8)
    return characters.view(f"S{counts.n_bits}")[:, 0].astype(str)
