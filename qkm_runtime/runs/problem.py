"""What a fit is asked to do."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from qkm_runtime.circuits.catalogue import DEFAULT
from qkm_runtime.circuits.comparator import BuiltIn, Comparator
from qkm_runtime.clustering import centroids
from qkm_runtime.clustering.lloyd import Start
from qkm_runtime.clustering.settings import (
    PAPER_ONLY,
    Settings,
    Variant,
    check_comparator,
    usual_max_iter,
)
from qkm_runtime.clustering.space import fingerprint
from qkm_runtime.engine import mismatch
from qkm_runtime.errors import InputError
from qkm_runtime.legacy import Conventions
from qkm_runtime.runs.comparing import ComparatorSnapshot
from qkm_runtime.utils.arrays import Floats, Ints
from qkm_runtime.utils.hashing import digest, same_values

_NEWER = {"n_init": 1, "comparator": DEFAULT}


@dataclass(frozen=True, eq=False)
class Problem:
    """Records and settings, checked.

    Attributes:
        seed: Used unless the journal has one.
        truth: Each record's true class, for the summary alone.
        given_starts: What a function given as `init` returned, as (starts, centroids, features).
        left_open: Those of `variant` and `max_iter` that the user left at "auto".
        own: A comparator of the user's own. A stored problem has only its `own_name`.
        own_behaviour: Its `comparator_behaviour`. Earlier releases did not store that.
        own_snapshot: What it did when the fit was asked for. It is not stored.
        float_type: That of the centres which the user gets. All work is in float64.
    """

    settings: Settings
    records: Floats
    seed: int | None = None
    truth: Ints | None = None
    weights: Floats | None = None
    given_starts: Floats | None = None
    left_open: tuple[str, ...] = ()
    float_type: type = float
    own: Comparator | None = None
    own_name: str | None = None
    own_behaviour: Floats | None = None
    own_snapshot: ComparatorSnapshot | None = None

    @property
    def comparator(self) -> BuiltIn | Comparator:
        return comparator_of(self.settings, self.own)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What makes two calls the same fit, so that the second resumes the first."""
        identity = {"data": fingerprint(self.records), **asdict(self.settings)}
        # A newer setting is left out at its default, so that stored fits keep their names.
        identity = {k: v for k, v in identity.items() if k not in _NEWER or v != _NEWER[k]}
        if self.own_name is not None:
            identity["comparator content"] = self.own_name
        if self.weights is not None:
            identity["sample_weight"] = fingerprint(self.weights[:, None])
        if self.given_starts is not None and self.settings.random_state is not None:
            identity["starts"] = fingerprint(self.given_starts.reshape(-1, 1))
        return identity

    def differing_input(self, stored: "Problem") -> str | None:
        """Name the first input that is not that of `stored`, a problem of the same identity.

        The identity holds hashes, which find a stored fit and do not prove it to be this one: a
        single far value makes all the other values of its column hash alike.
        """
        if not same_values(stored.records, self.records):
            return "data"
        if not same_values(stored.weights, self.weights):
            return "sample_weight"
        # With no seed the starts are drawn afresh, and a resume goes on with the stored ones.
        if "starts" in self.identity and not same_values(stored.given_starts, self.given_starts):
            return "starts"
        if stored.own_behaviour is None or same_values(stored.own_behaviour, self.own_behaviour):
            return None
        return "comparator content"

    def under(self, conventions: Conventions, held: Sequence[dict[str, Any]] = ()) -> "Problem":
        """What the call means in a run with these conventions, and these fits' identities."""
        if conventions == Conventions() or (held and self.identity in held):
            return self
        earlier: dict[str, Any] = {"max_iter": conventions.max_iter}
        if self.settings.keeps_margins:
            earlier["variant"] = conventions.auto_variant
        changes = {k: v for k, v in earlier.items() if k in self.left_open}
        return replace(self, settings=replace(self.settings, **changes))

    def as_variant(self, variant: Variant) -> "Problem":
        """Raises `InputError` if the comparator has no such circuit."""
        settings = replace(self.settings, variant=variant)
        if settings.keeps_margins:
            settings = replace(settings, **PAPER_ONLY)
        if "max_iter" in self.left_open:
            settings = replace(settings, max_iter=usual_max_iter(variant))
        check_comparator(settings)
        return replace(self, settings=settings)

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


def comparator_of(settings: Settings, own: Comparator | None) -> BuiltIn | Comparator:
    if (found := settings.built_in or own) is None:
        raise InputError(
            "The fit used a comparator of your own, whose code a run's folder does not hold. Run "
            "the script that made it, or give it again with set_params(comparator=...)."
        )
    return found


def another_fit(folder: Path | None, held: dict[str, Any], wanted: dict[str, Any]) -> InputError:
    """The error for a folder that holds a fit of another identity."""
    return mismatch(folder, _NEWER | held, _NEWER | wanted)
