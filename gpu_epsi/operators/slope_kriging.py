"""Traces between and beside the midpoint lines of a sail line, by kriging along the slopes that the data show."""

import numpy as np

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array, Backend

SLOPES = 61
STEEPEST = 0.9  # the sine of twice the dip by which an event may differ from the sea floor
ROUNDS = 40
LEAST_NOISE = 0.01  # of the power
USED_FREQUENCIES = 24


def _steering(frequencies: np.ndarray, across: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """`[frequency, line, slope]`."""
    angle = np.multiply.outer(frequencies.astype(np.float32), np.outer(-across, slopes).astype(np.float32))
    return np.asarray(np.cos(angle) + 1j * np.sin(angle))  # several times faster than a complex exponential


def slope_powers(
    backend: Backend, spectra: Array, frequencies: np.ndarray, across: np.ndarray, velocity: float
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest mix of slopes and noise in `spectra[frequency, line, trace]`: the slopes, s/m, and the
    power of each, then of noise.

    Frequencies are in radians a second. They share the mix, which tells an alias from the slope that made it.
    """
    slopes = STEEPEST / velocity * np.linspace(-1, 1, SLOPES) * np.abs(np.linspace(-1, 1, SLOPES))
    if len(across) == 1:
        return np.zeros(1), np.array([1.0, 0.0])
    products = backend.zeros((len(spectra), len(across), len(across)), backend.complex)
    backend.matmul(spectra, spectra, products, "b")
    observed = backend.download(products).astype(complex)
    power = np.trace(observed, axis1=1, axis2=2).real / len(across)
    shares = (np.arange(USED_FREQUENCIES) + 0.5) / USED_FREQUENCIES
    amplitude = np.sqrt(power) * (frequencies > 0)
    used = np.searchsorted(np.cumsum(amplitude), shares * amplitude.sum()).clip(0, len(power) - 1)
    observed, waves = observed[used] / (power[used, None, None] + 1e-300), _steering(frequencies[used], across, slopes)
    powers, noise, identity = np.full(SLOPES, 1 / SLOPES), 0.1, np.eye(len(across))
    for _ in range(ROUNDS):
        inverse = np.linalg.inv((waves * powers) @ waves.conj().swapaxes(1, 2) + noise * identity)
        both = inverse @ observed @ inverse
        seen, expected = ((waves.conj() * (matrix @ waves)).real.sum(axis=(0, 1)) for matrix in (both, inverse))
        powers = powers * np.maximum(seen, 0) / expected + 1e-9
        noise = max(LEAST_NOISE, noise * np.einsum("fii", both).real.sum() / np.einsum("fii", inverse).real.sum())
    return slopes, np.r_[powers, noise]


class KrigingAcross:
    """From the lines at `across` to any others. `covariance` is from `slope_powers`."""

    def __init__(
        self, backend: Backend, covariance: tuple[np.ndarray, np.ndarray], frequencies: np.ndarray, across: np.ndarray
    ) -> None:
        slopes, powers = covariance
        waves = _steering(frequencies, across, slopes)
        weighted = (waves.conj() * powers[:-1]).swapaxes(1, 2)
        self._shares = backend.upload(weighted @ np.linalg.inv(waves @ weighted + powers[-1] * np.eye(len(across))))
        self._backend, self._rates = backend, backend.upload(-1j * np.outer(frequencies, slopes)[:, None])

    def __call__(self, wanted: np.ndarray) -> Array:
        """`[frequency, wanted, line]`."""
        return elementary.exp(self._backend.xp, self._rates * self._backend.upload(wanted[:, None])) @ self._shares
