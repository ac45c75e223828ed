"""Devices, served from the fake backends' snapshots, and what each of them can run."""

import copy
import functools
import json
import random
from datetime import datetime, timedelta
from importlib.resources import files

from qiskit.circuit import CONTROL_FLOW_OP_NAMES

QUEUE_LENGTHS = {"ibm_quito": 3, "ibm_manila": 7, "ibm_kingston": 12}
# The client has no snapshot of a Nighthawk r2. This is an r1's, with the r2's delay in µs.
_NIGHTHAWK_R2 = {
    "processor_type": {"family": "Nighthawk", "revision": "2"},
    "default_rep_delay": 1.0,
    "rep_delay_range": [1.0, 4000.0],
}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}


@functools.cache
def _snapshot(name, kind):
    if name.startswith("mock_"):
        return _snapshot(name.replace("mock_", "ibm_"), kind) | {"backend_name": name}
    if name == "ibm_phoenix":
        changes = _NIGHTHAWK_R2 if kind == "conf" else {}
        return _snapshot("ibm_berlin", kind) | changes | {"backend_name": name}
    city = name.removeprefix("ibm_")
    folder = files("qiskit_ibm_runtime.fake_provider") / "backends" / city
    return json.loads((folder / f"{kind}_{city}.json").read_text()) | {"backend_name": name}


class Device:
    def __init__(self, name, queue_length):
        self.name = name
        self.queue_length = queue_length
        self.online = True
        self.retired = False
        self.is_mock = name.startswith("mock_")
        self.calibration_ids = {None, "slow_gates"}
        # Both are shared between tests, so replace them and never edit them in place.
        self.configuration = _snapshot(name, "conf")
        self.properties = _snapshot(name, "props")

    def recalibrate(
        self, dead_qubits=(), dead_couplers=(), dead_as="non-operational", shuffle=None
    ):
        """Publish a calibration a day later. Earlier damage stays.

        Dead parts are "non-operational", which takes them out of the instruction set, or have
        "error" 1 and still run. `shuffle` is a seed that deals the working parts' errors anew.
        """
        kill = {"non-operational": _mark_non_operational, "error": _set_error_to_one}[dead_as]
        properties = copy.deepcopy(self.properties)
        date = datetime.fromisoformat(properties["last_update_date"]) + timedelta(days=1)
        properties["last_update_date"] = date.isoformat()
        if shuffle is not None:
            _shuffle_errors(properties, random.Random(shuffle))
        for figures in _figures_of(properties, set(dead_qubits), dead_couplers):
            kill(figures, date.isoformat())
        self.properties = properties

    def unsupported(self, operations):
        """The first of these (name, qubits) pairs that the device cannot run now, or None."""
        supported = self._instruction_set()
        control_flow = CONTROL_FLOW_OP_NAMES & set(self.configuration["supported_instructions"])
        for name, qubits in operations:
            if name not in control_flow and (name, qubits) not in supported:
                return name, qubits
        return None

    @property
    def family(self):
        return self.configuration["processor_type"]["family"]

    def takes_delay(self, seconds):
        least, most = self.configuration["rep_delay_range"]
        return least <= round(seconds * 1e6, 6) <= most

    def duration(self, circuit):
        """Seconds, with each step as early as it can be. Branches count as nothing."""
        busy_until = dict.fromkeys(circuit.qubits, 0.0)
        index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
        for step in circuit.data:
            seconds = self._lengths.get((step.name, tuple(map(index.get, step.qubits))), 0.0)
            if step.name == "delay" and isinstance(step.params[0], int | float):
                tick = self.configuration["dt"] * 1e-9
                seconds = step.params[0] * _SECONDS.get(step.operation.unit, tick)
            start = max(map(busy_until.get, step.qubits), default=0.0)
            busy_until |= dict.fromkeys(step.qubits, start + seconds)
        return max(busy_until.values())

    @functools.cached_property
    def _lengths(self):
        steps = [("measure", [i], figures) for i, figures in enumerate(self.properties["qubits"])]
        steps += [(g["gate"], g["qubits"], g["parameters"]) for g in self.properties["gates"]]
        return {
            (name, tuple(qubits)): figure["value"] * _SECONDS[figure["unit"]]
            for name, qubits, figures in steps
            for figure in figures
            if figure["name"] in ("gate_length", "readout_length")
        }

    def _instruction_set(self):
        gates, qubits = self.properties["gates"], self.properties["qubits"]
        working = {qubit for qubit, figures in enumerate(qubits) if _is_operational(figures)}
        listed = {*self.configuration["basis_gates"], *self.configuration["supported_instructions"]}
        return {(name, (qubit,)) for name in ("measure", "delay", "reset") for qubit in working} | {
            (gate["gate"], tuple(gate["qubits"]))
            for gate in gates
            if gate["gate"] in listed
            and working.issuperset(gate["qubits"])
            and _is_operational(gate["parameters"])
        }


def _figures_of(properties, qubits, couplers):
    """The lists of calibration figures that describe these qubits and couplers."""
    pairs = {frozenset(coupler) for coupler in couplers}
    yield from (properties["qubits"][qubit] for qubit in qubits)
    for gate in properties["gates"]:
        on_qubits = gate["gate"] != "rz" and qubits.intersection(gate["qubits"])
        if on_qubits or frozenset(gate["qubits"]) in pairs:
            yield gate["parameters"]


def _is_operational(figures):
    return all(figure["value"] for figure in figures if figure["name"] == "operational")


def _errors(figures):
    return [figure for figure in figures if figure["name"] in ("gate_error", "readout_error")]


def _mark_non_operational(figures, date):
    figures.append({"date": date, "name": "operational", "unit": "", "value": 0})


def _set_error_to_one(figures, date):
    for error in _errors(figures):
        error.update(date=date, value=1)


def _shuffle_errors(properties, rng):
    # Grouped by gate and unordered qubits, so that a coupler's two directions stay equal.
    kinds = {"measure": {(qubit,): _errors(f) for qubit, f in enumerate(properties["qubits"])}}
    for gate in properties["gates"]:
        parts = kinds.setdefault(gate["gate"], {})
        parts.setdefault(tuple(sorted(gate["qubits"])), []).extend(_errors(gate["parameters"]))
    for parts in kinds.values():
        working = [errors for errors in parts.values() if errors and errors[0]["value"] < 1]
        values = rng.sample([errors[0]["value"] for errors in working], len(working))
        for errors, value in zip(working, values, strict=True):
            for error in errors:
                error["value"] = value
