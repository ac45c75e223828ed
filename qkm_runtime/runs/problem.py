"""What a fit is asked to do."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from qkm_runtime._arrays import Floats, Ints
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import fingerprint


@dataclass(frozen=True, eq=False)
class Problem:
    """Records and settings. `seed` is used unless the journal has one; `truth` is true classes."""

    settings: Settings
    records: Floats
    seed: int | None = None
    truth: Ints | None = None

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What makes two calls the same fit, so that the second resumes the first."""
        return {"data": fingerprint(self.records), **asdict(self.settings)}
