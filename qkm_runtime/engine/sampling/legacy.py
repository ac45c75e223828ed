"""`Engine.sample` as the journal's first format named it, for runs that have paid for that."""

from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from qkm_runtime.devices.counts import Counts
from qkm_runtime.devices.placement import operations
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.inlining import is_users
from qkm_runtime.engine.naming import rows_name
from qkm_runtime.engine.runtime import Runtime
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.tiles import assign_tiles


def has_misleading_name(circuit: QuantumCircuit) -> bool:
    """Whether a sub-circuit is named as one of Qiskit's gates. Its old counts were that gate's."""
    known = {*get_standard_gate_name_mapping(), "permutation"}
    own = (operation for operation, _ in operations(circuit) if is_users(operation))
    return any(op.name in known or has_misleading_name(op.definition) for op in own)


async def sample_as_given(
    runtime: Runtime, circuit: Canonical, rows: Floats, groups: Ints, shots: int
) -> Counts:
    with runtime.occurrences.of([rows_name(circuit.key, rows, groups, shots)]) as (repeat,):
        prepared = await runtime.prepare(circuit, len(rows), shots)
        tiles, place = assign_tiles(groups, prepared.profile.tiles), [runtime.run_seed, repeat]
        return await runtime.measure(runtime.request(prepared, rows, tiles, shots, place))
