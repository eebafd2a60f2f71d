"""The short filter that best matches one wavefield to another, from their correlations."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.sparse.linalg import lsqr

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.spectra import Sampling

DAMPING = 1e-3  # of the zero lag; without it the filter fills with energy outside the data's band


def fit_filter(
    backend: Backend,
    sampling: Sampling,
    lags: np.ndarray,
    spectra: tuple[Array, Array],
    weight: Array,
    shape: np.ndarray | None = None,
    damping: float = DAMPING,
) -> np.ndarray:
    """The taps f at `lags` that minimise |f * source - target| on weighted traces; `spectra` is (source, target).

    Only two numbers a frequency leave the device. With `shape`, only its scale is fitted.
    """
    source, target = spectra
    power = sampling.parseval * backend.correlate(source, source, weight).real
    cross = sampling.parseval * backend.correlate(source, target, weight)
    if not power.any():
        return np.zeros(len(lags))
    normal = toeplitz((power @ sampling.exponentials(lags - lags[0])).real / power.sum())
    right = (cross @ sampling.exponentials(lags).conj()).real / power.sum()
    if shape is not None:
        return shape * (shape @ right) / max(shape @ normal @ shape, 1e-300)
    # LSQR squares the condition number of what it is given, so give it the Cholesky factor.
    factor = np.linalg.cholesky(normal + damping * np.eye(len(lags)))
    return lsqr(factor.T, np.linalg.solve(factor, right), atol=1e-10, btol=1e-10, iter_lim=20 * len(lags))[0]
