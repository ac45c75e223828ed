"""Conversion of Qiskit's PUBs into rows for the engine, and of counts into Qiskit's results."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from copy import copy, deepcopy
from dataclasses import asdict
from datetime import datetime
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_ibm_runtime.results.quantum_program import ChunkPart, ChunkSpan, Metadata

from qkm_runtime.devices.address import RANDOM_DATA_WARNING, is_mock
from qkm_runtime.devices.counts import Bytes
from qkm_runtime.engine import MeasuredRows, PubRows, Sampling, check_circuit, has_measurement, lift
from qkm_runtime.errors import InputError
from qkm_runtime.utils.arrays import Ints


class SamplerCall:
    """One call of `Sampler.run`, with a copy of all that it needs of its PUBs.

    The caller may change the PUBs as soon as this is made. Qiskit's own errors for a malformed PUB
    are raised at once, since callers may expect them. A PUB that cannot run fails the job instead.

    Args:
        pub_likes: The caller's PUBs, in any form that Qiskit accepts.
        shots: The shots of a PUB that gives none.
        sampler_options: The options for IBM's Sampler, or None for those of the run.
        mitigate: Whether the results have the metadata `mitigated` and `raw`.

    Attributes:
        warnings: What the caller should be told with the result, once `run` has ended.
    """

    def __init__(
        self,
        pub_likes: Iterable[object],
        shots: int,
        sampler_options: Mapping[str, Any] | None,
        *,
        mitigate: bool,
    ) -> None:
        pubs = [SamplerPub.coerce(pub, shots) for pub in pub_likes]
        for pub in pubs:
            check_circuit(pub.circuit)
        if any(not pub.circuit.cregs for pub in pubs):
            message = (
                "A circuit has no classical register, so its result is empty. Add measurements."
            )
            warnings.warn(message, UserWarning, stacklevel=4)

        self.warnings: list[str] = []
        self._sampler_options = sampler_options
        self._builders = [_ResultBuilder(pub, mitigate=mitigate) for pub in pubs]
        self._error: InputError | None = None
        try:
            self._rows = _lift_pubs(pubs)
        except InputError as error:
            self._error = error

    async def run(self, sampling: Sampling, request_keys: list[str]) -> PrimitiveResult:
        """Measure the PUBs and return their results, adding each request to `request_keys`."""
        if self._error is not None:
            raise self._error
        measured = await sampling.measure(self._rows, self._sampler_options, request_keys)
        self.warnings.extend(sorted({each.warning for each in measured if each.warning}))

        parts_by_pub: list[list[tuple[Ints, MeasuredRows]]] = [[] for _ in self._builders]
        for rows, result in zip(self._rows, measured, strict=True):
            parts_by_pub[rows.pub_number].append((rows.positions, result))
        # The qubits of an ideal simulator with no coupling map are all alike.
        device = await sampling.runtime.device()
        report_qubits = device.noisy or bool((await sampling.runtime.calibration()).couplers)
        results = [
            builder.build(parts, report_qubits=report_qubits)
            for builder, parts in zip(self._builders, parts_by_pub, strict=True)
        ]
        metadata: dict[str, Any] = {"version": 2}
        if spans := _execution_spans(parts_by_pub):
            metadata["executor"] = Metadata(chunk_timing=spans)
        if sampling.runtime.is_mock:
            for each in (metadata, *(result.metadata for result in results)):
                each["random_data"] = True
            # Whoever asks for a dry run of a real device expects random data.
            if is_mock(device.name):
                self.warnings.append(RANDOM_DATA_WARNING.format(device=device.name))
        return PrimitiveResult(results, metadata=metadata)

    async def plan(self, sampling: Sampling) -> dict[str, Any]:
        """Return the forecast that `Sampler.plan` describes."""
        if self._error is not None:
            raise self._error
        batches, requests = await sampling.plan(self._rows, self._sampler_options)
        forecast = await sampling.runtime.forecast(*requests)
        terms = await sampling.runtime.terms()
        device = await sampling.runtime.device()

        plan = {"backend": device.name, **terms.quote(forecast)}
        plan["circuits"] = [
            asdict(batch.prepared.profile) | {"rows": len(batch.angles), "shots": batch.shots}
            for batch in batches
        ]
        return plan


def _execution_spans(parts_by_pub: list[list[tuple[Ints, MeasuredRows]]]) -> list[ChunkSpan]:
    """Return when the device ran the call's jobs, with the PUBs that may have had rows in each."""
    rows_by_span: dict[tuple[str, str], Counter[int]] = defaultdict(Counter)
    for number, parts in enumerate(parts_by_pub):
        for positions, part in parts:
            for span in {(start, stop) for job in part.timing for start, stop in job["spans"]}:
                rows_by_span[span][number] += len(positions)
    return [
        ChunkSpan(
            datetime.fromisoformat(start),
            datetime.fromisoformat(stop),
            [ChunkPart(number, size) for number, size in rows.items()],
        )
        for (start, stop), rows in sorted(rows_by_span.items())
    ]


def _lift_pubs(pubs: list[SamplerPub]) -> list[PubRows]:
    """Return the PUBs as rows of templates.

    PUBs with the same circuit object and shots are lifted together, which is far quicker. A PUB
    with no rows or no measurements gives nothing to run.
    """
    numbers_by_circuit: dict[tuple[int, int], list[int]] = defaultdict(list)
    for number, pub in enumerate(pubs):
        numbers_by_circuit[id(pub.circuit), pub.shots].append(number)

    all_rows: list[PubRows] = []
    for numbers in numbers_by_circuit.values():
        with_rows = {number: pubs[number] for number in numbers if pubs[number].size}
        circuit = pubs[numbers[0]].circuit
        if with_rows and circuit.cregs and has_measurement(circuit):
            all_rows.extend(_lift_together(with_rows))
    return all_rows


def _lift_together(pubs: dict[int, SamplerPub]) -> Iterator[PubRows]:
    """Lift numbered PUBs that share a circuit and shots, and yield each one's rows."""
    first = next(iter(pubs.values()))
    parameters = list(first.circuit.parameters)
    values = np.vstack(
        [
            pub.parameter_values.as_array(parameters).reshape(pub.size, len(parameters))
            for pub in pubs.values()
        ]
    )
    pub_of_row = np.repeat(list(pubs), [pub.size for pub in pubs.values()])
    is_finite = np.isfinite(values).all(axis=1)
    if not is_finite.all():
        number = pub_of_row[~is_finite][0]
        raise InputError(f"PUB {number} has a parameter value that is not finite.")
    position_in_pub = np.arange(len(values)) - np.searchsorted(pub_of_row, pub_of_row)

    for part in lift(first.circuit, values):
        # A template's rows are in order, so those of one PUB follow each other.
        numbers, starts, sizes = np.unique(
            pub_of_row[part.rows], return_index=True, return_counts=True
        )
        for number, start, size in zip(numbers.tolist(), starts, sizes, strict=True):
            selected = slice(start, start + size)
            yield PubRows(
                template=part.template,
                angles=part.angles[selected],
                fixed=part.fixed,
                positions=position_in_pub[part.rows[selected]],
                groups=np.arange(size),
                shots=first.shots,
                pub_number=number,
            )


class _ResultBuilder:
    """The shape, registers and metadata of one PUB, from which its result is built."""

    def __init__(self, pub: SamplerPub, *, mitigate: bool) -> None:
        circuit = pub.circuit
        self._shape = pub.shape
        self._n_rows = pub.size
        self._shots = pub.shots
        self._n_bits = circuit.num_clbits
        self._bits_by_register = {
            register.name: [circuit.find_bit(bit).index for bit in register]
            for register in circuit.cregs
        }
        self._circuit_metadata = copy(circuit.metadata)
        self._mitigate = mitigate

    def build(
        self, parts: list[tuple[Ints, MeasuredRows]], *, report_qubits: bool
    ) -> SamplerPubResult:
        """Return the PUB's result from its parts, each with the positions of its rows."""
        metadata = {"shots": self._shots, "circuit_metadata": self._circuit_metadata}
        if report_qubits:
            metadata["physical_qubits"] = self._list_qubits(parts)
        schedules = [job["compilation"] for _, part in parts for job in part.timing]
        if any(schedules):
            metadata["compilation"] = deepcopy(next(filter(None, schedules)))

        # Bits that nothing is measured into read 0.
        samples = np.zeros((self._n_rows, self._shots, (self._n_bits + 7) // 8), np.uint8)
        for positions, part in parts:
            samples[positions] = part.counts.to_shots(self._shots, part.rng)
        if self._mitigate:
            metadata["mitigated"] = any(part.corrected is not None for _, part in parts)
            metadata["raw"] = self._split_registers(samples.copy())
        for positions, part in parts:
            if part.corrected is not None:
                samples[positions] = part.corrected.to_shots(self._shots, part.rng)
        return SamplerPubResult(self._split_registers(samples), metadata)

    def _list_qubits(self, parts: list[tuple[Ints, MeasuredRows]]) -> list[list[list[int | None]]]:
        """Return the device's qubit behind each classical bit, or None, as [row][tile][bit]."""
        qubits: list[list[list[int | None]]] = [[] for _ in range(self._n_rows)]
        for positions, part in parts:
            for row, tiles in zip(positions, part.qubits.tolist(), strict=True):
                for tile in dict.fromkeys(map(tuple, tiles)):
                    qubits[row].append([None if qubit < 0 else qubit for qubit in tile])
        return qubits

    def _split_registers(self, samples: Bytes) -> DataBin:
        """Return a `BitArray` for each register, from samples of shape (rows, shots, bytes)."""
        samples = samples.reshape(*self._shape, *samples.shape[1:])
        arrays = {}
        for name, bits in self._bits_by_register.items():
            packed = samples
            if bits != list(range(self._n_bits)):
                # The bytes are big-endian, so reversing them puts bit 0 first.
                unpacked = np.unpackbits(samples[..., ::-1], axis=-1, bitorder="little")
                packed = np.packbits(unpacked[..., bits], axis=-1, bitorder="little")[..., ::-1]
            arrays[name] = BitArray(np.ascontiguousarray(packed), len(bits))
        return DataBin(**arrays, shape=self._shape)
