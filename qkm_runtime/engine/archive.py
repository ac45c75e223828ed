"""What a run has measured, as it is described in the journal and read back for an export.

A run needs only a request's name to find its counts. A reader needs more, so before a request is
sent the journal gets two descriptions of it:

- `sent:KEY` holds its circuit's name, its angles and the order of its rows.
- `legend:KEY:WORK` holds its caller's *legend*, which says what the rows measure. Two fits may make
  the very same request, and then it has a legend from each.

Each piece also names the layout that it ran with. Journals of formats 1 to 3 have none of these.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitError

from qkm_runtime.devices.counts import Counts
from qkm_runtime.engine.compiling.layout import Layout
from qkm_runtime.engine.journal.database import Database
from qkm_runtime.engine.journal.decisions import Decisions
from qkm_runtime.engine.journal.journal import Journal, unpack_tiles
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.utils.arrays import Arrays, Floats, Ints

# A request's angles are stored up to this number, which is 32 MB. Those of 1:2 are always fewer.
MAX_STORED_ANGLES = 4_000_000


def describe_request(journal: Journal, request: Request) -> None:
    """Journal what a reader needs to know of a request, unless that is there already."""
    if journal.folder is None:
        return
    prepared = request.prepared
    circuit_name = prepared.key
    if not journal.has_layout(circuit_name):
        # The circuits that measure readout errors are not transpiled, so nothing has stored them.
        circuit_name = f"readout:{prepared.layout.circuit_key}"
        if not journal.has_layout(circuit_name):
            journal.put_layout(circuit_name, prepared.layout.to_bytes())

    delay = prepared.default_delay if prepared.rep_delay is None else prepared.rep_delay
    sent: dict[str, np.ndarray] = {
        "circuit": np.array(circuit_name),
        "order": request.order.astype(np.min_scalar_type(len(request.order))),
        "rep_delay": np.array(delay),
    }
    if request.rows.size <= MAX_STORED_ANGLES:
        angles = np.empty(request.rows.shape)
        angles[request.order] = request.rows
        if request.wanted is not None:
            angles[~request.wanted] = np.nan
        sent["angles"] = angles
    descriptions: dict[str, Arrays] = {f"sent:{request.key}": sent}
    if request.legend is not None:
        descriptions[f"legend:{request.key}:{request.legend.get('work', '')}"] = request.legend
    journal.decisions.describe_request(request.key, descriptions)


@dataclass(frozen=True, eq=False)
class StoredCircuit:
    """A transpiled circuit in the journal.

    Attributes:
        name: The name that it is stored under.
        tiles: For each tile, the device's qubit for each qubit of the circuit.
    """

    name: str
    tiles: list[list[int]]


@dataclass(frozen=True, eq=False)
class StoredPiece:
    """The counts that one job gave for some consecutive rows of a request.

    Attributes:
        job_tag: The job's tag.
        start: The position of its first row, where the request's rows are sorted by pass.
        tile_of_row: Each row's tile.
        counts: Each row's counts, with the rows numbered from 0.
        circuit: What it ran, or None if an earlier release's journal does not tell.
    """

    job_tag: str
    start: int
    tile_of_row: Ints
    counts: Counts
    circuit: StoredCircuit | None


@dataclass(frozen=True, eq=False)
class StoredRequest:
    """What the journal says of a request. An earlier release stored only 1:2's `designs`.

    Attributes:
        key: The request's name.
        order: Row i of the pieces is the caller's row `order[i]`.
        angles: Shape (n_rows, n_parameters), in the caller's order. None if they are not stored.
        circuit_name: The name of its circuit.
        rep_delay: The seconds between its shots.
        legends: The legend from each caller that made it, by the name of the caller's work.
        designs: What each caller gave to `Decisions.request_once` for it, by that call's key.
    """

    key: str
    order: Ints | None
    angles: Floats | None
    circuit_name: str | None
    rep_delay: float | None
    legends: dict[str, Arrays]
    designs: dict[str, Arrays]


class Archive:
    """The measurements in a run's folder, read one request at a time. Nothing is written.

    Args:
        folder: The run's folder, which a `RunSnapshot` has checked. To check a large table's
            settings again while that holds them would double the memory.
        job_tags: The jobs to read, in order. A live run may have finished others since.

    Attributes:
        request_keys: The requests that have any counts, in the order in which they were made.

    Raises:
        DamagedJournalError: The counts or the circuits are damaged.
    """

    def __init__(self, folder: Path, job_tags: list[str]) -> None:
        self._database = Database(folder, writer=False, is_checked=True)
        try:
            self._database.check_counts()
            self._index(job_tags)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close the journal."""
        self._database.close()

    def fact(self, name: str) -> Any:
        """Return the JSON value that is stored under `name`, or None."""
        return self._database.fact(name)

    def arrays(self, key: str) -> Arrays | None:
        """Return the named arrays that are stored under `key`, or None."""
        return Decisions(self._database).get_arrays(key) if key in self._places else None

    def request(self, key: str) -> StoredRequest:
        """Read the descriptions of a request."""
        sent = self.arrays(f"sent:{key}") or {}
        legends = {}
        designs = {}
        for place in self._places_by_request[key]:
            if place.startswith("legend:"):
                legends[place.removeprefix(f"legend:{key}:")] = self.arrays(place) or {}
            elif not place.startswith("sent:"):
                designs[place] = self.arrays(place) or {}
        return StoredRequest(
            key,
            order=sent["order"].astype(np.int64) if sent else None,
            angles=sent.get("angles"),
            circuit_name=str(sent["circuit"]) if sent else None,
            rep_delay=float(sent["rep_delay"]) if sent else None,
            legends=legends,
            designs=designs,
        )

    def measured_rows(self, key: str) -> list[range]:
        """Return the rows of a request that have counts, as positions in the order by pass."""
        return [rows for _, _, rows in self._pieces_by_request.get(key, [])]

    def pieces(self, request: StoredRequest) -> Iterator[StoredPiece]:
        """Read the counts of a request, one piece at a time."""
        layout_column = "layout" if self._database.format >= 4 else "NULL"
        query = f"SELECT tiles, counts, {layout_column} FROM pieces WHERE job = ? AND position = ?"
        for tag, position, rows in self._pieces_by_request[request.key]:
            ((tiles, stored, layout_key),) = self._database.read(query, tag, position)
            counts = Counts.from_bytes(stored)
            tile_of_row = unpack_tiles(tiles)
            circuit = self._circuit_by_layout_key.get(layout_key)
            if layout_key is None:
                circuit = self._infer_circuit(request, counts.n_bits, int(tile_of_row.max()))
            yield StoredPiece(tag, rows.start, tile_of_row, counts, circuit)

    @property
    def circuits(self) -> list[StoredCircuit]:
        """Return every circuit in the journal, whether or not it has counts."""
        return list(self._circuit_by_name.values())

    def load_circuits(
        self, circuit: StoredCircuit
    ) -> tuple[QuantumCircuit | None, QuantumCircuit | None]:
        """Return a circuit as it ran on a tile, and as it was before transpiling.

        Each is None if the journal lacks it, or Qiskit cannot rebuild it.
        """
        try:
            layout = Layout.from_bytes(self._stored_layout(circuit.name))
        except CircuitError:
            return None, None
        return layout.circuit, layout.source

    def _index(self, job_tags: list[str]) -> None:
        """Note where each request's pieces and descriptions are, without reading them."""
        read = self._database.read
        job_order = {tag: number for number, tag in enumerate(job_tags)}
        pieces = read(
            "SELECT job, position, request, start, stop FROM pieces WHERE counts NOT NULL"
        )
        pieces = [piece for piece in pieces if piece[0] in job_order]
        pieces.sort(key=lambda piece: (job_order[piece[0]], piece[1]))
        self._pieces_by_request: dict[str, list[tuple[str, int, range]]] = {}
        for tag, position, key, start, stop in pieces:
            self._pieces_by_request.setdefault(key, []).append((tag, position, range(start, stop)))
        self.request_keys = list(self._pieces_by_request)

        places = []
        if self._database.format >= 2:
            places = read("SELECT place, request FROM legends ORDER BY rowid")
        self._places = {place for place, _ in places}
        self._places_by_request: dict[str, list[str]] = defaultdict(list)
        for place, key in places:
            self._places_by_request[key].append(place)

        self._circuit_by_name: dict[str, StoredCircuit] = {}
        self._circuit_by_layout_key: dict[str, StoredCircuit] = {}
        for (name,) in read("SELECT circuit FROM layouts ORDER BY rowid"):
            header = json.loads(self._stored_layout(name).partition(b"\n")[0])
            circuit = StoredCircuit(name, header["tiles"])
            self._circuit_by_name[name] = circuit
            self._circuit_by_layout_key[header["circuit_key"]] = circuit

    def _stored_layout(self, name: str) -> bytes:
        ((stored,),) = self._database.read("SELECT layout FROM layouts WHERE circuit = ?", name)
        return bytes(stored)

    def _infer_circuit(
        self, request: StoredRequest, n_bits: int, last_tile: int
    ) -> StoredCircuit | None:
        """Return the circuit of a piece that an earlier release sent, if only one can be it."""
        if request.circuit_name is not None:
            # A layout that has since been replaced is under the name and a suffix.
            prefix = f"{request.circuit_name}/"
            names = [name for name in self._circuit_by_name if name.startswith(prefix)]
            candidates = [self._circuit_by_name[(names or [request.circuit_name])[0]]]
        elif self._has_readout_rows:
            # Their circuits were not stored, so no stored one is certain.
            return None
        else:
            candidates = self._circuits_by_bits[n_bits] + self._circuits_by_bits[None]
        if len(candidates) == 1 and last_tile < len(candidates[0].tiles):
            return candidates[0]
        return None

    @cached_property
    def _has_readout_rows(self) -> bool:
        return any(place.endswith("/reference") for place in self._places)

    @cached_property
    def _circuits_by_bits(self) -> dict[int | None, list[StoredCircuit]]:
        """Group the circuits by their classical bits. Those that cannot be read are under None."""
        groups = defaultdict(list)
        for stored in self.circuits:
            circuit, _ = self.load_circuits(stored)
            groups[None if circuit is None else circuit.num_clbits].append(stored)
        return groups
