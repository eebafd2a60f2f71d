"""The frequencies that hold signal. Every window and filter of the engine is sized by them."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import filtered

TAP_SPACING = 0.42  # periods of the top frequency: just inside the half period that sampling needs
LOW_CUT_ORDER, RINGING = 8, 2.0  # and for how many of its corner's periods that rings


class Passband(NamedTuple):
    """`period` is the dominant one, in seconds. `low` is the low cut's corner and `top` the highest frequency, Hz."""

    period: float
    low: float
    top: float

    def lags(self, first: int, last: int, dt: float) -> np.ndarray:
        """The lags of taps `first` to `last`, in samples. Closer taps would add unknowns and no freedom."""
        return np.arange(first, last + 1) * max(1, int(TAP_SPACING / (self.top * dt) + 1e-6))

    def low_cut(self, frequencies: np.ndarray) -> np.ndarray:
        """The zero-phase response at these frequencies, Hz."""
        ratio = (frequencies / self.low) ** LOW_CUT_ORDER
        return ratio / (1 + ratio)

    def without_low_frequencies(self, backend: Backend, traces: Array, dt: float) -> Array:
        """`traces[..., time]` through the low cut."""
        samples = traces.shape[-1]
        padded = scipy.fft.next_fast_len(samples + min(samples, round(RINGING / (self.low * dt))), real=True)
        return filtered(backend, traces, self.low_cut(np.fft.rfftfreq(padded, dt)), padded)
