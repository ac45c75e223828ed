"""What a fit is asked to do."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from qkm_runtime.clustering import centroids
from qkm_runtime.clustering.lloyd import Start
from qkm_runtime.clustering.settings import Settings
from qkm_runtime.clustering.space import fingerprint
from qkm_runtime.legacy import Conventions
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import digest


@dataclass(frozen=True, eq=False)
class Problem:
    """Records and settings, checked.

    Attributes:
        seed: Used unless the journal has one.
        truth: Each record's true class, for the summary alone.
        given_starts: What a function given as `init` returned, as (starts, centroids, features).
        variant_left_open: Whether the user left the variant at "auto".
        float_type: That of the centres which the user gets. All work is in float64.
    """

    settings: Settings
    records: Floats
    seed: int | None = None
    truth: Ints | None = None
    weights: Floats | None = None
    given_starts: Floats | None = None
    variant_left_open: bool = False
    float_type: type = float

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What makes two calls the same fit, so that the second resumes the first."""
        identity = {"data": fingerprint(self.records), **asdict(self.settings)}
        # A newer setting is left out at its default, so that stored fits keep their names.
        if self.settings.n_init == 1:
            del identity["n_init"]
        if self.weights is not None:
            identity["sample_weight"] = fingerprint(self.weights[:, None])
        if self.given_starts is not None and self.settings.random_state is not None:
            identity["starts"] = fingerprint(self.given_starts.reshape(-1, 1))
        return identity

    def under(self, conventions: Conventions, held: Sequence[dict[str, Any]] = ()) -> "Problem":
        """What the call means in a run with these conventions, and these fits' identities."""
        if not self.variant_left_open or (held and self.identity in held):
            return self
        variant: Any = self.settings.variant.replace("1:2", conventions.auto_variant)
        return replace(self, settings=replace(self.settings, variant=variant))

    def starts(self) -> list[Start]:
        """One for each of `n_init`. The first has the problem's own seed."""
        settings, first = self.settings, self.seed or 0
        found = []
        for number in range(settings.n_init):
            seed = int(digest(first, number)[:8], 16) if number else first
            if self.given_starts is None:
                k, init = settings.n_clusters, settings.init
                chosen = centroids.start(self.records, k, init, seed, self.weights)
            else:
                chosen = self.given_starts[number]
            found.append(Start(self.records, self.weights, settings, chosen, seed))
        return found
