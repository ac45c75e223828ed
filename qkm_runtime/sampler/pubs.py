"""From Qiskit's PUBs to orders, and from counts back to its results."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qkm_runtime.devices.counts import Bytes, Counts
from qkm_runtime.engine import Order, Runtime, check_circuit, lift, measures
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Ints


class Call:
    """All that one `run` needs of its PUBs. The caller may change those as soon as it is made.

    Qiskit's own errors for a malformed PUB pass through, since callers may expect them. A PUB that
    cannot run is an error of the job.
    """

    def __init__(self, given: Iterable[object], shots: int) -> None:
        pubs = [SamplerPub.coerce(pub, shots) for pub in given]
        alike: dict[tuple[int, int], list[int]] = defaultdict(list)
        for number, pub in enumerate(pubs):
            check_circuit(pub.circuit)
            alike[id(pub.circuit), pub.shots].append(number)
        if any(not pub.circuit.cregs for pub in pubs):
            message = (
                "A circuit has no classical register, so its result is empty. Add measurements."
            )
            warnings.warn(message, UserWarning, stacklevel=3)
        self._forms = [_Form(pub) for pub in pubs]
        # Each order, with its PUB's number and its rows there.
        self._orders: list[tuple[Order, int, Ints]] = []
        self._error: InputError | None = None
        try:
            for numbers in alike.values():
                self._orders += _orders({n: pubs[n] for n in numbers if pubs[n].size})
        except InputError as error:
            self._error = error

    async def orders_on(self, runtime: Runtime) -> list[Order]:
        """A circuit that is transpiled for the device keeps its qubits."""
        if self._error is not None:
            raise self._error
        async with runtime.holding():
            calibration = await runtime.calibration()
        templates = {order.template for order, _, _ in self._orders}
        pinned = {t: t.as_pinned for t in templates if calibration.runs_as_given(t.circuit)}
        return [replace(o, template=pinned.get(o.template, o.template)) for o, _, _ in self._orders]

    def result(self, found: Sequence[tuple[Counts, np.random.Generator]]) -> PrimitiveResult:
        # Bits that nothing writes to read 0.
        shots = [np.zeros(form.size, np.uint8) for form in self._forms]
        for (order, number, rows), (counts, rng) in zip(self._orders, found, strict=True):
            shots[number][rows] = counts.to_shots(order.shots, rng)
        return PrimitiveResult(list(map(_Form.filled, self._forms, shots)), metadata={"version": 2})


class _Form:
    """The shape, the registers and the metadata of one PUB's result."""

    def __init__(self, pub: SamplerPub) -> None:
        circuit, self._shape = pub.circuit, pub.shape
        self.size = (pub.size, pub.shots, (circuit.num_clbits + 7) // 8)
        self._all_bits = list(range(circuit.num_clbits))
        self._bits = {c.name: [circuit.find_bit(bit).index for bit in c] for c in circuit.cregs}
        self._metadata = {"shots": pub.shots, "circuit_metadata": copy(circuit.metadata)}

    def filled(self, shots: Bytes) -> SamplerPubResult:
        packed, found = shots.reshape(*self._shape, *self.size[1:]), {}
        for name, bits in self._bits.items():
            own = packed
            if bits != self._all_bits:
                lowest_first = np.unpackbits(packed[..., ::-1], axis=-1, bitorder="little")
                own = np.packbits(lowest_first[..., bits], axis=-1, bitorder="little")[..., ::-1]
            found[name] = BitArray(np.ascontiguousarray(own), len(bits))
        return SamplerPubResult(DataBin(**found, shape=self._shape), self._metadata)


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
