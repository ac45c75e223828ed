"""Whether a short repetition delay pays, judged by the probes."""

import math

from qkm_runtime.engine import Prepared, Runtime

# Below this, neither delay leaves a signal that is worth another try.
_NO_SIGNAL = 0.1


class DelayTrial:
    """Goes back to the default delay if the short one costs more contrast than it saves in price.

    A label takes shots in proportion to 1/contrast², so the short delay pays while its contrast is
    over √(its price / the default's price) times the default's. If the probes find less than that
    share of what the calibration promises, the next job tries the default, and the better is kept.
    """

    def __init__(self, runtime: Runtime, short: Prepared) -> None:
        self._runtime, self._short, self._default = runtime, short, short.at(None)
        self._share = math.sqrt(short.price / self._default.price)
        self._short_contrast: float | None = None
        self._decided = short.rep_delay == runtime.options.own_delay

    def switch(self, contrast: float) -> Prepared | None:
        """What to run next, if that is to change, given the contrast of the last job."""
        if self._decided:
            return None
        if self._short_contrast is None:
            if contrast >= self._share * self._short.profile.fidelity:
                return None
            self._short_contrast = contrast
            return self._default
        self._decided = True
        if contrast < _NO_SIGNAL:
            return None
        if self._short_contrast >= self._share * contrast:
            return self._short
        delay = self._default.default_delay
        message = (
            f"A short repetition delay left a contrast of {self._short_contrast:.2f}, against "
            f"{contrast:.2f} at the device's default, so the run has gone back to that. "
            f"rep_delay={delay:g} starts there."
        )
        self._runtime.events.notice("rep_delay", message, rep_delay=delay)
        return None
