"""Gathers over a flat earth as plane waves, in which every sum over the surface is a plain product."""

from functools import lru_cache

import numpy as np
import scipy.fft
from scipy.special import j0

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import mix

PADDING = 1.3
FADE = 0.15  # of the band
DAMPING = 3.0  # e-folds over the padded record, which is what wraps round in time loses
GUIDED_DAMPING = 6.0  # for a whole response: its guided waves come back from the edge, far stronger than a reflection


class DampedFourier:
    """Traces to their spectra at the Laplace variables `laplace`, up to `top` hertz, and back."""

    def __init__(
        self,
        backend: Backend,
        samples: int,
        dt: float,
        top: float,
        padding: float | None = None,
        damping: float = DAMPING,
    ) -> None:
        self.backend, self._samples, self.dt = backend, samples, dt
        self.padded = scipy.fft.next_fast_len(int((padding or PADDING) * samples), real=True)
        frequencies = np.fft.rfftfreq(self.padded, dt)
        self.laplace = damping / (self.padded * dt) + 2j * np.pi * frequencies[frequencies <= top * (1 + 1e-9)]
        self._decay = backend.constant(np.exp(-damping / self.padded * np.arange(samples)))
        # An abrupt end to the band would ring through the whole record, and drown its weak end.
        self.fade = np.sin(np.pi / 2 * np.clip((1 - frequencies[: len(self.laplace)] / top) / FADE, 0, 1)) ** 2
        self._fade = backend.constant(self.fade)

    def forward(self, traces: Array, gain: Array | None = None) -> Array:
        """From `[..., time]`, times `gain[time]`, to `[..., frequency]`."""
        decay = self._decay if gain is None else self._decay * gain
        return self.backend.rfft(traces * decay, self.padded)[..., : len(self.laplace)]

    def inverse(self, spectra: Array, gain: Array | None = None, faded: bool = True) -> Array:
        """The reverse, which takes the `gain` out again."""
        decay = self._decay if gain is None else self._decay * gain
        return self.backend.irfft(spectra * self._fade if faded else spectra, self.padded)[..., : self._samples] / decay


@lru_cache(maxsize=32)
def _kernel(rows: bytes, columns: bytes, step: float, point_source: bool, real: type) -> np.ndarray:
    phase = np.outer(np.frombuffer(rows), np.frombuffer(columns))
    kernel = j0(phase) * np.frombuffer(columns) if point_source else np.cos(phase) * np.sqrt(2 / np.pi)
    return np.asarray(kernel * step, real)


class PlaneWaves:
    """From offset to wavenumber and back: the Hankel transform for a point source, the cosine for a line source."""

    def __init__(self, backend: Backend, period: float, highest: float, point_source: bool) -> None:
        """The earth seems to repeat after `period` metres. `highest` is the last wavenumber, in radians a metre."""
        self._backend, self._point_source = backend, point_source
        self._step = 2 * np.pi / period
        self.wavenumbers = self._step * (0.5 + np.arange(int(highest / self._step) + 1))

    def _kernel(self, rows: np.ndarray, columns: np.ndarray, step: float) -> Array:
        keys = (np.asarray(values, float).tobytes() for values in (rows, columns))
        return self._backend.constant(_kernel(*keys, step, self._point_source, self._backend.real))

    def analysis(self, grid: np.ndarray) -> Array:
        """`[wavenumber, offset]`, for offsets that start half a step from zero."""
        return self._kernel(self.wavenumbers, grid, grid[1] - grid[0])

    def synthesis(self, offsets: np.ndarray) -> Array:
        """`[offset, wavenumber]`."""
        return self._kernel(np.abs(offsets), self.wavenumbers, self._step)

    def at_offsets(self, offsets: np.ndarray, sides: dict[int, Array]) -> Array:
        """`[gather, channel, frequency]` at `offsets[gather, channel]`, from the plane waves of each sign of offset."""
        rows = offsets if np.ptp(offsets, axis=0).any() else offsets[:1]
        matrix = self._backend.xp.stack([self.synthesis(row) for row in rows])
        if len(sides) == 1:
            return self.apply(matrix, *sides.values())
        positive = self._backend.upload(rows[..., None] >= 0)
        return self.apply(matrix * positive, sides[1]) + self.apply(matrix * (1 - positive), sides[-1])

    def apply(self, matrix: Array, spectra: Array) -> Array:
        return mix(self._backend, matrix, spectra)


def vertical_rate(backend: Backend, laplace: np.ndarray, wavenumbers: np.ndarray, velocity: float) -> Array:
    """`[wavenumber, frequency]`: a layer of vertical time t multiplies a plane wave by exp(-t rate)."""
    return elementary.sqrt(
        backend.xp, backend.constant(laplace**2) + backend.constant((wavenumbers[:, None] * velocity) ** 2)
    )
