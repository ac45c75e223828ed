"""How much of a circuit's signal a device's noise takes, for the tests and the benchmarks."""

import numpy as np

from qkm_runtime import EngineOptions
from qkm_runtime.circuits.shape import Shape
from qkm_runtime.circuits.templates import angle_rows, template
from qkm_runtime.devices.backends import simulated_device
from qkm_runtime.devices.protocol import Pub
from qkm_runtime.devices.simulation.exact import ExactSimulation
from qkm_runtime.engine.compiling.canonical import Canonical
from qkm_runtime.engine.compiling.layout import build_layout


def signal_lost_by_tile(backend, noise):
    """Return, for each tile, 1 minus the slope of its noisy probabilities against exact ones."""
    shape = Shape("direct", 2, 1, 3)
    circuit, device = template(shape), simulated_device(backend, 1, noise=noise)
    layout = build_layout(
        Canonical.from_circuit(circuit), device, device.calibration(), EngineOptions()
    )
    assert 10 <= layout.profile.two_qubit_gates <= 20
    vectors = np.random.default_rng(0).normal(size=(60, 4, 2))
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
    rows = angle_rows(shape, vectors[:, :1], vectors[:, 1:])

    def centred_probabilities(noise, tile):
        tiles = np.full(len(rows), tile)
        pub = Pub(layout.circuit, layout.circuit_key, layout.tiles, rows, tiles, 1, (0, 0), 0)
        found = ExactSimulation.for_pub(pub, noise).probabilities(
            pub, np.arange(len(rows)), fused=True
        )
        return (found - 1 / found.shape[1]).ravel()

    exact = centred_probabilities(None, 0)
    slopes = [
        centred_probabilities(device.noise, t) @ exact / (exact @ exact)
        for t in range(len(layout.tiles))
    ]
    return 1 - np.array(slopes)
