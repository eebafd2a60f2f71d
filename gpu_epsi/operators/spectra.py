"""The frequency axis of a solve, and transforms of cubes to it and back."""

from copy import copy
from dataclasses import dataclass, replace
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
    """`samples` at `dt` seconds, padded to `padded` for the FFT, of which the band `low` to `high` Hz is used.

    Traces fall by `damping` e-folds over the padded length before a transform, and so does whatever wraps round.
    """

    dt: float
    samples: int
    padded: int
    low: float
    high: float
    damping: float = 0.0

    @classmethod
    def of(cls, dt: float, samples: int, padding: float, band: tuple[float, float], damping: float = 0.0) -> "Sampling":
        return cls(dt, samples, scipy.fft.next_fast_len(int(np.ceil(samples * padding)), real=True), *band, damping)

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
        return np.sqrt(self.damping / self.padded + 2j * np.pi * self.frequencies * self.dt) * self.passband

    @property
    def parseval(self) -> np.ndarray:
        """Weights that turn a sum over these frequencies into the sum over time."""
        index = np.arange(len(self.frequencies))
        return np.where((index == 0) | (2 * index == self.padded), 1, 2) / self.padded

    def decay(self, lags: np.ndarray) -> np.ndarray:
        return np.exp(-self.damping / self.padded * lags)

    def spectrum_of(self, lags: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """Of a filter that is to act on damped traces."""
        return np.asarray(self.exponentials(lags) @ (taps * self.decay(lags)))

    def exponentials(self, lags: np.ndarray) -> np.ndarray:
        """The matrix that takes filter taps at `lags` (samples) to these frequencies, with no damping."""
        if lags.dtype.kind == "f":
            return np.exp(-2j * np.pi * self.dt * np.outer(self.frequencies, lags))
        return _exponentials(self.padded, len(self.frequencies), tuple(lags.tolist()))


class Spectra:
    """Transforms of cubes `[time, *shape]`. Whatever is left out of a call is one, or no mute."""

    def __init__(self, backend: Backend, sampling: Sampling, shape: tuple[int, ...]) -> None:
        self.backend, self.sampling, self.shape = backend, sampling, shape
        self._plan = backend.fourier(sampling.padded, int(np.prod(shape)))
        self._unit_scale = backend.upload(sampling.passband + 0j)
        self._no_mute = backend.zeros(shape, np.int32)
        self._gains = self._decay_and_growth()

    def _decay_and_growth(self) -> list[Array]:
        decay = self.sampling.decay(np.arange(self.sampling.samples))
        return [self.backend.constant(gain) for gain in (decay, 1 / decay)]

    def _damped_by(self, damping: float) -> "Spectra":
        other = copy(self)  # which shares the plan, and its work space
        other.sampling = replace(self.sampling, damping=damping)
        other._gains = other._decay_and_growth()
        return other

    def adjoint(self) -> "Spectra":
        """Its `forward` is the adjoint of this one's `inverse`, and the reverse, but for factors that cancel."""
        return self._damped_by(-self.sampling.damping)

    def undamped(self) -> "Spectra":
        """In which sums over frequency count all times alike."""
        return self._damped_by(0.0)

    def new_spectrum(self) -> Array:
        return self.backend.zeros((len(self._unit_scale), *self.shape), self.backend.complex)

    def new_cube(self) -> Array:
        return self.backend.zeros((self.sampling.samples, *self.shape))

    def forward(self, cube: Array, out: Array | None = None, scale: Array | None = None) -> Array:
        out = self.new_spectrum() if out is None else out
        self._plan.forward(cube, out, self._unit_scale if scale is None else scale, self._gains[0])
        return out

    def inverse(
        self, spectrum: Array, out: Array | None = None, scale: Array | None = None, first: Array | None = None
    ) -> Array:
        out, scale = self.new_cube() if out is None else out, self._unit_scale if scale is None else scale
        self._plan.inverse(spectrum, out, scale, self._gains[1], self._no_mute if first is None else first)
        return out
