"""A measured figure beside its target."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    value: float
    form: str
    least: float = -math.inf
    most: float = math.inf

    @property
    def met(self):
        return self.least <= self.value <= self.most

    def __str__(self):
        bounds = [f"≥ {self.least:{self.form}}"] if math.isfinite(self.least) else []
        bounds += [f"≤ {self.most:{self.form}}"] if math.isfinite(self.most) else []
        target = f" ({'' if self.met else 'MISSED '}{', '.join(bounds)})" if bounds else ""
        return f"{self.value:{self.form}}{target}"
