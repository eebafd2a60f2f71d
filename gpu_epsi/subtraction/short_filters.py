"""Short filters, fitted on the host from sums that the device forms at each frequency."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, toeplitz

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.spectra import Sampling

DAMPING = 1e-3  # of the zero lag; without it the filter fills with energy where the data are weak
OUT_OF_BAND = 0.3  # the same, for frequencies that the solve leaves out altogether


def solve_filter(
    sampling: Sampling,
    lags: np.ndarray,
    power: np.ndarray,
    cross: np.ndarray,
    shape: np.ndarray | None = None,
    damping: float = DAMPING,
) -> np.ndarray:
    """The taps whose spectrum f best satisfies power * f = cross. With `shape`, only its scale is fitted."""
    if not power.any():
        return np.zeros(len(lags))
    weight = sampling.parseval / (sampling.parseval @ power)
    shifts = sampling.exponentials(lags - lags[0])
    normal = toeplitz(((weight * power) @ shifts).real)
    right = ((weight * cross) @ sampling.exponentials(lags).conj()).real
    if shape is not None:
        return shape * (shape @ right) / max(shape @ normal @ shape, 1e-300)
    outside = np.eye(len(lags)) - toeplitz(((sampling.parseval * sampling.passband) @ shifts).real)
    system = normal + damping * (np.eye(len(lags)) + OUT_OF_BAND / DAMPING * outside)
    return np.asarray(cho_solve(cho_factor(system), right))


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
