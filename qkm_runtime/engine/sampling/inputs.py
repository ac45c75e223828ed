"""What a caller asks to have sampled, and how that is adapted once the device is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from qiskit.circuit import Operation

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.ibm.options import checked_options
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.inlining import loads_states, with_states_written_out
from qkm_runtime.engine.compiling.layout import Prepared
from qkm_runtime.engine.compiling.lifting import Relifted, relift
from qkm_runtime.engine.compiling.tiling import can_move, detach_from_device
from qkm_runtime.engine.options import EngineOptions
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.utils.arrays import Bools, Floats, Ints
from qkm_runtime.utils.hashing import digest

# These change no counts, so a script that changes them still finds its paid jobs.
_BOOKKEEPING_OPTIONS = {"default_shots", "environment", "max_execution_time"}


@dataclass(frozen=True, eq=False)
class PubRows:
    """The rows that one PUB, or one call of `Engine.sample`, runs on one template.

    A PUB usually has a single template. It has several if a parameter changes the circuit itself,
    as the length of a delay does.

    Attributes:
        angles: The template's values, with shape (rows, parameters).
        fixed: For each parameter, whether the caller's circuit had a number there.
        positions: Each row's index among all the rows of the PUB.
        groups: A number for each row. Rows with the same number share a tile.
        shots: The shots of each row.
        pub_number: The PUB's position in its call.
    """

    template: Canonical
    angles: Floats
    fixed: Bools
    positions: Ints
    groups: Ints
    shots: int
    pub_number: int = 0

    def bind_fixed_angles(self) -> Self:
        """Return a copy with the caller's numbers back in the circuit, for the transpiler."""
        template = self.template.with_fixed_angles(self.fixed, self.angles[0])
        free = ~self.fixed
        return replace(self, template=template, angles=self.angles[:, free], fixed=self.fixed[free])

    def with_template(self, rewritten: Relifted) -> Self:
        """Return the same rows, as angles of a rewritten template."""
        inherited = rewritten.source >= 0
        old_columns = rewritten.source[inherited]
        angles = np.tile(rewritten.values, (len(self.angles), 1))
        angles[:, inherited] = self.angles[:, old_columns]
        fixed = ~inherited
        fixed[inherited] = self.fixed[old_columns]
        return replace(self, template=rewritten.template, angles=angles, fixed=fixed)


class CallOptions:
    """The options that one call runs under, and what they add to the names of its work.

    Args:
        runtime: The run that the call belongs to.
        sampler_options: The options for IBM's Sampler, or None for those of the run.

    Attributes:
        engine_options: The run's options, with the call's `sampler_options`.
        name_suffix: Empty, unless the call's options can give other counts than the run's.
        seed: A JSON value that goes into every name, and so seeds simulated shots.

    Raises:
        InputError: The options cannot work.
    """

    def __init__(self, runtime: Runtime, sampler_options: Mapping[str, Any] | None) -> None:
        self.overrides_run = sampler_options is not None
        self.engine_options = runtime.options
        self.name_suffix = ""
        self.seed: object = runtime.run_seed
        if sampler_options is None:
            return
        self.engine_options = replace(runtime.options, sampler_options=sampler_options)
        relevant = _options_that_affect_counts(self.engine_options)
        if relevant != _options_that_affect_counts(runtime.options):
            self.name_suffix = f":{digest(relevant)}"
            seed = sampler_options.get("simulator", {}).get("seed_simulator")
            self.seed = [runtime.run_seed if seed is None else seed, self.name_suffix]

    @property
    def resets_qubits(self) -> bool:
        """Tell whether every shot starts with all qubits in 0."""
        return bool(checked_options(self.engine_options.sampler_options).execution.init_qubits)

    def apply_to(self, prepared: Prepared) -> Prepared:
        """Return the prepared circuit with this call's repetition delay and Sampler options."""
        if not self.overrides_run:
            return prepared
        delayed = prepared.with_delay(self.engine_options.custom_delay)
        return replace(delayed, sampler_options=self.engine_options.sampler_options)


def use_exact_matrix_names(pubs: Sequence[PubRows]) -> list[PubRows]:
    """Name templates by their unrounded matrices, as journal formats 1 and 2 did."""
    rename = cache(lambda template: Canonical.from_circuit(template.circuit, exact=True))
    return [replace(pub, template=rename(pub.template)) for pub in pubs]


def pin_transpiled(
    pubs: Sequence[PubRows], calibration: Calibration, *, relocate: bool
) -> list[PubRows]:
    """Pin each template that is already transpiled for the device, so that it keeps its gates.

    It keeps its qubits too, unless `relocate` is set and it can move.
    """
    is_transpiled = cache(lambda template: calibration.runs_as_given(template.circuit))
    movable_form = cache(make_movable)

    def pin(pub: PubRows) -> PubRows:
        if not is_transpiled(pub.template):
            return pub
        movable = movable_form(pub.template) if relocate else None
        if movable is not None:
            return pub.with_template(movable)
        return replace(pub, template=pub.template.as_pinned)

    return [pin(pub) for pub in pubs]


def make_movable(template: Canonical) -> Relifted | None:
    """Return a transpiled template that may run on any qubits that fit, or None if it cannot."""
    if not can_move(template.circuit):
        return None
    narrow, original_qubits = detach_from_device(template.circuit)
    rewritten = relift(narrow)
    return replace(rewritten, template=rewritten.template.movable_from(original_qubits))


async def lift_loaded_states(
    runtime: Runtime, pubs: Sequence[PubRows], options: CallOptions
) -> list[PubRows]:
    """Write loaded states as rotations, so that circuits with different states share a template."""
    loading = {pub.template for pub in pubs if loads_states(pub.template.circuit)}
    if not loading:
        return list(pubs)
    async with runtime.hold_jobs():
        calibration = await runtime.calibration()

    def is_native(operation: Operation) -> bool:
        return operation.name in calibration.target or operation.label in calibration.noisy_labels

    rewritten = {}
    for template in loading:
        circuit = with_states_written_out(
            template.circuit, is_native, starts_at_zero=options.resets_qubits
        )
        rewritten[template] = relift(circuit)
    return [
        pub.with_template(rewritten[pub.template]) if pub.template in rewritten else pub
        for pub in pubs
    ]


def _options_that_affect_counts(options: EngineOptions) -> dict[str, Any]:
    sampler_options = checked_options(options.sampler_options)
    return dict(sampler_options.model_dump(exclude_defaults=True, exclude=_BOOKKEEPING_OPTIONS))
