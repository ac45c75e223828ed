"""The algorithm's `Meter`, fulfilled by an engine."""

import contextlib
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from qkm_runtime.circuits.angles import n_angles
from qkm_runtime.circuits.catalogue import comparator_for
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.reversal import reversal_warning
from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.circuits.templates import rough_cx_count
from qkm_runtime.clustering.meter import Pricing, Rows, Workload
from qkm_runtime.clustering.warnings import UnreliableLabelsWarning
from qkm_runtime.devices.prices import SECONDS_PER_JOB, SECONDS_PER_ROW
from qkm_runtime.engine import Canonical, Request, Runtime, check_budget, guess_fidelity
from qkm_runtime.errors import InputError
from qkm_runtime.runs.comparing import check_matches, ideal_chances
from qkm_runtime.runs.delay import DelayTrial
from qkm_runtime.utils.arrays import Arrays, Floats
from qkm_runtime.utils.hashing import digest, same_values

_MAX_CX_GATES = 250_000
_MAX_ANGLES = 100_000_000
_BLOCK_FIDELITY = 0.75
_SIMULATED_ROWS = 256


class BudgetShare:
    """Limits what one fit, with all its starts, may spend of an engine that others use too."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._forecasts: dict[str, float] = {}

    async def admit(self, runtime: Runtime, request: Request) -> None:
        """Raises `BudgetError` if the request would pass the share."""
        cost = (await runtime.forecast(request)).qpu_seconds
        used = runtime.usage([*self._forecasts, request.key]).qpu_seconds
        # Another start's request may be waiting for its job, and is not in the journal yet.
        waiting = {
            key: s for key, s in self._forecasts.items() if s and not runtime.usage([key]).jobs
        }
        self._forecasts = dict.fromkeys(self._forecasts, 0.0) | waiting
        if cost:
            check_budget(used + sum(waiting.values()), cost, self._seconds)
        self._forecasts[request.key] = cost


class EngineMeter:
    """Turns vectors into requests, and keeps their keys so that their cost can be looked up.

    Args:
        name: Tells this piece of work, and its data, from all others in the journal.
        place: Goes into the keys of its requests, and so seeds them. Any JSON value.
        n_records: The size of the data, which is part of the name of a journalled choice.
        comparator: A built-in one, or the user's own.
        namesake: Above 0 if the journal holds other input with the same hash as this work's.
    """

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        place: object,
        n_records: int,
        comparator: BuiltIn | Comparator,
        share: BudgetShare | None = None,
        namesake: int = 0,
    ) -> None:
        self.runtime, self._given = runtime, comparator
        self.is_own = isinstance(comparator, Comparator)
        self.requests: list[str] = []
        self._factors = [1.0, 1.0]
        self._namesake = namesake
        self._records_to_check: Floats | None = None
        self.reversal: str | None = None
        self._name, self._place, self._n_records, self._share = name, place, n_records, share

    def check_direction_on(self, records: Floats) -> None:
        """Have `prepare` warn if a custom comparator matches nearer pairs of these less often."""
        self._records_to_check = records

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        work = choices[0]
        if len(choices) > 1:
            # Journalled, since a later calibration might choose otherwise.
            fact = "block_size:" + digest(astuple(work.shape), self._n_records)
            block = await self.runtime.decisions.once_async(
                fact, lambda: self._largest_block(choices)
            )
            work = next(choice for choice in choices if choice.shape.n_records <= block)
        if not work.shape.is_one_pair:
            await self._likely_fidelity(work)
        self.build(work)
        device, circuit = await self.runtime.device(), Canonical.of(self.comparator.circuit)
        self.device = device.name
        probed = device.noisy if work.probed == "auto" else work.probed
        self.prepared = await self.runtime.prepare(
            circuit, work.rows, work.shots, dense=work.dense, probed=probed
        )
        self._noisy, self._trial = device.noisy, DelayTrial(self.runtime, self.prepared)
        self._follow_prices()
        if self.is_own and self._records_to_check is not None:
            self.reversal = reversal_warning(self.ideal_chances, self._records_to_check)
            if self.reversal:
                warnings.warn(self.reversal, UnreliableLabelsWarning, stacklevel=1)
        return self.pricing()

    def build(self, work: Workload) -> None:
        """Set `comparator` to the circuit for this work, unless that is too large."""
        given, self.shape = self._given, work.shape
        if isinstance(given, BuiltIn):
            _check_size(work)
            sliced = work.dense and self.runtime.conventions.slice_circuits
            given = comparator_for(given, work.shape, sliced=sliced)
        self.comparator = given

    def check_matches(self, rows: Rows) -> None:
        """Refuse an own comparator that cannot match in a sample of rows, or in equal pairs."""
        some = np.random.default_rng(0).permutation(len(rows.tiles))[:_SIMULATED_ROWS]
        records, centroids = rows.records[some], rows.centroids[some]
        chances = self.ideal_chances(np.vstack([records] * 2), np.vstack([centroids, records]))
        if chances is not None:
            check_matches(chances)

    def ideal_chances(self, records: Floats, centroids: Floats) -> Floats | None:
        """As `comparing.ideal_chances`, for an own comparator. The arrays are as in `Rows`."""
        angles = self.comparator.angle_rows(records, centroids)
        return ideal_chances(self.comparator, self.prepared, angles)

    def pricing(self) -> Pricing:
        (job, execution), profile = self._factors, self.prepared.profile
        return Pricing(
            self.shape,
            profile.tiles,
            job * (self.runtime.conventions.seconds_per_job or SECONDS_PER_JOB),
            execution * profile.seconds_per_execution,
            self._noisy,
            execution * SECONDS_PER_ROW,
            self.runtime.conventions.round_rules,
            discards=self.is_own and bool(self.comparator.discard),
        )

    def note_contrast(self, contrast: float) -> bool:
        return self.review_delay(contrast)

    def review_delay(self, contrast: float) -> bool:
        other = self._trial.switch(contrast)
        self.prepared = other or self.prepared
        return other is not None

    def recall(self) -> Arrays | None:
        return self.runtime.decisions.get_arrays(self._next_place())

    async def measure(self, rows: Rows) -> Tallies:
        runtime, angles = self.runtime, self.comparator.angle_rows(rows.records, rows.centroids)
        if self.is_own and not self.requests:
            self.check_matches(rows)
        place = [self._place, len(self.requests)]
        request = runtime.request(self.prepared, angles, rows.tiles, rows.shots, place)
        request = replace(request, key=self._key_for(request.key, angles, rows.design))
        self.requests.append(request.key)
        if self._share is not None:
            await self._share.admit(runtime, request)
        # Earlier releases added no rounds for discarded shots or dead tiles, and left no mark. So
        # a request of the paper's variants that has a job before it has a mark is one of theirs.
        earlier = rows.design is None and runtime.decisions.once(
            f"earlier_release:{request.key}", lambda: runtime.usage([request.key]).jobs > 0
        )
        counts = await runtime.measure(request)
        self._follow_prices()
        tallies = self.comparator.tally(counts.n_rows, counts.rows, counts.values(), counts.counts)
        tallies = replace(tallies, from_earlier_release=earlier)
        if not (self.is_own and self.comparator.discard):
            return tallies
        some = np.random.default_rng(0).permutation(len(angles))[:_SIMULATED_ROWS]
        chances = ideal_chances(self.comparator, self.prepared, angles[some])
        rates = tallies.register / rows.shots if chances is None else chances[:, 2]
        return replace(tallies, discard_rate=float(rates.mean()))

    def _key_for(self, name: str, angles: Floats, design: Arrays | None) -> str:
        """Return the key under which the journal holds the counts of these very angles.

        The engine's `name` for a request rounds its angles, so other input may have the same one.
        A suffix tells them apart, and leaves the seed of a simulation as it is.
        """
        decisions = self.runtime.decisions
        if self._namesake:
            name = f"{name}-input{self._namesake}"
        if design is not None:
            # A design that is recalled keeps its key, even if its angles come out otherwise now.
            return decisions.request_once(self._next_place(), name, design)
        if not self.is_own:
            return name
        # A custom circuit may scale up a difference that the rounding hides.
        keys = (f"{name}-angles{n}" if n else name for n in itertools.count())
        while True:
            key = next(keys)
            stored = decisions.arrays_once(f"angles:{key}", lambda: {"angles": angles})
            if same_values(stored["angles"], angles):
                return key

    def _follow_prices(self) -> None:
        """Journalled for each request, since they shape it."""
        runtime = self.runtime
        if runtime.real and runtime.conventions.follows_prices:
            now = [runtime.prices.job, runtime.prices.execution]
            self._factors = runtime.decisions.once(f"prices:{self._next_place()}", lambda: now)

    def _next_place(self) -> str:
        return f"{self._name}/{len(self.requests)}"

    async def _largest_block(self, choices: Sequence[Workload]) -> int:
        """The largest that keeps its signal; failing that, two records if they fit at all."""
        fallback = 1
        for work in choices[:-1]:
            with contextlib.suppress(InputError):
                if await self._likely_fidelity(work) >= _BLOCK_FIDELITY:
                    return work.shape.n_records
                fallback = 2
        return fallback

    async def _likely_fidelity(self, work: Workload) -> float:
        """Raises, before anything is built, if the work is past a limit."""
        _check_size(work)
        shape, gates = work.shape, rough_cx_count(work.shape)
        calibration = await self.runtime.check_runnable(
            shape.n_qubits, 2 * gates, work.rows, work.shots
        )
        return guess_fidelity(gates, calibration) if (await self.runtime.device()).noisy else 1.0


def _check_size(work: Workload) -> None:
    """Refuse work that would take too long to build, on any device."""
    shape, gates = work.shape, rough_cx_count(work.shape)
    if gates > _MAX_CX_GATES or n_angles(shape) * work.rows > _MAX_ANGLES:
        raise InputError(
            f"An assignment needs {work.rows:,} circuit(s) of {shape.n_qubits} qubits, "
            f"{n_angles(shape):,} angles and about {gates:,} two-qubit gates, which is too "
            f"costly: the limits are {_MAX_CX_GATES:,} gates a circuit and {_MAX_ANGLES:,} "
            "angles in all."
        )
