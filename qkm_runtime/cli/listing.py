"""`qkm backends`."""

import warnings

from qkm_runtime.cli.console import show, show_json
from qkm_runtime.devices.backends import IDEAL, fake_backends
from qkm_runtime.devices.simulation.device import MAX_QUBITS
from qkm_runtime.engine import list_ibm_devices, run_blocking
from qkm_runtime.reports.text_table import table


def backends(*, ibm: bool, as_json: bool) -> None:
    rows = _real() if ibm else _offline()
    if as_json:
        show_json([dict(zip(("name", "qubits", "note"), row, strict=True)) for row in rows])
        return
    show(table("Backends", ["Name", "Qubits", ""], rows, left=3))
    if not ibm:
        show("Real devices go by 'ibm_NAME' or 'least-busy'; `qkm backends --ibm` lists yours.")


def _offline() -> list[tuple[str, int, str]]:
    # One fake backend warns, when it is made, that its figures are not typical.
    with warnings.catch_warnings(action="ignore"):
        fakes = [(name, fake().configuration().n_qubits) for name, fake in fake_backends().items()]
    fakes.sort(key=lambda fake: (fake[1], fake[0]))
    return [(IDEAL, MAX_QUBITS, "ideal simulator"), *((*fake, "noise model") for fake in fakes)]


def _real() -> list[tuple[str, int, str]]:
    found = run_blocking(list_ibm_devices)
    return [(name, qubits, f"{waiting} job(s) waiting") for name, qubits, waiting in found]
