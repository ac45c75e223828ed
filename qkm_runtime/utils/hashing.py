"""Hashes that name requests, fits and cached work. Stored runs depend on their exact values."""

import hashlib
import json

import numpy as np

from qkm_runtime.utils.arrays import Floats


def digest(*parts: object) -> str:
    """A hash of arrays and JSON values that is the same in every process."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(repr(part.shape).encode() + np.ascontiguousarray(part).tobytes())
        else:
            hashed.update(json.dumps(part, sort_keys=True, default=str).encode())
        hashed.update(b"\0")
    return hashed.hexdigest()[:32]


def rounded(angles: Floats) -> Floats:
    """For hashing, so that another machine's last digits do not pay for the same work again."""
    return np.round(angles, 7) + 0.0
