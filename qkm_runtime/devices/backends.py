"""Turn what a user gives as a backend into a device."""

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

from qkm_runtime.devices.address import LEAST_BUSY, Address, is_mock
from qkm_runtime.devices.calibration import Calibration, read_calibration
from qkm_runtime.devices.ibm import account
from qkm_runtime.devices.ibm.device import IbmDevice, RetiredDevice
from qkm_runtime.devices.ibm.options import checked_options
from qkm_runtime.devices.ibm.transport import Transport
from qkm_runtime.devices.simulation.device import SimulatedDevice
from qkm_runtime.devices.simulation.noise import CalibratedNoise, ModelNoise, SingleSourceNoise
from qkm_runtime.devices.simulation.rough import RoughNoise
from qkm_runtime.errors import InputError, did_you_mean

Backend: TypeAlias = str | BackendV2 | Session

IDEAL = "aer"
# What a fake backend can simulate: its listed errors, more than those, or one source of them.
NOISE_SOURCES = ("readout", "gate", "relaxation")
NOISE_KINDS = ("calibrated", "rough", *NOISE_SOURCES)
_IDEAL_GATES = (
    *("id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "rx", "ry", "rz", "p", "u"),
    *("cx", "cz", "ccx", "mcx", "measure", "reset", "delay", "break_loop", "continue_loop"),
)


@cache
def fake_backends() -> dict[str, type[FakeBackendV2]]:
    """Return the classes of the runtime client's fake backends, by backend name."""
    classes: list[Any] = [v for v in vars(fake_provider).values() if isinstance(v, type)]
    fakes = (cls for cls in classes if issubclass(cls, FakeBackendV2) and cls is not FakeBackendV2)
    return {cls.backend_name: cls for cls in fakes}


def backend_name(backend: object) -> str:
    """Return a backend's name, after checking all that can be checked without the network."""
    if isinstance(backend, Session | BackendV2):
        return str(_unwrap_session(backend).name)
    if not isinstance(backend, str):
        raise InputError(f"backend must be a name, a BackendV2 or a Session; got {backend!r}.")
    if not is_named(backend):
        known = [IDEAL, *fake_backends(), LEAST_BUSY]
        raise InputError(
            f"Unknown backend {backend!r}.{did_you_mean(backend, known)} Use 'aer', "
            "a fake backend (`qkm backends` lists them), an 'ibm_...' or 'mock_...' name, "
            "or 'least-busy'."
        )
    return str(backend)


def is_named(name: str | None) -> bool:
    """Tell whether a backend can be made from its name alone, as a custom simulator cannot."""
    return name is not None and (name in (IDEAL, *fake_backends()) or is_real(name))


def is_real(backend: Backend) -> bool:
    """Tell whether the backend is one of IBM's devices or their mocks, and not a simulator."""
    if isinstance(backend, str):
        return backend == LEAST_BUSY or backend.startswith("ibm_") or is_mock(backend)
    return isinstance(_unwrap_session(backend), IBMBackend)


def is_foreign(backend: Backend) -> bool:
    """Tell whether the backend is of an unknown class, whose `run` may not follow its target."""
    if isinstance(backend, str):
        return False
    known = IBMBackend | AerSimulator | FakeBackendV2 | GenericBackendV2 | BasicSimulator
    return not isinstance(_unwrap_session(backend), known)


def backend_object(backend: Backend) -> BackendV2 | None:
    """Return the backend as an object, or None for a real device's name, which needs a look-up."""
    if not isinstance(backend, str):
        return _unwrap_session(backend)
    if is_real(backend):
        return None
    return AerSimulator() if backend == IDEAL else fake_backends()[backend]()


def portable(backend: Backend) -> Backend:
    """Return the backend in a form that is safe to pickle.

    IBM's objects hold the account's token, so a real device is replaced by its `Address`.
    """
    backend = without_session(backend)
    return account.address_of(backend) if isinstance(backend, IBMBackend) else backend


def without_session(backend: Backend) -> Backend:
    """Return the backend of a Session or a Batch, and any other backend as it is."""
    return _unwrap_session(backend)


def calibration_id(backend: Backend) -> str | None:
    """Return the id of a real device's alternative calibration, or None for the default one."""
    backend = _unwrap_session(backend)
    return backend.calibration_id if isinstance(backend, Address | IBMBackend) else None


def continuing(backend: Backend, earlier: Address | None) -> Backend:
    """Return a real device's name with the payer of `earlier` work there. An object has its own."""
    if isinstance(backend, str) and is_real(backend):
        return Address.from_name(backend).continuing(earlier)
    return backend


def simulator_seed(backend: Backend) -> int | None:
    """Return the `seed_simulator` that is set on a custom simulator, if there is one."""
    if isinstance(backend, str) or is_real(backend):
        return None
    seed = getattr(_unwrap_session(backend).options, "seed_simulator", None)
    return None if seed is None else int(seed)


def noise_figures(backend: Backend) -> list[object]:
    """Return values that are quick to compare, and that change if the user edits the noise."""
    if isinstance(backend, str) or is_real(backend):
        return []
    backend = _unwrap_session(backend)
    if isinstance(backend, AerSimulator):
        tables = vars(backend.options.noise_model or NoiseModel()).values()
        return [
            _object_ids(table) for table in tables if isinstance(table, dict | list | ReadoutError)
        ]
    target = backend.target
    gates = [
        properties and (properties.error, properties.duration)
        for placements in target.values()
        for properties in placements.values()
    ]
    lifetimes = [qubit and (qubit.t1, qubit.t2) for qubit in target.qubit_properties or ()]
    return [gates, lifetimes, target.dt]


def real_device(
    backend: Backend,
    sampler_options: Mapping[str, Any],
    timeout: float,
    *,
    dry_run: bool = False,
) -> IbmDevice:
    """Connect to one of IBM's devices. This blocks on the network.

    Args:
        backend: An `Address`, a device's name, "least-busy", an `IBMBackend` or an open session.
        sampler_options: The run's options for IBM's Sampler.
        timeout: The seconds to wait for each reply.
        dry_run: Whether jobs are only validated and priced.
    """
    transport = Transport(timeout)
    if isinstance(backend, str):
        address = Address.from_name(backend)
        parts = (str(address), address.instance, address.account, address.calibration_id)
        ibm_backend = transport.call(lambda: account.find_backend(*parts))
    else:
        ibm_backend = account.with_own_service(_unwrap_session(backend))
    session = backend if isinstance(backend, Session) else None
    return IbmDevice(
        ibm_backend, transport, checked_options(sampler_options), session, dry_run=dry_run
    )


def retired_device(
    address: Address,
    sampler_options: Mapping[str, Any],
    timeout: float,
    retirement: str,
    stored_calibration: dict[str, Any] | None,
) -> RetiredDevice:
    """Connect to the jobs of a device that can no longer be found. This blocks on the network.

    Earlier releases stored no calibration. The client's snapshot of the device then stands in.
    """
    transport = Transport(timeout)
    backend = transport.call(lambda: account.retired_backend(address))
    fake_name = "fake_" + address.partition("_")[2]
    calibration = None
    if stored_calibration is not None:
        calibration = Calibration.from_dict(stored_calibration)
    elif fake_name in fake_backends():
        calibration = _fake_calibration(fake_name)
    options = checked_options(sampler_options)
    return RetiredDevice(backend, transport, options, retirement, calibration)


def simulated_device(
    backend: Backend, noise_scale: float, *, noise: str = "calibrated"
) -> SimulatedDevice:
    """Return a simulator of a backend that is not a real device.

    Args:
        backend: "aer", a fake backend, a custom `AerSimulator`, or any other `BackendV2`.
        noise_scale: Multiplies the calibrated errors. With 0 there is no noise.
        noise: One of `NOISE_KINDS`.

    Raises:
        InputError: The backend has no calibrated errors to scale or to change.
    """
    backend = _unwrap_session(backend)
    if isinstance(backend, AerSimulator):
        if noise != "calibrated":
            raise InputError(
                f"noise={noise!r} applies to a fake backend's calibration, not to your own "
                "simulator. Name a fake backend, or leave noise at 'calibrated'."
            )
        return _custom_simulator(backend, noise_scale)
    name = backend_name(backend)
    # A backend with no number of qubits, such as Qiskit's BasicSimulator, lists no noise either.
    is_ideal = backend == IDEAL if isinstance(backend, str) else not backend.target.num_qubits
    if is_ideal:
        if noise != "calibrated" or noise_scale not in (0, 1):
            raise InputError(f"{name} lists no errors to change. Use one such as fake_kingston.")
        return SimulatedDevice(name, _ideal_calibration(), None)
    calibration = _fake_calibration(name) if isinstance(backend, str) else _snapshot(backend)
    errors = shared_noise(calibration, noise_scale, name, noise) if noise_scale else None
    unedited_fake = name in fake_backends() and calibration == _fake_calibration(name)
    return SimulatedDevice(name, calibration, errors, unedited_fake=unedited_fake)


def simulator_from_calibration(
    name: str, calibration: Calibration, noise_scale: float, *, noise: str
) -> SimulatedDevice:
    """Return a simulator of a device that is known only by its calibration, for a rehearsal."""
    errors = shared_noise(calibration, noise_scale, name, noise) if noise_scale else None
    return SimulatedDevice(name, calibration, errors)


def _unwrap_session(backend: Backend) -> Any:
    """Return a session's backend, and anything else unchanged."""
    return Sampler(mode=backend).backend() if isinstance(backend, Session) else backend


def _object_ids(table: object) -> object:
    """Return a noise model's table with each error replaced by its `id`."""
    if isinstance(table, dict):
        return {key: _object_ids(value) for key, value in table.items()}
    return list(map(id, table)) if isinstance(table, list) else id(table)


def _snapshot(backend: BackendV2) -> Calibration:
    """Return a backend's calibration, copied so that the user's later edits do not reach it."""
    calibration = read_calibration(backend)
    return replace(calibration, target=deepcopy(calibration.target))


def _custom_simulator(simulator: AerSimulator, noise_scale: float) -> SimulatedDevice:
    calibration = _snapshot(simulator)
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
    method = simulator.options.method or "automatic"
    return SimulatedDevice(simulator.name, calibration, noise, method)


@lru_cache(maxsize=16)
def shared_noise(calibration: Calibration, scale: float, name: str, kind: str) -> CalibratedNoise:
    """Return one object for each kind of noise, so that fits in a process share its matrices."""
    if kind == "rough":
        return RoughNoise(calibration, scale, name)
    if kind in NOISE_SOURCES:
        return SingleSourceNoise(calibration, scale, kind)
    return CalibratedNoise(calibration, scale)


@lru_cache(maxsize=16)
def _fake_calibration(name: str) -> Calibration:
    return read_calibration(fake_backends()[name]())


@cache
def _ideal_calibration() -> Calibration:
    # Aer's own target varies with the machine's memory, and holds gates that it binds slowly.
    aer_target = AerSimulator().target
    target = Target(num_qubits=64)
    for name in aer_target.operation_names:
        if name in _IDEAL_GATES or name in CONTROL_FLOW_OP_NAMES:
            target.add_instruction(aer_target.operation_from_name(name), name=name)
    return Calibration(target)
