"""`qkm circuit`."""

import io
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

from qiskit import QuantumCircuit, qasm3, qpy

from qkm_runtime.cli.console import tell
from qkm_runtime.cli.flags import ProblemFlags
from qkm_runtime.cli.inputs import config_from, problems_from
from qkm_runtime.data import Dataset
from qkm_runtime.devices.backends import IDEAL
from qkm_runtime.engine import run_blocking
from qkm_runtime.errors import InputError
from qkm_runtime.runs.circuit import circuit_for, draw
from qkm_runtime.utils.files import write_atomically

_PICTURES = (".png", ".svg", ".pdf")
_SUFFIXES = (".qasm", ".qasm3", ".qpy", ".txt", *_PICTURES)
_MOST_GATES_DRAWN = 3000


def circuit(flags: ProblemFlags, dataset: Dataset, out: Path | None, *, transpiled: bool) -> None:
    if out is not None and out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--out must end in one of {', '.join(_SUFFIXES)}; got {out}.")
    if out is not None and dataset.origin and str(out.resolve()) == dataset.origin.path:
        raise InputError("--out is the input file, which is never overwritten.")
    if flags.n_clusters is None and flags.variant not in ("1:k", "M:k"):
        # These circuits are the same for any k.
        flags = replace(flags, n_clusters="1")
    problems, _ = problems_from(flags, dataset)
    found = run_blocking(
        partial(circuit_for, problems[-1], config_from(flags), transpiled=transpiled)
    )
    used = {qubit for step in found.data for qubit in step.qubits}
    tell(
        f"The {problems[-1].settings.variant} circuit: {len(used)} qubits, "
        f"{found.num_parameters:,} angles that hold the data, and "
        f"{found.num_nonlocal_gates():,} gate(s) on several qubits."
    )
    if transpiled and flags.backend == IDEAL:
        tell("The ideal simulator has no gates of its own. Try --backend fake_kingston.")
    if out is None:
        print(_as_text(found, shutil.get_terminal_size().columns))
        return
    write_atomically(out, _as_file(found, out.suffix.lower()))
    tell(f"Wrote {out}")


def _as_text(found: QuantumCircuit, width: int) -> str:
    _check_drawable(found)
    return str(draw(found, "text", fold=width))


def _as_file(found: QuantumCircuit, suffix: str) -> bytes:
    content = io.BytesIO()
    if suffix == ".qpy":
        qpy.dump(found, content)
    elif suffix in _PICTURES:
        from qkm_runtime.reports import style

        _check_drawable(found)
        # A figure of our own, so that no window system is started.
        figure = style.new_figure(min(2 + 0.8 * found.depth(), 18), 2)
        figure.set_figheight(
            (1 + found.depth() // 22) * (1.5 + 0.7 * len({q for s in found.data for q in s.qubits}))
        )
        draw(found, "mpl", ax=figure.subplots())
        figure.savefig(content, format=suffix[1:], bbox_inches="tight")
    else:
        content.write((_as_text(found, 100) if suffix == ".txt" else qasm3.dumps(found)).encode())
    return content.getvalue()


def _check_drawable(found: QuantumCircuit) -> None:
    if found.size() > _MOST_GATES_DRAWN:
        raise InputError(
            f"The circuit has {found.size():,} gates, which is too many to draw. Save it with "
            "--out, as .qasm or .qpy."
        )
