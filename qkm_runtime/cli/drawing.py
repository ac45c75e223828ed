"""The command `qkm circuit`, which draws or saves the circuit that a fit runs."""

import io
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

from qiskit import QuantumCircuit, qasm3, qpy

from qkm_runtime.cli.console import notify
from qkm_runtime.cli.flags import ProblemFlags
from qkm_runtime.cli.inputs import config_from_flags, problems_from_flags
from qkm_runtime.data import Dataset
from qkm_runtime.devices.backends import IDEAL
from qkm_runtime.engine import run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.runs.circuit import circuit_for, draw
from qkm_runtime.utils.files import write_atomically

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_SUFFIXES = (".qasm", ".qasm3", ".qpy", ".txt", *_PICTURE_SUFFIXES)
_MAX_GATES_DRAWN = 3000
_TEXT_FILE_WIDTH = 100
# A picture is folded after about this many layers of gates.
_LAYERS_PER_FOLD = 22


def show_circuit(
    flags: ProblemFlags, dataset: Dataset, out: Path | None, *, transpiled: bool
) -> None:
    """Print the circuit of a fit, or of a sweep's last fit, or save it in the format of `out`."""
    if out is not None:
        _check_output(out, dataset)
    if flags.n_clusters is None and flags.variant not in ("1:k", "M:k"):
        # The other variants have the same circuit for any k.
        flags = replace(flags, n_clusters="1")
    problems, _ = problems_from_flags(flags, dataset)
    problem = problems[-1]
    circuit = run_blocking(
        partial(circuit_for, problem, config_from_flags(flags), transpiled=transpiled)
    )
    notify(
        f"The {problem.settings.variant} circuit: {_n_active_qubits(circuit)} qubits, "
        f"{circuit.num_parameters:,} angles that hold the data, and "
        f"{circuit.num_nonlocal_gates():,} gate(s) on several qubits."
    )
    if transpiled and flags.backend == IDEAL:
        notify("The ideal simulator has no gates of its own. Try --backend fake_kingston.")
    if out is None:
        print(_as_text(circuit, shutil.get_terminal_size().columns))
    else:
        write_atomically(out, _as_file(circuit, out.suffix.lower()))
        notify(f"Wrote {out}")


def _check_output(out: Path, dataset: Dataset) -> None:
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--out must end in one of {', '.join(_SUFFIXES)}; got {out}.")
    if dataset.origin and str(out.resolve()) == dataset.origin.path:
        raise InputError("--out is the input file, which is never overwritten.")


def _n_active_qubits(circuit: QuantumCircuit) -> int:
    return len({qubit for instruction in circuit.data for qubit in instruction.qubits})


def _as_file(circuit: QuantumCircuit, suffix: str) -> bytes:
    if suffix in _PICTURE_SUFFIXES:
        return _as_picture(circuit, suffix.removeprefix("."))
    if suffix == ".txt":
        return _as_text(circuit, _TEXT_FILE_WIDTH).encode()
    if suffix == ".qpy":
        content = io.BytesIO()
        qpy.dump(circuit, content)
        return content.getvalue()
    return str(qasm3.dumps(circuit)).encode()


def _as_text(circuit: QuantumCircuit, width: int) -> str:
    _check_drawable(circuit)
    return str(draw(circuit, "text", fold=width))


def _as_picture(circuit: QuantumCircuit, file_format: str) -> bytes:
    from qkm_runtime.reports import style

    _check_drawable(circuit)
    n_folds = 1 + circuit.depth() // _LAYERS_PER_FOLD
    width_inches = min(2 + 0.8 * circuit.depth(), 18)
    height_inches = n_folds * (1.5 + 0.7 * _n_active_qubits(circuit))
    # Qiskit would make its figure with pyplot, which can start a window system.
    figure = style.new_figure(width_inches, height_inches)
    draw(circuit, "mpl", ax=figure.subplots())
    content = io.BytesIO()
    figure.savefig(content, format=file_format, bbox_inches="tight")
    return content.getvalue()


def _check_drawable(circuit: QuantumCircuit) -> None:
    if circuit.size() > _MAX_GATES_DRAWN:
        raise InputError(
            f"The circuit has {circuit.size():,} gates, which is too many to draw. Save it with "
            "--out, as .qasm or .qpy."
        )
