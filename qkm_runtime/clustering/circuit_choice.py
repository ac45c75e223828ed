"""Choosing the circuit for a problem, and getting it ready on the device."""

import contextlib
import math
from dataclasses import astuple, dataclass

import numpy as np

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime.circuits.angles import angle_rows, n_angles
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import rough_cx_count, template
from qkm_runtime.clustering.rounds import Round
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.shots import PAPER_SHOTS, ShotPolicy, fixed_shots
from qkm_runtime.engine.runtime import Prepared, Runtime
from qkm_runtime.engine.structure import Canonical, digest
from qkm_runtime.engine.work import Request
from qkm_runtime.errors import InputError

_MAX_CX_GATES = 250_000
_MAX_ANGLES = 100_000_000
_MAX_PAIRS = 10_000_000
# The paper loads a whole data set at once. Smaller blocks let shots go to the records in doubt.
_PAPER_BLOCK = 256
_BLOCKS = (16, 8, 4, 2)
_BLOCK_FIDELITY = 0.75
_WAYS_OUT = {
    "1:1": "fewer features or records",
    "1:k": "variant='1:1', fewer features or clusters",
    "M:k": "a smaller block_size, variant='1:1'",
}


@dataclass(frozen=True, eq=False)
class Setup:
    runtime: Runtime
    shape: Shape
    prepared: Prepared
    policy: ShotPolicy
    noisy: bool

    def request(
        self, round_: Round, records: Floats, centroids: Floats, place: object
    ) -> tuple[Request, Ints]:
        """`records` and `centroids` are the vectors of the round's rows."""
        rows = angle_rows(self.shape, records, centroids)
        return self.runtime.request(self.prepared, rows, round_.all_lanes, round_.shots, place)


async def set_up(runtime: Runtime, settings: Settings, size: tuple[int, ...]) -> Setup:
    """`size` is the shape of the data."""
    shape = await _choose_shape(runtime, settings, size)
    device = await runtime.device()
    rows, fixed = _n_rows(shape, settings, size[0]), fixed_shots(settings, shape)
    try:
        await _likely_fidelity(runtime, settings, shape, size[0])
        prepared = await runtime.prepare(Canonical(template(shape)), rows, _shots(settings, shape))
    except InputError as error:
        direct = "encoding='direct', " * (settings.encoding != "direct")
        way_out = f"Use {_WAYS_OUT[settings.variant]}, {direct}or another backend."
        raise InputError(f"{error} {way_out}") from error
    profile = prepared.profile
    probed = settings.probes is True or (
        settings.probes == "auto" and device.noisy and settings.rule == "euclidean"
    )
    tiles = np.arange(profile.tiles)
    policy = ShotPolicy(shape, fixed, tiles, profile.seconds_per_execution, probed)
    return Setup(runtime, shape, prepared, policy, device.noisy)


async def _choose_shape(runtime: Runtime, settings: Settings, size: tuple[int, ...]) -> Shape:
    n_records, n_features = size

    def shape(block: int) -> Shape:
        n_centroids = 1 if settings.variant == "1:1" else settings.n_clusters
        n_dims = n_features + (settings.embedding == "isp")
        return Shape(settings.encoding, n_dims, min(block, n_records), n_centroids)

    if settings.variant != "M:k":
        return shape(1)
    if settings.block_size is not None:
        return shape(settings.block_size)
    blocks = (_PAPER_BLOCK, *_BLOCKS) if settings.shots == "paper" else _BLOCKS
    # Journalled, since a later calibration might choose otherwise.
    fact = "block_size:" + digest(astuple(shape(blocks[0])), n_records)
    if runtime.journal.fact(fact) is None:
        block = await _largest_block(runtime, settings, [shape(b) for b in blocks], n_records)
        runtime.journal.put_fact(fact, block)
    return shape(runtime.journal.fact(fact))


async def _largest_block(
    runtime: Runtime, settings: Settings, shapes: list[Shape], n_records: int
) -> int:
    """The largest that keeps its signal; failing that, two records if they fit at all."""
    fallback = 1
    for shape in shapes:
        with contextlib.suppress(InputError):
            if await _likely_fidelity(runtime, settings, shape, n_records) >= _BLOCK_FIDELITY:
                return shape.n_records
            fallback = 2
    return fallback


def _n_rows(shape: Shape, settings: Settings, n_records: int) -> int:
    return math.ceil(n_records / shape.n_records) * settings.n_clusters // shape.n_centroids


async def _likely_fidelity(
    runtime: Runtime, settings: Settings, shape: Shape, n_records: int
) -> float:
    """Raises, before anything is built, if an assignment with this shape is past a limit."""
    rows, gates = _n_rows(shape, settings, n_records), rough_cx_count(shape)
    if (pairs := n_records * settings.n_clusters) > _MAX_PAIRS:
        raise InputError(f"Records times clusters is {pairs:,}, and the limit is {_MAX_PAIRS:,}.")
    if gates > _MAX_CX_GATES or n_angles(shape) * rows > _MAX_ANGLES:
        raise InputError(
            f"An assignment needs {rows:,} circuit(s) of {shape.n_qubits} qubits, "
            f"{n_angles(shape):,} angles and about {gates:,} two-qubit gates, which is too costly: "
            f"the limits are {_MAX_CX_GATES:,} gates a circuit and {_MAX_ANGLES:,} angles in all."
        )
    return await runtime.likely_fidelity(shape.n_qubits, gates, rows, _shots(settings, shape))


def _shots(settings: Settings, shape: Shape) -> int:
    return fixed_shots(settings, shape) or PAPER_SHOTS
