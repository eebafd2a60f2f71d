"""The frequency axis of a solve, and transforms of cubes to it and back."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array, Backend


@lru_cache(4)
def _exponentials(padded: int, frequencies: int, lags: tuple[int, ...]) -> np.ndarray:
    """Every update of a wavelet asks for the same few."""
    matrix = np.exp(-2j * np.pi * np.arange(padded) / padded)[np.outer(np.arange(frequencies), lags) % padded]
    matrix.flags.writeable = False
    return np.asarray(matrix)


@dataclass(frozen=True)
class Sampling:
    """`samples` at `dt` seconds, padded to `padded` for the FFT, of which the band `low` to `high` Hz is used."""

    dt: float
    samples: int
    padded: int
    low: float
    high: float

    @classmethod
    def of(cls, dt: float, samples: int, padding: float, band: tuple[float, float]) -> "Sampling":
        return cls(dt, samples, scipy.fft.next_fast_len(int(np.ceil(samples * padding)), real=True), *band)

    @property
    def frequencies(self) -> np.ndarray:
        every = np.fft.rfftfreq(self.padded, self.dt)
        return every[: max(2, np.count_nonzero(every <= self.high))]

    @property
    def passband(self) -> np.ndarray:
        return (self.frequencies >= self.low).astype(float)

    @property
    def obliquity(self) -> np.ndarray:
        """sqrt(i omega), which makes a spike stand for a 2D wavefront."""
        return np.sqrt(2j * np.pi * self.frequencies * self.dt) * self.passband

    @property
    def parseval(self) -> np.ndarray:
        """Weights that turn a sum over these frequencies into the sum over time."""
        index = np.arange(len(self.frequencies))
        return np.where((index == 0) | (2 * index == self.padded), 1, 2) / self.padded

    def exponentials(self, lags: np.ndarray) -> np.ndarray:
        """The matrix that takes filter taps at `lags` (samples) to these frequencies."""
        if lags.dtype.kind == "f":
            return np.exp(-2j * np.pi * self.dt * np.outer(self.frequencies, lags))
        return _exponentials(self.padded, len(self.frequencies), tuple(lags.tolist()))


class Spectra:
    """Transforms of cubes `[time, *shape]`. Whatever is left out of a call is one, or no mute."""

    def __init__(self, backend: Backend, sampling: Sampling, shape: tuple[int, ...]) -> None:
        self.backend, self.sampling, self.shape = backend, sampling, shape
        self._plan = backend.fourier(sampling.padded, int(np.prod(shape)))
        self._unit_scale = backend.upload(sampling.passband + 0j)
        self._unit_gain = backend.upload(np.ones(sampling.samples))
        self._no_mute = backend.zeros(shape, np.int32)

    def new_spectrum(self) -> Array:
        return self.backend.zeros((len(self._unit_scale), *self.shape), self.backend.complex)

    def new_cube(self) -> Array:
        return self.backend.zeros((self.sampling.samples, *self.shape))

    def _factors(self, scale: Array | None, gain: Array | None) -> tuple[Array, Array]:
        return self._unit_scale if scale is None else scale, self._unit_gain if gain is None else gain

    def forward(
        self, cube: Array, out: Array | None = None, scale: Array | None = None, gain: Array | None = None
    ) -> Array:
        out = self.new_spectrum() if out is None else out
        self._plan.forward(cube, out, *self._factors(scale, gain))
        return out

    def inverse(
        self,
        spectrum: Array,
        out: Array | None = None,
        scale: Array | None = None,
        gain: Array | None = None,
        first: Array | None = None,
    ) -> Array:
        out = self.new_cube() if out is None else out
        self._plan.inverse(spectrum, out, *self._factors(scale, gain), self._no_mute if first is None else first)
        return out
