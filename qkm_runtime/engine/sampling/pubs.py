"""From Qiskit's PUBs to orders, and from counts back to its results."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qkm_runtime.devices.calibration import Calibration
from qkm_runtime.devices.counts import Bytes
from qkm_runtime.engine.compiling.lifting import Lifted, Lifter, measures
from qkm_runtime.engine.compiling.structure import check_circuit
from qkm_runtime.engine.sampling.sampling import Order
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Ints


def checked_pubs(pubs: Iterable[object], shots: int) -> list[SamplerPub]:
    """Qiskit's own errors for a malformed PUB pass through, since callers may expect them."""
    coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
    for circuit in {id(pub.circuit): pub.circuit for pub in coerced}.values():
        check_circuit(circuit)
    if any(not pub.circuit.cregs for pub in coerced):
        message = "A circuit has no classical register, so its result is empty. Add measurements."
        warnings.warn(message, UserWarning, stacklevel=3)
    return coerced


@dataclass(frozen=True, eq=False)
class Gathered:
    """One order for all the rows of a template. `places` numbers them across a call's PUBs."""

    order: Order
    places: Ints


def gather_orders(
    pubs: Sequence[SamplerPub], lifter: Lifter, calibration: Calibration
) -> list[Gathered]:
    """Raises `InputError` for a PUB that cannot run."""
    starts = np.cumsum([0, *(pub.size for pub in pubs)])
    alike: dict[tuple[int, int], list[int]] = defaultdict(list)
    for number, pub in enumerate(pubs):
        if pub.size:
            alike[id(pub.circuit), pub.shots].append(number)

    by_template: dict[tuple[str, int], list[tuple[Lifted, Ints]]] = defaultdict(list)
    for (_, shots), numbers in alike.items():
        circuit = pubs[numbers[0]].circuit
        if not (circuit.cregs and measures(circuit)):
            continue
        columns = list(circuit.parameters)
        rows = np.vstack(
            [
                pubs[n].parameter_values.as_array(columns).reshape(pubs[n].size, len(columns))
                for n in numbers
            ]
        )
        places = np.hstack([np.arange(starts[n], starts[n + 1]) for n in numbers])
        for row in places[~np.isfinite(rows).all(axis=1)][:1]:
            number = np.searchsorted(starts, row, side="right") - 1
            raise InputError(f"PUB {number} has a parameter value that is not finite.")
        for part in lifter.lift(circuit, rows, pinned=calibration.runs_as_given(circuit)):
            by_template[part.template.key, shots].append((part, places[part.rows]))

    gathered = []
    for (_, shots), parts in by_template.items():
        angles = np.vstack([part.angles for part, _ in parts])
        order = Order(parts[0][0].template, angles, np.arange(len(angles)), shots, checked=True)
        gathered.append(Gathered(order, np.hstack([places for _, places in parts])))
    return gathered


def primitive_result(
    pubs: Sequence[SamplerPub], measured: Sequence[tuple[Ints, Bytes]]
) -> PrimitiveResult:
    """`measured` has each order's places and its shots, as (rows, shots, bytes)."""
    by_place = {
        place: row
        for places, shots in measured
        for place, row in zip(places.tolist(), shots, strict=True)
    }
    results, start = [], 0
    for pub in pubs:
        size = (pub.shots, (pub.circuit.num_clbits + 7) // 8)
        # Bits that nothing writes to read 0.
        rows = [
            by_place[place] if place in by_place else np.zeros(size, np.uint8)
            for place in range(start, start + pub.size)
        ]
        packed, start = np.array(rows, dtype=np.uint8).reshape(*pub.shape, *size), start + pub.size
        data = DataBin(**_registers(pub, packed), shape=pub.shape)
        metadata = {"shots": pub.shots, "circuit_metadata": pub.circuit.metadata}
        results.append(SamplerPubResult(data, metadata))
    return PrimitiveResult(results, metadata={"version": 2})


def _registers(pub: SamplerPub, packed: Bytes) -> dict[str, BitArray]:
    circuit, found = pub.circuit, {}
    for register in circuit.cregs:
        bits, own = [circuit.find_bit(bit).index for bit in register], packed
        if bits != list(range(circuit.num_clbits)):
            lowest_first = np.unpackbits(packed[..., ::-1], axis=-1, bitorder="little")
            own = np.packbits(lowest_first[..., bits], axis=-1, bitorder="little")[..., ::-1]
        found[register.name] = BitArray(np.ascontiguousarray(own), len(bits))
    return found
