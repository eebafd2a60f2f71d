"""The source's wavelet."""

from typing import NamedTuple

import numpy as np

WATER_LEVEL = 0.01  # of the peak amplitude: dividing by less would raise any noise by over 40 dB


def reciprocal(source: np.ndarray) -> np.ndarray:
    """One over a spectrum, held back where that is below the water level."""
    return source.conj() / (np.abs(source) ** 2 + (WATER_LEVEL * np.abs(source).max()) ** 2 + 1e-300)


class Wavelet(NamedTuple):
    """`samples[time]` at the data's interval, the first at the lag `first`.

    Its scale is that of `D = (q - D) G` for the working copy as a line source would give it, where the product is an
    integral over metres. On stations `step` metres apart, where it is a plain sum, the wavelet is `samples / step`.
    """

    samples: np.ndarray
    first: int

    @property
    def lags(self) -> np.ndarray:
        return self.first + np.arange(len(self.samples))

    def scaled(self, factor: float) -> "Wavelet":
        return self._replace(samples=self.samples * factor)

    def spectrum(self, laplace: np.ndarray, dt: float) -> np.ndarray:
        powers = np.vander(np.exp(-laplace * dt), len(self.samples), increasing=True)
        return np.exp(-laplace * dt * self.first) * (powers @ self.samples)

    def shaping(self, other: "Wavelet", laplace: np.ndarray, dt: float) -> np.ndarray:
        """The spectrum that takes this wavelet's multiples to the other's, to first order."""
        own = self.spectrum(laplace, dt)
        return 1 + (own - other.spectrum(laplace, dt)) * other.inverse(laplace, dt)

    def inverse(self, laplace: np.ndarray, dt: float) -> np.ndarray:
        return reciprocal(self.spectrum(laplace, dt))
