"""The `Meter` that the algorithm measures with, fulfilled by a `Runtime`.

The algorithm asks for *rows*: pairs of vectors to compare, each on a *tile*, which is a patch of
the device that runs one copy of the circuit. The meter turns the vectors into angles, sends them to
the runtime as one request, and tallies the counts. It also keeps a fit within its budget, and
chooses the repetition delay between shots.
"""

import contextlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import astuple, replace
from enum import Enum, auto

import numpy as np

from qkm_runtime.circuits.catalogue import comparator_for
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.circuits.reversal import reversal_warning
from qkm_runtime.circuits.tallies import Tallies
from qkm_runtime.circuits.templates import estimate_cx_count, n_angles
from qkm_runtime.clustering.meter import Pricing, Rows, Workload
from qkm_runtime.clustering.warnings import UnreliableLabelsWarning
from qkm_runtime.devices.prices import SECONDS_PER_JOB, SECONDS_PER_ROW
from qkm_runtime.engine import Canonical, Prepared, Request, Runtime, check_budget, guess_fidelity
from qkm_runtime.errors import InputError
from qkm_runtime.runs.comparing import check_can_match, noiseless_probabilities
from qkm_runtime.utils.arrays import Arrays, Floats, Ints
from qkm_runtime.utils.contrast import MIN_CONTRAST
from qkm_runtime.utils.hashing import digest, same_angles

_MAX_CX_GATES = 250_000
_MAX_ANGLES = 100_000_000
# An M:k circuit holds as many records as leave it this fidelity.
_MIN_BLOCK_FIDELITY = 0.75
# How many rows of a custom comparator's request are simulated, to check it.
_SIMULATED_ROWS = 256


class BudgetShare:
    """A limit on the QPU seconds that one fit, with all its starts, takes of a shared engine."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        # For each request admitted so far: its forecast, or 0 once the journal has its job.
        self._forecasts: dict[str, float] = {}

    async def admit(self, runtime: Runtime, request: Request) -> None:
        """Count a request against the limit, or raise `BudgetError` if it would pass it."""
        cost = (await runtime.forecast(request)).qpu_seconds
        used = runtime.usage([*self._forecasts, request.key]).qpu_seconds
        for key, seconds in self._forecasts.items():
            if seconds and runtime.usage([key]).jobs:
                self._forecasts[key] = 0.0
        # Another start's request may be waiting for its job, and so is not in the journal yet.
        waiting = sum(self._forecasts.values())
        if cost:
            check_budget(used + waiting, cost, self._seconds)
        self._forecasts[request.key] = cost


class DelayChoice(Enum):
    """What to do with the repetition delay after a job."""

    KEEP = auto()
    SWITCH_TO_DEFAULT = auto()
    SWITCH_TO_SHORT = auto()


class DelayTrial:
    """A test of whether a short repetition delay saves more in price than it costs in contrast.

    The contrast is the share of the signal that the probes find left. A label takes shots in
    proportion to 1 / contrast², so the short delay pays while its contrast is above
    √(its price / the default's price) times the default's contrast. If the probes find less than
    that share of what the calibration promises, the next job tries the default delay, and the
    better of the two is kept.

    Attributes:
        short: The circuit with the delay that the fit begins with.
        default: The same with the device's default delay.
    """

    def __init__(self, runtime: Runtime, short: Prepared) -> None:
        self.short = short
        self.default = short.with_delay(None)
        self._runtime = runtime
        self._break_even = math.sqrt(short.price / self.default.price)
        self._short_contrast: float | None = None
        # There is nothing to try if the delay was not shortened, or the user chose it.
        self._is_decided = short.rep_delay == runtime.options.custom_delay

    def review(self, contrast: float) -> DelayChoice:
        """Choose the delay of the next job, given the contrast of the last one."""
        if self._is_decided:
            return DelayChoice.KEEP
        if self._short_contrast is None:
            if contrast >= self._break_even * self.short.profile.fidelity:
                return DelayChoice.KEEP
            self._short_contrast = contrast
            return DelayChoice.SWITCH_TO_DEFAULT

        # The last job was the trial of the default delay.
        self._is_decided = True
        if contrast < MIN_CONTRAST:
            # Neither delay leaves a signal that is worth another try.
            return DelayChoice.KEEP
        if self._short_contrast >= self._break_even * contrast:
            return DelayChoice.SWITCH_TO_SHORT
        delay = self.default.default_delay
        message = (
            f"A short repetition delay left a contrast of {self._short_contrast:.2f}, against "
            f"{contrast:.2f} at the device's default, so the run has gone back to that. "
            f"rep_delay={delay:g} starts there."
        )
        self._runtime.events.notice("rep_delay", message, rep_delay=delay)
        return DelayChoice.KEEP


class OtherInputError(Exception):
    """A request that was recalled from the journal turned out to be of other input."""


class EngineMeter:
    """The meter of one start of a fit, or of one prediction.

    Args:
        runtime: The open run.
        comparator: A built-in comparator, or a custom one.
        name: The name under which this work's decisions are journalled. They are recalled by
            their order alone, so work on other input must have another name.
        salt: Any JSON value. It goes into the keys of the requests, and so seeds a simulation.
        n_records: The size of the data, which is part of the key of the chosen block size.
        share: The fit's budget, if it has one on a shared engine.
        collision: Above 0 if the journal holds other input with the same hash as this work's.
        is_unproven: Whether the requests stored under `name` may be of other input. `measure` then
            raises `OtherInputError` for one whose angles are not those of this input.
        records_to_check: Records on which `prepare` checks that a custom comparator matches nearer
            pairs more often, and warns if it does the reverse.
        has_target: Whether the work has `target_qpu_seconds`, so that its prices must show what has
            been billed for it.

    Attributes:
        request_keys: The key of each request so far, by which its cost can be looked up.
        reversal: The text of that warning, if there was one.
        iteration: The iteration that the next request belongs to. The fit keeps it up to date.
        comparator: The comparator whose circuit runs. `prepare` sets it, and the next three.
        shape: The shape of that circuit.
        prepared: The circuit as it runs on the device now, with its tiles and delay.
        device: The device's name.
    """

    def __init__(
        self,
        runtime: Runtime,
        comparator: BuiltIn | Comparator,
        *,
        name: str,
        salt: object,
        n_records: int,
        share: BudgetShare | None = None,
        collision: int = 0,
        is_unproven: bool = False,
        records_to_check: Floats | None = None,
        has_target: bool = False,
    ) -> None:
        self.runtime = runtime
        self.request_keys: list[str] = []
        self.reversal: str | None = None
        self.iteration = 1
        self._given_comparator = comparator
        self._is_custom = isinstance(comparator, Comparator)
        self._name = name
        self._salt = salt
        self._n_records = n_records
        self._share = share
        self._collision = collision
        self._is_unproven = is_unproven
        self._records_to_check = records_to_check
        # The bills so far over their forecasts: for a job, and for an execution.
        self._price_factors = [1.0, 1.0]
        self._has_target = has_target
        self._billed_seconds = 0.0
        self._idle_seconds = 0.0

    async def prepare(self, choices: Sequence[Workload]) -> Pricing:
        """Build and transpile the first of the circuits that the device can run well.

        Raises:
            InputError: The device can run none of them.
        """
        work = await self._choose_workload(choices)
        if not work.shape.is_one_pair:
            await self._check_and_estimate_fidelity(work)
        self.build(work)
        device = await self.runtime.device()
        self.device = device.name
        self._noisy = device.noisy
        self.prepared = await self.runtime.prepare(
            Canonical.from_circuit(self.comparator.circuit),
            work.rows,
            work.shots,
            dense=work.dense,
            probed=device.noisy if work.probed == "auto" else work.probed,
        )
        self._delay_trial = DelayTrial(self.runtime, self.prepared)
        await self._update_prices()
        self._warn_if_reversed()
        return self.pricing()

    def build(self, work: Workload) -> None:
        """Set `comparator` and `shape` for this work, or raise `InputError` if it is too large."""
        self.shape = work.shape
        if isinstance(self._given_comparator, BuiltIn):
            _check_size(work)
            sliced = work.dense and self.runtime.conventions.slice_circuits
            self.comparator = comparator_for(self._given_comparator, work.shape, sliced=sliced)
        else:
            self.comparator = self._given_comparator

    async def measure(self, rows: Rows) -> Tallies:
        """Run the rows as one request, or read its counts from the journal, and tally them."""
        runtime = self.runtime
        if self._is_unproven and np.isnan(rows.records).any():
            # The recalled design asks for the direction of a point that is now zero.
            raise OtherInputError
        angles = self.comparator.angle_rows(rows.records, rows.centroids)
        if self._is_custom and not self.request_keys:
            self.check_can_match(rows)
        salt = [self._salt, len(self.request_keys)]
        request = runtime.request(self.prepared, angles, rows.tiles, rows.shots, salt)
        key = self._journal_key(request.key, angles, rows.design)
        legend = self._legend(rows, has_same_angles=key.startswith(request.key))
        request = replace(request, key=key, legend=legend)
        self.request_keys.append(request.key)
        if self._share is not None:
            await self._share.admit(runtime, request)
        from_earlier_release = rows.design is None and self._is_from_earlier_release(request.key)

        counts = await runtime.measure(request)

        await self._update_prices()
        if self._is_custom:
            self._journal_outcomes(key, np.unique(counts.values()))
        tallies = self.comparator.tally(counts.n_rows, counts.rows, counts.values(), counts.counts)
        tallies = replace(tallies, from_earlier_release=from_earlier_release)
        if self._is_custom and self.comparator.discard:
            rate = self._expected_discard_rate(angles, tallies, rows.shots)
            tallies = replace(tallies, discard_rate=rate)
        return tallies

    def stored_design(self) -> Arrays | None:
        """Return the design of the request that an earlier attempt at this run made next."""
        decisions = self.runtime.decisions
        if self._has_target:
            # A request that a budget held back was sized for another target, or for none.
            decisions.forget_unpaid_request(self._next_decision_key())
        return decisions.get_arrays(self._next_decision_key())

    def pricing(self) -> Pricing:
        """Return the prices of the prepared circuit, as the bills so far have corrected them."""
        job_factor, execution_factor = self._price_factors
        conventions = self.runtime.conventions
        profile = self.prepared.profile
        return Pricing(
            self.shape,
            profile.tiles,
            seconds_per_job=job_factor * (conventions.seconds_per_job or SECONDS_PER_JOB),
            seconds_per_execution=execution_factor * profile.seconds_per_execution,
            noisy=self._noisy,
            seconds_per_row=execution_factor * SECONDS_PER_ROW,
            round_rules=conventions.round_rules,
            discards=self._is_custom and bool(self.comparator.discard),
            distance=self.comparator.distances if self.comparator.distance else None,
            billed_seconds=self._billed_seconds,
            idle_seconds=self._idle_seconds,
        )

    def review_delay(self, contrast: float) -> bool:
        """Review the repetition delay, given the contrast that the last probes found.

        Returns:
            Whether later requests run at another delay.
        """
        choice = self._delay_trial.review(contrast)
        if choice is DelayChoice.SWITCH_TO_DEFAULT:
            self.prepared = self._delay_trial.default
        elif choice is DelayChoice.SWITCH_TO_SHORT:
            self.prepared = self._delay_trial.short
        return choice is not DelayChoice.KEEP

    def ideal_probabilities(self, records: Floats, centroids: Floats) -> Floats | None:
        """Simulate a custom comparator's probabilities of a match, a mismatch and a discard.

        The arguments are shaped as in `Rows`. The result has the shape (n_rows, 3), and is None if
        the circuit cannot be simulated exactly.
        """
        angles = self.comparator.angle_rows(records, centroids)
        return noiseless_probabilities(self.comparator, self.prepared, angles)

    def check_can_match(self, rows: Rows) -> None:
        """Refuse a custom comparator that can match neither a sample of rows, nor equal pairs."""
        sample = _sample_of_rows(len(rows.tiles))
        records = rows.records[sample]
        probabilities = self.ideal_probabilities(
            np.vstack([records, records]), np.vstack([rows.centroids[sample], records])
        )
        if probabilities is not None:
            check_can_match(probabilities)

    def _warn_if_reversed(self) -> None:
        if not self._is_custom or self._records_to_check is None:
            return
        distance = self.pricing().distance
        self.reversal = reversal_warning(self.ideal_probabilities, self._records_to_check, distance)
        if self.reversal:
            warnings.warn(self.reversal, UnreliableLabelsWarning, stacklevel=1)

    def _legend(self, rows: Rows, *, has_same_angles: bool) -> Arrays:
        """Return what an export needs to know of the next request.

        A design that an earlier release paid for may not have had the angles that it has now.
        """
        facts = {
            "work": self._name,
            "iteration": self.iteration,
            "encoding": self.shape.encoding,
            "custom": self._is_custom,
            "has_same_angles": has_same_angles,
        }
        return dict(rows.legend or {}) | {name: np.array(value) for name, value in facts.items()}

    def _journal_outcomes(self, key: str, outcomes: Ints) -> None:
        """Store how a custom comparator read these outcomes, since the journal holds no code.

        A discarded outcome has the weight NaN.
        """
        weights = self.comparator.outcome_weights(outcomes)
        self.runtime.decisions.arrays_once(
            f"outcomes:{key}:{self._name}", lambda: {"outcomes": outcomes, "weights": weights}
        )

    def _journal_key(self, name: str, angles: Floats, design: Arrays | None) -> str:
        """Return the key under which the journal holds the counts of these very angles.

        The runtime's `name` for a request rounds its angles, so other input may have the same one.
        A suffix tells them apart, and leaves the seed of a simulation as it is.
        """
        decisions = self.runtime.decisions
        if self._collision:
            name = f"{name}-input{self._collision}"
        if design is not None:
            # A design that is recalled keeps its key, even if its angles come out otherwise now.
            key = decisions.request_once(self._next_decision_key(), name, design)
            if self._is_unproven and key != name:
                raise OtherInputError
            return key
        if not self._is_custom:
            return name
        # A custom circuit may scale up a difference that the rounding hides.
        key = name
        n_taken = 0
        while True:
            stored = decisions.arrays_once(f"angles:{key}", lambda: {"angles": angles})
            if same_angles(stored["angles"], angles):
                return key
            n_taken += 1
            key = f"{name}-angles{n_taken}"

    def _is_from_earlier_release(self, key: str) -> bool:
        """Decide, before a request of the paper's variants is sent, which release first made it.

        Earlier releases added no rounds for discarded shots or dead tiles, and did not journal this
        decision. So a request that has a job before it has the decision is one of theirs.
        """
        runtime = self.runtime
        return bool(
            runtime.decisions.once(f"earlier_release:{key}", lambda: runtime.usage([key]).jobs > 0)
        )

    def _expected_discard_rate(self, angles: Floats, tallies: Tallies, shots: int) -> float:
        """Simulate the share of shots discarded with no noise, or else take the observed share."""
        sample = angles[_sample_of_rows(len(angles))]
        probabilities = noiseless_probabilities(self.comparator, self.prepared, sample)
        rates = tallies.register / shots if probabilities is None else probabilities[:, 2]
        return float(rates.mean())

    async def _update_prices(self) -> None:
        """Take the prices that the bills show. They shape the next request, so they are stored."""
        runtime = self.runtime
        if runtime.is_paid and self._has_target:
            self._billed_seconds, self._idle_seconds = await runtime.decisions.once_async(
                f"bills:{self._next_decision_key()}", self._read_bills
            )
        if runtime.is_paid and runtime.conventions.follows_prices:
            self._price_factors = runtime.decisions.once(
                f"prices:{self._next_decision_key()}",
                lambda: [runtime.prices.job, runtime.prices.execution],
            )

    async def _read_bills(self) -> list[float]:
        """Return the seconds billed for the requests so far, and a Session's idle time per job."""
        runtime = self.runtime
        # The fit's other starts must wait, or they would no longer share their jobs with this one.
        async with runtime.hold_jobs():
            await runtime.read_bills()
            terms = await runtime.terms()
        return [runtime.usage(self.request_keys).qpu_seconds, terms.billed_seconds(1, 0.0)]

    def _next_decision_key(self) -> str:
        return f"{self._name}/{len(self.request_keys)}"

    async def _choose_workload(self, choices: Sequence[Workload]) -> Workload:
        """Choose among M:k's blocks of records, which come largest first."""
        if len(choices) == 1:
            return choices[0]
        # The choice is journalled, since a later calibration might choose otherwise.
        key = "block_size:" + digest(astuple(choices[0].shape), self._n_records)
        block_size = await self.runtime.decisions.once_async(
            key, lambda: self._largest_block_size(choices)
        )
        return next(work for work in choices if work.shape.n_records <= block_size)

    async def _largest_block_size(self, choices: Sequence[Workload]) -> int:
        """Find the largest block that keeps its signal; failing that, two records if they fit."""
        fallback = 1
        for work in choices[:-1]:
            with contextlib.suppress(InputError):
                if await self._check_and_estimate_fidelity(work) >= _MIN_BLOCK_FIDELITY:
                    return work.shape.n_records
                fallback = 2
        return fallback

    async def _check_and_estimate_fidelity(self, work: Workload) -> float:
        """Estimate a circuit's fidelity without building it, or raise if it is past a limit."""
        _check_size(work)
        n_gates = estimate_cx_count(work.shape)
        calibration = await self.runtime.check_runnable(
            work.shape.n_qubits, 2 * n_gates, work.rows, work.shots
        )
        device = await self.runtime.device()
        return guess_fidelity(n_gates, calibration) if device.noisy else 1.0


def _sample_of_rows(n_rows: int) -> Ints:
    return np.random.default_rng(0).permutation(n_rows)[:_SIMULATED_ROWS]


def _check_size(work: Workload) -> None:
    """Refuse work that would take too long to build, on any device."""
    shape = work.shape
    n_gates = estimate_cx_count(shape)
    if n_gates > _MAX_CX_GATES or n_angles(shape) * work.rows > _MAX_ANGLES:
        raise InputError(
            f"An assignment needs {work.rows:,} circuit(s) of {shape.n_qubits} qubits, "
            f"{n_angles(shape):,} angles and about {n_gates:,} two-qubit gates, which is too "
            f"costly: the limits are {_MAX_CX_GATES:,} gates a circuit and {_MAX_ANGLES:,} "
            "angles in all."
        )
