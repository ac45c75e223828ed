"""The rows that ride in a batch's job, from which its counts are corrected."""

from dataclasses import dataclass, field, replace
from functools import partial

import anyio
import numpy as np
from qiskit import QuantumCircuit

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.prices import SECONDS_PER_JOB
from qkm_runtime.engine.compiling.layout import Layout, Prepared
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.batches import Batch, fitting_shots
from qkm_runtime.engine.sampling.correction import Response
from qkm_runtime.engine.sampling.known_answers import (
    WIDEST,
    KnownAnswers,
    bit_groups,
    measured_bits,
)
from qkm_runtime.engine.sampling.setup import Setup
from qkm_runtime.engine.threads import gather
from qkm_runtime.utils.arrays import Floats
from qkm_runtime.utils.hashing import digest

_MOST_BITS = 16
# They take this share of the seconds that they ride with, and up to so many executions.
_SHARE, _MOST_EXECUTIONS = 0.12, 32_768
_MOST_KNOWN_ROWS = 6


@dataclass(eq=False)
class Reference:
    """Requests for every tile: all qubits in 0, all in 1, and the `known` rows if there are any.

    `caution` says what they cannot correct. With no requests, that is everything.
    """

    caution: str | None = None
    name: str = ""
    bits: list[int] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    known: KnownAnswers | None = None
    asked: bool = False
    _response: Response | None = None
    _measuring: anyio.Lock = field(default_factory=anyio.Lock)

    async def response(self, runtime: Runtime, sent: list[str]) -> Response | None:
        async with self._measuring:
            if self._response is None and self.requests:
                sent += [request.key for request in self.requests]
                try:
                    found = await gather([partial(runtime.measure, r) for r in self.requests])
                finally:
                    self.asked = True
                response = Response.of_readout(self.bits, *found[:2])
                if self.known is not None:
                    groups, shots = bit_groups(self.requests[2].layout), self.requests[2].shots
                    response = response.with_contrast(self.known, groups, found[2], shots)
                self._response = response
        return self._response


class References:
    """Makes each batch's reference. Those of one circuit that wait together share the first's."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._latest: dict[str, Reference] = {}

    async def of(
        self, name: str, batch: Batch, beside: Request, setup: Setup, n_batches: int
    ) -> Reference:
        """For the batch with this `name`, one of `n_batches` that share a job's charge."""
        runtime, prepared, layout = self._runtime, beside.prepared, beside.layout
        if not (await runtime.device()).noisy:
            return Reference()
        if (bit_of := measured_bits(layout)) is None:
            return Reference(
                "Counts are not corrected for a circuit that resets, branches or "
                "measures before its end, or has 64 classical bits or more."
            )
        if len(bit_of) > _MOST_BITS:
            return Reference(
                f"Counts are not corrected for a circuit that measures more than "
                f"{_MOST_BITS} qubits."
            )
        self._latest = {kind: each for kind, each in self._latest.items() if not each.asked}
        shared = self._latest.get(kind := prepared.key + setup.suffix)
        # Whose it shares depends on other callers, so a resume takes that from the journal.
        owner = runtime.tasks.kept(f"{name}/shares", name=np.array(shared.name if shared else name))
        name = str(owner["name"])
        if shared and shared.name == name:
            return shared
        angles, shots = _chosen(batch, beside, n_batches)
        design = runtime.tasks.kept(f"{name}/reference", angles=angles, shots=np.array(shots))
        known, calibration = KnownAnswers.of(layout, design["angles"]), await runtime.calibration()
        tiles, (reading, each) = np.arange(prepared.profile.tiles), design["shots"].tolist()
        work = [
            (
                _readout(prepared, list(bit_of), calibration, flip),
                np.zeros((len(tiles), 0)),
                tiles,
                reading,
            )
            for flip in (False, True)
        ]
        if known is not None:
            work.append((prepared, *known.on_every_tile(len(tiles)), each))
        requests = [runtime.request(*part, [], f"{name}/reference") for part in work]
        caution = None if known else _why_readout_only(layout)
        self._latest[kind] = Reference(caution, name, list(bit_of.values()), requests, known)
        return self._latest[kind]


def _chosen(batch: Batch, beside: Request, n_batches: int) -> tuple[Floats, tuple[int, int]]:
    """The known rows, and the shots of a readout row and of a known one."""
    own = np.bincount(beside.tile_of_row).max() * beside.shots
    affordable = _SHARE * (own + SECONDS_PER_JOB / n_batches / beside.prepared.price)
    step = fitting_shots(beside.shots)
    steps = int(min(affordable, _MOST_EXECUTIONS) // step)
    reading = max(steps // 4, 1)
    left = max(steps - 2 * reading, 1)
    most, rows = min(left, _MOST_KNOWN_ROWS), batch.angles[batch.wanted]
    known = KnownAnswers.near(beside.layout, rows, most)
    if known is None and not batch.template.pinned:
        known = KnownAnswers.at_random(beside.layout, rows.shape[1])
    angles = known.angles if known else rows[:0]
    return angles, (reading * step, left // max(len(angles), 1) * step)


def _readout(
    prepared: Prepared, qubits: list[int], calibration: Calibration, flip: bool
) -> Prepared:
    """A circuit that only reads these of each tile's `qubits`, as they start or flipped."""
    circuit, layout = QuantumCircuit(len(qubits), len(qubits)), prepared.layout
    if flip:
        circuit.x(circuit.qubits)
    circuit.measure(circuit.qubits, circuit.clbits)
    tiles = tuple(tuple(tile[qubit] for qubit in qubits) for tile in layout.tiles)
    reading = Layout(circuit, digest(layout.circuit_key, flip), (), tiles, prepared.profile)
    found = Prepared.of(digest(prepared.key, flip), reading, calibration, prepared.rep_delay)
    return replace(found, sampler_options=prepared.sampler_options)


def _why_readout_only(layout: Layout) -> str:
    wide = layout.circuit.num_qubits > WIDEST
    why = f"has more than {WIDEST} qubits" if wide else "spreads its outcomes evenly"
    return f"Counts are corrected for readout alone in a circuit that {why}."
