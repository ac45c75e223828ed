"""The path from PUBs' rows to their counts. `Sampling.measure` takes each step in turn."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from typing import Any, Literal

import anyio
import numpy as np

from qkm_runtime.devices.prices import SECONDS_PER_JOB
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import Profile
from qkm_runtime.engine.compiling.lifting import is_worth_lifting
from qkm_runtime.engine.connection import check_delay
from qkm_runtime.engine.journal.tasks import BatchSlice
from qkm_runtime.engine.naming import rows_name
from qkm_runtime.engine.queue.requests import Request
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.batch import MeasuredRows, RowBatch
from qkm_runtime.engine.sampling.inputs import (
    CallOptions,
    PubRows,
    lift_loaded_states,
    make_movable,
    pin_transpiled,
    use_exact_matrix_names,
)
from qkm_runtime.engine.sampling.mitigation import Correction, Mitigator
from qkm_runtime.engine.sampling.tile_check import TileChecker
from qkm_runtime.engine.threads import gather, run_in_thread
from qkm_runtime.utils.hashing import digest

# Tiles are checked again after this many executions of a circuit, which is about five minutes.
_EXECUTIONS_PER_CHECK = 1_000_000


class Sampling:
    """The measurement of callers' rows on an open runtime, where concurrent calls share tiles.

    Each PUB is named apart, and the journal records which rows of which batch hold it. So a script
    that is run again finds each PUB's paid counts, even if its other PUBs have changed.

    Args:
        runtime: The open run.
        transpiled: What becomes of a circuit that is already transpiled for the device. It is
            transpiled "again", or stays "in place", or may "relocate" to any qubits that fit.
        check_tiles: Add a row with a known answer to find bad tiles, and avoid those.
        mitigate: Add reference rows, and correct the counts by them.
    """

    def __init__(
        self,
        runtime: Runtime,
        *,
        transpiled: Literal["again", "in place", "relocate"] = "again",
        check_tiles: bool = False,
        mitigate: bool = False,
    ) -> None:
        self.runtime = runtime
        self._transpiled = transpiled
        self._checker = TileChecker(runtime) if check_tiles else None
        self._mitigator = Mitigator(runtime) if mitigate else None
        self._batching_lock = anyio.Lock()
        self._has_advised_relocating = False
        self._executions_by_circuit: Counter[str] = Counter()
        # These describe the calls in progress, and start afresh when there are none.
        self._pubs_by_template: Counter[str] = Counter()
        self._groups_by_circuit: Counter[str] = Counter()
        self._templates_worth_sharing: set[Canonical] = set()

    async def measure(
        self,
        pubs: Sequence[PubRows],
        sampler_options: Mapping[str, Any] | None,
        request_keys: list[str],
    ) -> list[MeasuredRows]:
        """Return the result of each of the `pubs`, paying only for what the journal lacks.

        Args:
            pubs: The rows of one call.
            sampler_options: The call's options for IBM's Sampler, or None for those of the run.
            request_keys: A list to which the key of each request is added before it is sent. By
                these the caller can follow, cancel and price its work, even if the call fails.
        """
        options = CallOptions(self.runtime, sampler_options)
        pubs = await self._adapt(pubs, options)
        with self._register(pubs, options) as names:
            # The next job is held back until all of this call's circuits are transpiled.
            async with self._batching_lock, self.runtime.hold_jobs():
                batches, locations = await self._make_batches(pubs, names, options)
            await gather(
                [
                    partial(self._measure_batch, batch, correction, request_keys)
                    for batch, correction in batches.items()
                ]
            )
        for batch, correction in batches.items():
            # A mock device's reference rows are random too, and could correct nothing.
            if correction is not None and not self.runtime.is_mock:
                correction.apply_to(batch)
        return [
            batch.extract(name, start, len(pub.angles))
            for pub, name, (batch, start) in zip(pubs, names, locations, strict=True)
        ]

    async def plan(
        self, pubs: Sequence[PubRows], sampler_options: Mapping[str, Any] | None
    ) -> tuple[list[RowBatch], list[Request]]:
        """Return the batches of `measure`, and the requests it would send if no tile were bad."""
        options = CallOptions(self.runtime, sampler_options)
        pubs = await self._adapt(pubs, options)
        self._pubs_by_template = Counter(pub.template.key for pub in pubs)
        names = [f"plan {number}" for number in range(len(pubs))]
        batches, _ = await self._make_batches(pubs, names, options)

        # Batches of one circuit share its check and its correction.
        checked_circuits: set[str] = set()
        counted_corrections: set[Correction] = set()
        requests = []
        for batch, correction in batches.items():
            requests.append(batch.request)
            if self._checker is not None and batch.prepared.key not in checked_circuits:
                checked_circuits.add(batch.prepared.key)
                requests += await self._checker.plan(batch)
            if correction is not None and correction not in counted_corrections:
                counted_corrections.add(correction)
                requests += correction.requests
        return list(batches), requests

    async def _adapt(self, pubs: Sequence[PubRows], options: CallOptions) -> Sequence[PubRows]:
        """Rewrite the templates for this device, and for the release that began the run."""
        runtime = self.runtime
        if not runtime.conventions.rounds_matrices:
            pubs = use_exact_matrix_names(pubs)
        if self._transpiled != "again":
            async with runtime.hold_jobs():
                calibration = await runtime.calibration()
            pubs = pin_transpiled(pubs, calibration, relocate=self._transpiled == "relocate")
        if runtime.conventions.lifts_states:
            pubs = await lift_loaded_states(runtime, pubs, options)
        return pubs

    @contextmanager
    def _register(self, pubs: Sequence[PubRows], options: CallOptions) -> Iterator[list[str]]:
        """Count the PUBs as in progress, and yield the name of each.

        A name covers the PUB's content and how often that has been asked for, since a repeated PUB
        is new work. This depends on the order of the calls, so nothing here may await.
        """
        if not self._pubs_by_template:
            self._groups_by_circuit.clear()
            self._templates_worth_sharing.clear()
        contents = [
            rows_name(pub.template.key, pub.angles, pub.groups, pub.shots) + options.name_suffix
            for pub in pubs
        ]
        rows = [(pub.template.gate_angles, pub.angles) for pub in pubs]
        added = Counter(pub.template.key for pub in pubs)
        self._pubs_by_template += added
        try:
            with self.runtime.occurrences.reserve(contents, rows) as occurrences:
                yield [
                    digest(content, options.seed, occurrence, "order")
                    for content, occurrence in zip(contents, occurrences, strict=True)
                ]
        finally:
            self._pubs_by_template -= added

    async def _make_batches(
        self, pubs: Sequence[PubRows], names: list[str], options: CallOptions
    ) -> tuple[dict[RowBatch, Correction | None], list[tuple[RowBatch, int]]]:
        """Gather the PUBs into batches, then transpile each batch and place it on its tiles.

        New PUBs with the same template and shots form one batch. A PUB that the journal knows goes
        back to its rows of its earlier batch.

        Returns:
            Each batch with its correction, and for each PUB its batch and its first row there.
        """
        runtime = self.runtime
        if options.overrides_run:
            check_delay(await runtime.device(), await runtime.calibration(), options.engine_options)
        by_name = runtime.tasks.batch_slices(names)
        journalled = [by_name.get(name) for name in names]
        lifted = await self._decide_lifting(pubs, journalled)
        pubs = [
            pub if is_lifted else pub.bind_fixed_angles()
            for pub, is_lifted in zip(pubs, lifted, strict=True)
        ]

        members_by_batch: dict[tuple[Canonical, int, str | None], list[int]] = defaultdict(list)
        for index, (pub, earlier) in enumerate(zip(pubs, journalled, strict=True)):
            batch_name = None if earlier is None else earlier.batch
            members_by_batch[pub.template, pub.shots, batch_name].append(index)

        call = digest(names)
        batches: dict[RowBatch, Correction | None] = {}
        locations: dict[int, tuple[RowBatch, int]] = {}
        for (template, shots, batch_name), indices in members_by_batch.items():
            if batch_name is None:
                *starts, n_rows = accumulate((len(pubs[i].angles) for i in indices), initial=0)
            else:
                starts = [by_name[names[i]].start for i in indices]
                n_rows = by_name[names[indices[0]]].total
            start_of = dict(zip(indices, starts, strict=True))
            members = [(pubs[i], start) for i, start in start_of.items()]
            prepared = await runtime.prepare(template, n_rows, shots)
            batch = RowBatch(runtime, members, n_rows, prepared, options, batch_name, call)
            runtime.tasks.put_batch_slices(
                {names[i]: BatchSlice(batch.name, start_of[i], n_rows, lifted[i]) for i in indices}
            )
            locations.update({i: (batch, start) for i, start in start_of.items()})

            self._place(batch)
            batches[batch] = None
            if self._mitigator is not None:
                batches[batch] = await self._mitigator.plan(batch, len(members_by_batch))
            await self._advise_relocating(batch, prepared.profile)
        return batches, [locations[index] for index in range(len(pubs))]

    async def _decide_lifting(
        self, pubs: Sequence[PubRows], journalled: Sequence[BatchSlice | None]
    ) -> list[bool]:
        """Return whether each PUB's fixed angles stay parameters. A resume keeps the first answer.

        As parameters, they let circuits share tiles. As numbers, they let the transpiler cancel
        gates, which matters on a noisy device.
        """
        device = await self.runtime.device()
        variants_by_template = defaultdict(list)
        if device.noisy and not self.runtime.conventions.always_lifts:
            for pub, earlier in zip(pubs, journalled, strict=True):
                if earlier is None and pub.fixed.any() and not pub.template.pinned:
                    variants_by_template[pub.template].append((pub.fixed, pub.angles[0]))

        not_worth_sharing = set()
        for template, variants in variants_by_template.items():
            if template in self._templates_worth_sharing:
                continue
            n_circuits = self._pubs_by_template[template.key]
            calibration = await self.runtime.calibration()
            if await run_in_thread(
                partial(is_worth_lifting, template, variants, n_circuits, device, calibration)
            ):
                self._templates_worth_sharing.add(template)
            else:
                not_worth_sharing.add(template)

        lifted = []
        for pub, earlier in zip(pubs, journalled, strict=True):
            if earlier is None:
                lifted.append(pub.template not in not_worth_sharing or not pub.fixed.any())
            else:
                lifted.append(bool(earlier.lifted))
        return lifted

    def _place(self, batch: RowBatch) -> None:
        """Place a batch on its circuit's usable tiles, after the batches of concurrent calls."""
        key = batch.prepared.key
        n_tiles = batch.prepared.profile.tiles
        tiles = np.arange(n_tiles)
        if self._checker is not None:
            tiles = self._checker.usable_tiles(batch.prepared)
        period = self._executions_by_circuit[key] // _EXECUTIONS_PER_CHECK
        batch.place(tiles, self._groups_by_circuit[key], period)
        self._groups_by_circuit[key] += batch.n_groups
        self._executions_by_circuit[key] += len(batch.tiles) * batch.copy_shots // n_tiles

    async def _measure_batch(
        self, batch: RowBatch, correction: Correction | None, request_keys: list[str]
    ) -> None:
        """Measure a batch, its tile check and its reference rows together, to let them share a job.

        Rows on tiles that the check finds bad are then measured again, which takes another job.
        """
        bad_tiles: list[int] = []

        async def check_tiles() -> None:
            if self._checker is not None:
                bad_tiles.extend(await self._checker.check(batch, request_keys))

        async def measure_reference_rows() -> None:
            if correction is not None:
                await correction.measure(self.runtime, request_keys)

        request_keys.append(batch.request.key)
        await gather([batch.measure, check_tiles, measure_reference_rows])
        await batch.measure_again(bad_tiles, request_keys)

    async def _advise_relocating(self, batch: RowBatch, profile: Profile) -> None:
        """Give one notice in a run if a batch that keeps its qubits would cost half on tiles."""
        keeps_qubits = batch.template.pinned and not batch.template.home
        if not keeps_qubits or self._has_advised_relocating:
            return
        seconds = _estimate_seconds(batch, profile)
        if seconds < 2 * SECONDS_PER_JOB:
            return
        movable = make_movable(batch.template)
        if movable is None:
            return
        relocated = await self.runtime.prepare(movable.template, len(batch.angles), batch.shots)
        relocated_seconds = _estimate_seconds(batch, relocated.profile)
        if relocated_seconds > seconds / 2:
            return
        message = (
            "A transpiled circuit keeps its qubits, so its rows run one after another, for about "
            f"{seconds:,.0f} QPU seconds. With Sampler(..., relocate=True) they would run on "
            f"{relocated.profile.tiles} patches at once, for about {relocated_seconds:,.0f}."
        )
        self.runtime.events.notice(
            "could_relocate", message, seconds=seconds, relocated_seconds=relocated_seconds
        )
        self._has_advised_relocating = True


def _estimate_seconds(batch: RowBatch, profile: Profile) -> float:
    """Return the QPU seconds of a job that holds only this batch, on the tiles of `profile`."""
    n_copies, shots = batch.choose_spread(profile)
    n_passes = math.ceil(len(batch.angles) * n_copies / profile.tiles)
    return SECONDS_PER_JOB + n_passes * shots * profile.seconds_per_execution
