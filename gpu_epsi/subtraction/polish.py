"""The last step for clean data: one filter shapes the predicted multiples to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.subtraction.matching import Matching, apply_filters, fit_stationary, lag_box
from gpu_epsi.subtraction.pattern import separate
from gpu_epsi.wavefield.upgoing import Upgoing

HUBER_FRACTION = 1e-3  # of the peak, which is one: primaries count as outliers
HALF_LENGTH = 0.75  # dominant periods; a longer filter starts to fit primaries


def stationary_polish(upgoing: Upgoing[Any], half_length: float = HALF_LENGTH) -> Matching:
    lags = lag_box(min(round(half_length * upgoing.traits.period), 30))
    return Matching(lags, max(HUBER_FRACTION, upgoing.noise_amplitude))


@dataclass(frozen=True)
class Polish:
    upgoing: Upgoing[Any]
    misfit: str
    taps: np.ndarray | None = None  # the filter, if it is known from elsewhere on the line
    share: float = 1.0  # of the change that a fitted filter would make

    def filter(self, data: Array, model: Array, weight: Array) -> np.ndarray:
        """The taps that shape `model` to `data`, whose peak is one."""
        if self.taps is not None:
            return self.taps
        matching = stationary_polish(self.upgoing)
        matching = replace(matching, threshold=None) if self.misfit == "l2" else matching
        taps = fit_stationary(self.upgoing.backend, data, model, weight, matching)
        return np.asarray(self.share * taps + (1 - self.share) * (np.arange(len(taps)) == len(taps) // 2))

    def filtered(self, model: Array, taps: np.ndarray) -> Array:
        return apply_filters(self.upgoing.backend, model, taps, Matching(lag_box(len(taps) // 2)))

    def shaped(self, data: Array, model: Array, weight: Array) -> tuple[Array, np.ndarray | None]:
        """The multiples of `data`; and the filter, if a single one shaped them."""
        if self.misfit == "pattern":
            period = self.upgoing.traits.period
            shaped = data - separate(self.upgoing.backend, data, model, period, volume=len(data) > 1)
            return shaped if self.share == 1 else self.share * shaped + (1 - self.share) * model, None
        taps = self.filter(data, model, weight)
        return self.filtered(model, taps), taps

    def line(self, multiples: Array) -> tuple[Array, np.ndarray | None]:
        """The same for the whole line."""
        upgoing = self.upgoing
        backend, line = upgoing.backend, upgoing.line
        # Patterns are learnt from the filled traces too; a filter is fitted to recorded ones only.
        observed = upgoing.patched(upgoing.observed) if self.misfit == "pattern" else upgoing.observed
        arrays = observed, multiples, backend.upload(line.known[..., None])
        shaped, taps = self.shaped(*(backend.xp.ascontiguousarray(line.as_gathers(array)) for array in arrays))
        return line.as_gathers(shaped), taps
