"""A fake backend that a short repetition delay harms."""

from contextlib import nullcontext
from functools import cache
from unittest import mock

import numpy as np
from qiskit.circuit import Instruction

from qkm_runtime.devices.simulation.noise import CalibratedNoise


class BadStarts(CalibratedNoise):
    def __init__(self, calibration, share):
        super().__init__(calibration, 1.0)
        self._kraus = [np.sqrt(1 - share) * np.eye(2), np.sqrt(share) * np.eye(2)[::-1]]
        self._rested = CalibratedNoise(calibration, 1.0)

    def during(self, rep_delay, tiles):
        return self if rep_delay and rep_delay < self._calibration.rep_delay else self._rested

    def with_passes(self, circuit, tile):
        flipped = circuit.copy_empty_like()
        for qubit in flipped.qubits:
            flipped.append(Instruction("kraus", 1, 0, self._kraus), [qubit])
        return flipped.compose(circuit)


def bad_starts(share):
    """Return a context in which a short delay starts this share of each qubit's shots in 1."""
    noise = cache(lambda calibration, *_: BadStarts(calibration, share))
    return (
        mock.patch("qkm_runtime.devices.backends.shared_noise", noise) if share else nullcontext()
    )
