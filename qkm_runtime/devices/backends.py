"""From what a user calls a backend to a device."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, TypeAlias

from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime import IBMBackend, Sampler, Session, fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qkm_runtime.devices.calibration import Calibration, calibration_of
from qkm_runtime.devices.ibm.account import LEAST_BUSY, find_backend
from qkm_runtime.devices.ibm.device import IbmDevice
from qkm_runtime.devices.ibm.options import checked_options
from qkm_runtime.devices.ibm.transport import Transport
from qkm_runtime.devices.simulation.device import SimulatedDevice
from qkm_runtime.devices.simulation.noise import CalibratedNoise, ModelNoise
from qkm_runtime.devices.simulation.rough import RoughNoise
from qkm_runtime.errors import InputError, suggestion

Backend: TypeAlias = str | BackendV2 | Session

IDEAL = "aer"
_IDEAL_GATES = (
    *("id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "rx", "ry", "rz", "p", "u"),
    *("cx", "cz", "ccx", "mcx", "measure", "reset", "delay", "break_loop", "continue_loop"),
)


@cache
def fake_backends() -> dict[str, type[FakeBackendV2]]:
    classes: list[Any] = [v for v in vars(fake_provider).values() if isinstance(v, type)]
    fakes = (cls for cls in classes if issubclass(cls, FakeBackendV2) and cls is not FakeBackendV2)
    return {cls.backend_name: cls for cls in fakes}


def backend_name(backend: object) -> str:
    """The name, after checking all that can be checked with no network."""
    if isinstance(backend, Session | BackendV2):
        return str(_unwrapped(backend).name)
    if not isinstance(backend, str):
        raise InputError(f"backend must be a name, a BackendV2 or a Session; got {backend!r}.")
    if not is_named(backend):
        offline = [IDEAL, *fake_backends()]
        raise InputError(
            f"Unknown backend {backend!r}.{suggestion(backend, [*offline, LEAST_BUSY])} Use 'aer', "
            "a fake backend (`qkm backends` lists them), an 'ibm_...' name or 'least-busy'."
        )
    return backend


def is_named(name: str | None) -> bool:
    """Whether a name alone gives the backend, which a user's own simulator's does not."""
    return name is not None and (name in (IDEAL, *fake_backends()) or is_real(name))


def is_real(backend: Backend) -> bool:
    if isinstance(backend, str):
        return backend == LEAST_BUSY or backend.startswith("ibm_")
    return isinstance(_unwrapped(backend), IBMBackend)


def is_foreign(backend: Backend) -> bool:
    """Whether its own `run` may do something other than what its target says."""
    known = IBMBackend | AerSimulator | FakeBackendV2 | GenericBackendV2 | BasicSimulator
    return not (isinstance(backend, str) or isinstance(_unwrapped(backend), known))


def backend_object(backend: Backend) -> BackendV2 | None:
    """None for a real device's name, which takes the network to look up."""
    if not isinstance(backend, str):
        return _unwrapped(backend)
    if is_real(backend):
        return None
    return AerSimulator() if backend == IDEAL else fake_backends()[backend]()


def portable(backend: Backend) -> Backend:
    """For a pickle. IBM's objects hold the account's token, so a real device goes by its name."""
    if is_real(backend):
        return backend_name(backend)
    return backend if isinstance(backend, str) else _unwrapped(backend)


def simulated_device(
    backend: Backend, noise_scale: float, *, rough: bool = False
) -> SimulatedDevice:
    backend = backend if isinstance(backend, str) else _unwrapped(backend)
    if isinstance(backend, AerSimulator):
        if rough:
            raise InputError(
                "noise='rough' applies to a fake backend's calibration, not to your own simulator. "
                "Name a fake backend, or leave noise at 'calibrated'."
            )
        return _users_simulator(backend, noise_scale)
    name = backend_name(backend)
    # One that does not say how many qubits it has, such as Qiskit's own simulator, lists no noise.
    if backend == IDEAL or (not isinstance(backend, str) and not backend.target.num_qubits):
        if rough or noise_scale not in (0, 1):
            raise InputError(f"{name} lists no errors to change. Use one such as fake_kingston.")
        return SimulatedDevice(name, _ideal_calibration(), None)
    calibration = _fake_calibration(name) if isinstance(backend, str) else _own_calibration(backend)
    noise = _noise(calibration, noise_scale, name, rough) if noise_scale else None
    stock = name in fake_backends() and calibration == _fake_calibration(name)
    return SimulatedDevice(name, calibration, noise, stock=stock)


def simulator_of(
    name: str, calibration: Calibration, noise_scale: float, *, rough: bool
) -> SimulatedDevice:
    """For a device that is known only by its calibration."""
    noise = _noise(calibration, noise_scale, name, rough) if noise_scale else None
    return SimulatedDevice(name, calibration, noise)


def own_seed(backend: Backend) -> int | None:
    """The `seed_simulator` that is set on a user's simulator."""
    if isinstance(backend, str) or is_real(backend):
        return None
    seed = getattr(_unwrapped(backend).options, "seed_simulator", None)
    return None if seed is None else int(seed)


def noise_figures(backend: Backend) -> list[object]:
    """Quick to compare, and different once a user has edited their simulator's noise."""
    if isinstance(backend, str) or is_real(backend):
        return []
    backend = _unwrapped(backend)
    if isinstance(backend, AerSimulator):
        tables = vars(backend.options.noise_model or NoiseModel()).values()
        return [
            _identities(table) for table in tables if isinstance(table, dict | list | ReadoutError)
        ]
    target = backend.target
    gates = [p and (p.error, p.duration) for each in target.values() for p in each.values()]
    return [gates, [q and (q.t1, q.t2) for q in target.qubit_properties or ()], target.dt]


def _identities(table: object) -> object:
    if isinstance(table, dict):
        return {key: _identities(value) for key, value in table.items()}
    return list(map(id, table)) if isinstance(table, list) else id(table)


def real_device(
    backend: Backend,
    sampler_options: Mapping[str, Any],
    timeout: float,
    instance: str | None = None,
) -> IbmDevice:
    """Blocks on the network if `backend` is a name."""
    transport = Transport(timeout)
    if isinstance(backend, str):
        found = transport.call(lambda: find_backend(backend, instance))
    else:
        found = _unwrapped(backend)
    session = backend if isinstance(backend, Session) else None
    return IbmDevice(found, transport, checked_options(sampler_options), session)


def _unwrapped(backend: BackendV2 | Session) -> BackendV2:
    return Sampler(mode=backend).backend() if isinstance(backend, Session) else backend


def _own_calibration(backend: BackendV2) -> Calibration:
    calibration = calibration_of(backend)
    return replace(calibration, target=deepcopy(calibration.target))


def _users_simulator(simulator: AerSimulator, noise_scale: float) -> SimulatedDevice:
    calibration = _own_calibration(simulator)
    model = simulator.options.noise_model
    noise = None
    if model is not None and not model.is_ideal():
        if noise_scale != 1:
            raise InputError(
                "noise_scale applies to a fake backend's calibration, not to your own noise "
                "model. Leave it at 1, and scale the model's errors instead."
            )
        noise = ModelNoise(model, calibration.target.num_qubits)
        calibration = replace(calibration, noisy_labels=tuple(model.noise_instructions))
    return SimulatedDevice(
        simulator.name, calibration, noise, simulator.options.method or "automatic"
    )


@lru_cache(maxsize=16)
def _noise(calibration: Calibration, scale: float, name: str, rough: bool) -> CalibratedNoise:
    """One object for each kind of noise, so that fits in one process share what it has built."""
    return RoughNoise(calibration, scale, name) if rough else CalibratedNoise(calibration, scale)


@lru_cache(maxsize=16)
def _fake_calibration(name: str) -> Calibration:
    return calibration_of(fake_backends()[name]())


@cache
def _ideal_calibration() -> Calibration:
    # Aer's own target varies with the machine's memory and holds gates that it binds slowly.
    native = AerSimulator().target
    target = Target(num_qubits=64)
    for name in native.operation_names:
        if name in _IDEAL_GATES or name in CONTROL_FLOW_OP_NAMES:
            target.add_instruction(native.operation_from_name(name), name=name)
    return Calibration(target)
