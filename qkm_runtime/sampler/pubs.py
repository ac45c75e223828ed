"""From Qiskit's PUBs to orders, and from counts back to its results."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qkm_runtime.devices.counts import Bytes
from qkm_runtime.engine import (
    Measured,
    Order,
    Runtime,
    Setup,
    check_circuit,
    lift,
    measures,
    with_states_as_angles,
    with_the_runs_names,
    with_transpiled_kept,
)
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Ints


class Call:
    """All that one `run` needs of its PUBs. The caller may change those as soon as it is made.

    Qiskit's own errors for a malformed PUB pass through, since callers may expect them. A PUB that
    cannot run is an error of the job.
    """

    def __init__(
        self,
        given: Iterable[object],
        shots: int,
        options: Mapping[str, Any] | None,
        *,
        relocate: bool,
        mitigate: bool,
    ) -> None:
        self._options, self._relocate, self._mitigate = options, relocate, mitigate
        pubs = [SamplerPub.coerce(pub, shots) for pub in given]
        alike: dict[tuple[int, int], list[int]] = defaultdict(list)
        for number, pub in enumerate(pubs):
            check_circuit(pub.circuit)
            alike[id(pub.circuit), pub.shots].append(number)
        if any(not pub.circuit.cregs for pub in pubs):
            message = (
                "A circuit has no classical register, so its result is empty. Add measurements."
            )
            warnings.warn(message, UserWarning, stacklevel=4)
        self._forms = [_Form(pub) for pub in pubs]
        # Each order, with its PUB's number and its rows there.
        self._orders: list[tuple[Order, int, Ints]] = []
        self._error: InputError | None = None
        try:
            for numbers in alike.values():
                self._orders += _orders({n: pubs[n] for n in numbers if pubs[n].size})
        except InputError as error:
            self._error = error

    async def orders_on(self, runtime: Runtime) -> tuple[list[Order], Setup]:
        if self._error is not None:
            raise self._error
        setup, orders = Setup.of(runtime, self._options), [order for order, _, _ in self._orders]
        async with runtime.holding():
            device, calibration = await runtime.device(), await runtime.calibration()
        # An ideal simulator's qubits are all alike.
        self._physical = device.noisy or bool(calibration.couplers)
        orders = with_the_runs_names(runtime, orders)
        orders = with_transpiled_kept(orders, calibration, relocate=self._relocate)
        return await with_states_as_angles(runtime, orders, setup), setup

    def result(self, found: Sequence[Measured]) -> PrimitiveResult:
        parts: list[list[tuple[Ints, Measured]]] = [[] for _ in self._forms]
        for (_, number, rows), each in zip(self._orders, found, strict=True):
            parts[number].append((rows, each))
        results = [
            form.filled(own, physical=self._physical, mitigate=self._mitigate)
            for form, own in zip(self._forms, parts, strict=True)
        ]
        return PrimitiveResult(results, metadata={"version": 2})


class _Form:
    """The shape, the registers and the metadata of one PUB's result."""

    def __init__(self, pub: SamplerPub) -> None:
        circuit, self._shape = pub.circuit, pub.shape
        self._size = (pub.size, pub.shots, (circuit.num_clbits + 7) // 8)
        self._all_bits = list(range(circuit.num_clbits))
        self._bits = {c.name: [circuit.find_bit(bit).index for bit in c] for c in circuit.cregs}
        self._metadata = {"shots": pub.shots, "circuit_metadata": copy(circuit.metadata)}

    def filled(
        self, parts: list[tuple[Ints, Measured]], *, physical: bool, mitigate: bool
    ) -> SamplerPubResult:
        """From each of its parts, with the rows that it holds."""
        # Bits that nothing writes to read 0.
        shots, metadata = np.zeros(self._size, np.uint8), dict(self._metadata)
        qubits: list[list[list[int | None]]] = [[] for _ in shots] if physical else []
        for rows, found in parts:
            shots[rows] = found.counts.to_shots(shots.shape[1], found.rng)
            for row, tiles in zip(rows, found.qubits.tolist(), strict=True) if physical else ():
                distinct = dict.fromkeys(map(tuple, tiles))
                qubits[row] = [[None if q < 0 else q for q in tile] for tile in distinct]
        if physical:
            metadata["physical_qubits"] = qubits
        if mitigate:
            corrected = any(found.corrected is not None for _, found in parts)
            metadata |= {"mitigated": corrected, "raw": self._data(shots.copy())}
        for rows, found in parts:
            if found.corrected is not None:
                shots[rows] = found.corrected.to_shots(shots.shape[1], found.rng)
        return SamplerPubResult(self._data(shots), metadata)

    def _data(self, shots: Bytes) -> DataBin:
        packed, found = shots.reshape(*self._shape, *self._size[1:]), {}
        for name, bits in self._bits.items():
            own = packed
            if bits != self._all_bits:
                lowest_first = np.unpackbits(packed[..., ::-1], axis=-1, bitorder="little")
                own = np.packbits(lowest_first[..., bits], axis=-1, bitorder="little")[..., ::-1]
            found[name] = BitArray(np.ascontiguousarray(own), len(bits))
        return DataBin(**found, shape=self._shape)


def _orders(pubs: dict[int, SamplerPub]) -> Iterator[tuple[Order, int, Ints]]:
    """Of PUBs that share their circuit and their shots, and so are lifted together."""
    first = next(iter(pubs.values()), None)
    if first is None or not (first.circuit.cregs and measures(first.circuit)):
        return
    columns, sizes = list(first.circuit.parameters), [pub.size for pub in pubs.values()]
    values = [
        p.parameter_values.as_array(columns).reshape(p.size, len(columns)) for p in pubs.values()
    ]
    rows, owner = np.vstack(values), np.repeat(list(pubs), sizes)
    for number in owner[~np.isfinite(rows).all(axis=1)][:1]:
        raise InputError(f"PUB {number} has a parameter value that is not finite.")
    place = np.arange(len(rows)) - np.searchsorted(owner, owner)
    for part in lift(first.circuit, rows):
        for own in np.split(
            np.arange(len(part.rows)), np.flatnonzero(np.diff(owner[part.rows])) + 1
        ):
            order = Order(part.template, part.angles[own], part.fixed, own - own[0], first.shots)
            yield order, int(owner[part.rows[own[0]]]), place[part.rows[own]]
