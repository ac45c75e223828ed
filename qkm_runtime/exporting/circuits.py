"""The circuits of a supplement as OpenQASM 3, and the angles that each row gave them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3, qpy
from qiskit.circuit import Parameter

from qkm_runtime.devices.placement import operations, with_parameters
from qkm_runtime.engine import Archive, StoredCircuit
from qkm_runtime.exporting.tables import write_vectors
from qkm_runtime.utils.arrays import Floats, Ints


class CircuitFiles:
    """The writer of the folder `circuits`. Circuits are numbered from 1, as they are first used.

    Args:
        archive: The run.
        folder: The supplement's folder.
        note: Called with a sentence for each thing that could not be written.
    """

    def __init__(self, archive: Archive, folder: Path, note: Callable[[str], None]) -> None:
        self._archive = archive
        self._folder = folder / "circuits"
        self._note = note
        self._numbers: dict[StoredCircuit, int] = {}

    def add(self, stored: StoredCircuit, n_angles: int | None = None) -> int:
        """Write a circuit unless it is written already, and return its number.

        `n_angles` is the width of its rows of angles, if that is known.
        """
        if stored in self._numbers:
            return self._numbers[stored]
        number = len(self._numbers) + 1
        self._numbers[stored] = number
        self._folder.mkdir(exist_ok=True)

        transpiled, source = self._archive.load_circuits(stored)
        if transpiled is None:
            self._note(f"Circuit {number} is missing, since Qiskit cannot read it back.")
            return number
        if n_angles is None:
            parameters = (source or transpiled).parameters
            n_angles = max((parameter.index + 1 for parameter in parameters), default=0)
        names = _angle_names(n_angles)
        self._write(transpiled, names, str(number))
        # The journal has this form only to recognise the circuit, and sets its delays to zero.
        if source is not None and all(op.name != "delay" for op, _ in operations(source)):
            self._write(_with_registers_of(transpiled, source), names, f"{number}-source")
        return number

    def add_angles(self, number: int, request: int, rows: Ints, angles: Floats) -> None:
        """Write the angles of some rows of a request. A row whose angles are NaN is left out."""
        if not angles.shape[1]:
            return
        known = ~np.isnan(angles).any(axis=1)
        path = self._folder / f"{number}-angles.csv"
        keys = {"request": request, "row": rows[known]}
        write_vectors(path, keys, _angle_names(angles.shape[1]), angles[known])

    def _write(self, circuit: QuantumCircuit, angle_names: list[str], stem: str) -> None:
        renamed = {old: Parameter(angle_names[old.index]) for old in circuit.parameters}
        circuit = with_parameters(circuit, renamed)
        try:
            text = qasm3.dumps(circuit)
        except qasm3.QASM3ExporterError as error:
            with (self._folder / f"{stem}.qpy").open("wb") as file:
                qpy.dump(circuit, file)
            self._note(f"circuits/{stem}.qpy is in Qiskit's format, as OpenQASM 3 failed: {error}")
        else:
            (self._folder / f"{stem}.qasm").write_text(text, encoding="utf-8")


def _with_registers_of(transpiled: QuantumCircuit, source: QuantumCircuit) -> QuantumCircuit:
    """Return the source with the registers that ran. Its own overlap, which OpenQASM forbids."""
    registers = [ClassicalRegister(register.size, register.name) for register in transpiled.cregs]
    qubits = QuantumRegister(source.num_qubits, transpiled.qregs[0].name)
    return QuantumCircuit(qubits, *registers).compose(source)


def _angle_names(n_angles: int) -> list[str]:
    """Name the angles with leading zeros, so that Qiskit's order by name is their own order."""
    digits = len(str(n_angles - 1))
    return [f"angle_{index:0{digits}}" for index in range(n_angles)]
