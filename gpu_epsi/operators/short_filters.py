"""Short filters, fitted by LSQR on the host from sums that the device forms at each frequency.

Lin (2015), Primary estimation with sparsity-promoting bi-convex optimization, chapter 3.
"""

import numpy as np
import scipy.fft
from scipy.linalg import circulant
from scipy.sparse.linalg import LinearOperator, lsqr

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.spectra import Sampling

DAMPING = 1e-3  # of the zero lag; without it the filter fills with energy where the data are weak
OUT_OF_BAND = 300  # times as much again, for frequencies that the solve leaves out altogether
TOLERANCE = 1e-9  # LSQR's; it leaves the taps truer than the single precision in which they are used


def _preconditioner(weights: np.ndarray, count: int) -> np.ndarray:
    """The inverse root of the circulant that is nearest to the normal matrix (Chan, 1988).

    Notches and band edges would otherwise cost LSQR several iterations for each tap.
    """
    correlation, lag = scipy.fft.ifft(weights).real, np.arange(count)
    column = ((count - lag) * correlation[lag % len(weights)] + lag * correlation[(count - lag) % len(weights)]) / count
    return np.asarray(circulant(scipy.fft.irfft(scipy.fft.rfft(column).real ** -0.5, count)))


def solve_filter(
    sampling: Sampling,
    lags: np.ndarray,
    power: np.ndarray,
    cross: np.ndarray,
    shape: np.ndarray | None = None,
    damping: float = DAMPING,
) -> np.ndarray:
    """The taps at consecutive `lags` whose spectrum f best satisfies power * f = cross, both `[frequency]`.

    With `shape`, only its scale is fitted.
    """
    if not power.any():
        return np.zeros(len(lags))
    if shape is not None:
        spectrum, weights = sampling.exponentials(lags) @ shape, sampling.parseval
        return shape * (weights @ (spectrum.conj() * cross).real) / max(weights @ (power * abs(spectrum) ** 2), 1e-300)

    # At each frequency the misfit and both dampings add up to one weight on |f - target|^2.
    padded, used, energy = sampling.padded, len(power), sampling.parseval @ power
    weights = np.full(padded // 2 + 1, damping * (1 + OUT_OF_BAND))
    weights[:used] += power / energy - damping * OUT_OF_BAND * sampling.passband
    root, places = np.sqrt(weights), lags % padded
    target = np.fft.irfft(cross / energy / root[:used], padded)
    scaling = _preconditioner(np.r_[weights, weights[(padded - 1) // 2 : 0 : -1]], len(lags))

    def weighted(trace: np.ndarray) -> np.ndarray:
        return np.fft.irfft(root * np.fft.rfft(trace), padded)

    operator = LinearOperator(
        (padded, len(lags)),
        lambda scaled: weighted(np.bincount(places, scaling @ scaled, padded)),
        lambda residual: scaling @ weighted(residual)[places],
        dtype=float,
    )
    return np.asarray(scaling @ lsqr(operator, target, atol=TOLERANCE, btol=TOLERANCE, iter_lim=10 * len(lags))[0])


def fit_filter(
    backend: Backend,
    sampling: Sampling,
    lags: np.ndarray,
    spectra: tuple[Array, Array],
    weight: Array,
    shape: np.ndarray | None = None,
    damping: float = DAMPING,
) -> np.ndarray:
    """The taps f at `lags` that minimise |f * source - target| on weighted traces; `spectra` is (source, target)."""
    source, target = spectra
    power = backend.correlate(source, source, weight).real
    cross = backend.correlate(source, target, weight)
    return solve_filter(sampling, lags, power, cross, shape, damping)
