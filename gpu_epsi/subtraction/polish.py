"""The last step for clean data: one filter shapes the predicted multiples to them."""

from dataclasses import dataclass, replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.subtraction.matching import Matching, apply_filters, fit_stationary, lag_box
from gpu_epsi.subtraction.pattern import separate
from gpu_epsi.wavefield.upgoing import Upgoing

HUBER_FRACTION = 1e-3  # of the peak, which is one: primaries count as outliers
HALF_LENGTH = 0.75  # dominant periods; a longer filter starts to fit primaries


def stationary_polish(upgoing: Upgoing, half_length: float = HALF_LENGTH) -> Matching:
    lags = lag_box(min(round(half_length * upgoing.traits.period), 30))
    return Matching(lags, max(HUBER_FRACTION, upgoing.noise_amplitude))


@dataclass(frozen=True)
class Polish:
    upgoing: Upgoing
    misfit: str
    taps: np.ndarray | None = None  # the filter, if it is known from elsewhere on the line
    share: float = 1.0  # of the change that a fitted filter would make

    def shaped(self, data: Array, model: Array, weight: Array) -> tuple[Array, np.ndarray | None]:
        """The multiples of `data`, whose peak is one; and the filter, if a single one shaped them."""
        backend, taps = self.upgoing.backend, self.taps
        if self.misfit == "pattern":
            shaped = data - separate(backend, data, model, self.upgoing.traits.period, volume=len(data) > 1)
            return shaped if self.share == 1 else self.share * shaped + (1 - self.share) * model, None
        matching = stationary_polish(self.upgoing)
        if self.misfit == "l2":
            matching = replace(matching, threshold=None)
        if taps is None:
            taps = fit_stationary(backend, data, model, weight, matching)
            taps = self.share * taps + (1 - self.share) * (np.arange(len(taps)) == len(taps) // 2)
        return apply_filters(backend, model, taps, replace(matching, lags=lag_box(len(taps) // 2))), taps

    def line(self, multiples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The same for the whole line, on the host."""
        upgoing = self.upgoing
        backend, line = upgoing.backend, upgoing.line
        # Patterns are learnt from the filled traces too; a filter is fitted to recorded ones only.
        observed = upgoing.patched(upgoing.observed) if self.misfit == "pattern" else upgoing.observed
        volumes = (backend.upload(line.as_gathers(array)) for array in (observed, multiples, line.known[..., None]))
        shaped, taps = self.shaped(*volumes)
        return line.as_gathers(backend.download(shaped)), taps
