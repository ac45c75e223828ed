"""What becomes of a caller's circuit once the device is known."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from qiskit.circuit import Operation

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.prices import SECONDS_PER_JOB
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import Profile
from qkm_runtime.engine.compiling.lifting import Relifted, relift
from qkm_runtime.engine.compiling.states import loads_states, with_states_written_out
from qkm_runtime.engine.compiling.tiling import can_move, off_its_qubits
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.engine.sampling.batches import Batch, Order
from qkm_runtime.engine.sampling.setup import Setup


def with_the_runs_names(runtime: Runtime, orders: Sequence[Order]) -> list[Order]:
    """So that a run which named its matrices by their every digit finds its paid counts."""
    if runtime.conventions.rounds_matrices:
        return list(orders)
    exact = cache(lambda template: Canonical.of(template.circuit, exact=True))
    return [replace(order, template=exact(order.template)) for order in orders]


async def with_states_as_angles(
    runtime: Runtime, orders: Sequence[Order], setup: Setup
) -> list[Order]:
    """So that circuits which load different states share a template."""
    loading = {o.template for o in orders if loads_states(o.template.circuit)}
    if not (loading and runtime.conventions.lifts_states):
        return list(orders)
    async with runtime.holding():
        calibration = await runtime.calibration()

    def native(operation: Operation) -> bool:
        return operation.name in calibration.target or operation.label in calibration.noisy_labels

    plain = {
        t: relift(with_states_written_out(t.circuit, native, starts_at_zero=setup.resets_qubits))
        for t in loading
    }
    return [o.moved_to(plain[o.template]) if o.template in plain else o for o in orders]


def with_transpiled_kept(
    orders: Sequence[Order], calibration: Calibration, *, relocate: bool
) -> list[Order]:
    """A circuit that is transpiled for the device keeps its gates, and its qubits if it must."""
    runs_as_given = cache(lambda template: calibration.runs_as_given(template.circuit))
    moved = cache(lambda template: relocate and _relocated(template))

    def kept(order: Order) -> Order:
        if not runs_as_given(order.template):
            return order
        if free := moved(order.template):
            return order.moved_to(free)
        return replace(order, template=order.template.as_pinned)

    return list(map(kept, orders))


async def advise_relocating(runtime: Runtime, batch: Batch, profile: Profile) -> bool:
    """Say so if a pinned batch would cost half or less on the tiles. True if it did."""

    def seconds(on: Profile) -> float:
        source, _, shots = batch.spread(on)
        passes = -(-len(source) // on.tiles)
        return SECONDS_PER_JOB + passes * shots * on.seconds_per_execution

    if (now := seconds(profile)) < 2 * SECONDS_PER_JOB or not (free := _relocated(batch.template)):
        return False
    tiled = (await runtime.prepare(free.template, len(batch.angles), batch.shots)).profile
    if (then := seconds(tiled)) > now / 2:
        return False
    message = (
        "A transpiled circuit keeps its qubits, so its rows run one after another, for about "
        f"{now:,.0f} QPU seconds. With Sampler(..., relocate=True) they would run on {tiled.tiles} "
        f"patches at once, for about {then:,.0f}."
    )
    runtime.events.notice("could_relocate", message, seconds=now, relocated_seconds=then)
    return True


def _relocated(template: Canonical) -> Relifted | None:
    if not can_move(template.circuit):
        return None
    narrow, home = off_its_qubits(template.circuit)
    free = relift(narrow)
    return replace(free, template=free.template.movable_from(home))
