"""From the share of shots that did not match to p = d²/4, for unit vectors d apart."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qkm_runtime.circuits.comparator import BuiltIn
from qkm_runtime.utils.arrays import Floats

_FAR = 1e4


@dataclass(frozen=True, eq=False)
class Reading:
    """With no noise, a mismatch has the chance `floor + span × q`, and q goes from 0 to 1 with p.

    `curve` has values of q and of p. Without one, they are equal. If it `post_selects`, a pair may
    never keep a shot, and so never match.
    """

    floor: float = 0.0
    span: float = 1.0
    curve: tuple[Floats, Floats] | None = None
    post_selects: bool = False

    @classmethod
    def of(cls, built_in: BuiltIn | None) -> Self:
        """A user's own comparator is taken as it reads."""
        if built_in is None or built_in.is_linear:
            return cls(post_selects=built_in is None)
        p = np.linspace(0, 1, 4097)
        mismatch = 1 - built_in.chance(1 - 2 * p)
        floor, span = float(mismatch[0]), float(mismatch[-1] - mismatch[0])
        q = (mismatch - floor) / span
        # Shot noise goes past both ends, where the curve goes on as a line.
        ends = np.r_[-_FAR, q, 1 + _FAR], np.r_[-_FAR * p[1] / q[1], p, 1 + _FAR]
        return cls(floor, span, ends)

    def to_p(self, q: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """p, and the factor on a variance: the square of the curve's slope over ± one error."""
        if self.curve is None:
            return q, np.ones_like(q)
        error = np.sqrt(variance)
        low, middle, high = (np.interp(q + side * error, *self.curve) for side in (-1, 0, 1))
        return middle, ((high - low) / (2 * error)) ** 2
