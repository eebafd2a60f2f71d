"""The multidimensional convolution as a SciPy LinearOperator, for research."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gpu_epsi.api.arrays import real_array, refuse_time_first, result_type
from gpu_epsi.api.shared_operator import convolution_operator
from gpu_epsi.backends.selection import select_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.operators.convolution import Convolution, Downgoing
from gpu_epsi.operators.products import MatrixProduct
from gpu_epsi.operators.spectra import Sampling, Spectra
from gpu_epsi.operators.volumes import time_first
from gpu_epsi.settings import Settings, require_positive
from gpu_epsi.survey.headers import trace_levels


def linear_operator(
    data: Any, dt: float, wavelet: Any = None, wavelet_start: float = 0.0, *, device: str = "auto"
) -> LinearOperator:
    """EPSI's operator, for SciPy's and PyLops' solvers: (q I - D) sqrt(i omega dt) G at each frequency.

    Nothing is muted, tapered or wrapped round.

    Parameters
    ----------
    data : array [shot, receiver, time]
        D, in any unit, with as many shots as receivers. Double precision gives such an operator.
    dt : float
        The sample interval, s.
    wavelet : array [time], optional
        q, at `dt` and in the data's unit. Without it the operator gives the multiples alone.
    wavelet_start : float
        The time of the wavelet's first sample, s.
    device : str
        "auto", "cpu", "cuda" or "cuda:N". NumPy vectors give NumPy ones on any of them, and CuPy ones stay on the card.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        From the flattened impulse response `g[shot, receiver, time]` to the flattened data that it predicts.

    Examples
    --------
    >>> data = gpu_epsi.read("line.sgy").samples.reshape(20, 20, -1)
    >>> gpu_epsi.linear_operator(data, 0.004).shape == (data.size, data.size)
    True

    References
    ----------
    van Groenestijn and Verschuur (2009), Estimating primaries by sparse inversion and application to near-offset
    data reconstruction, Geophysics.
    """
    dt = require_positive("dt", dt, "seconds")
    cube = real_array(data, "data")[0]
    settings = Settings(device=device, wavelet=wavelet, wavelet_start=wavelet_start)
    refuse_time_first(cube, "data")
    if cube.ndim != 3 or cube.shape[0] != cube.shape[1]:
        raise EpsiError(
            f"data must be [shot, receiver, time] with as many shots as receivers, not of shape {cube.shape}."
        )
    trace_levels(cube.reshape(-1, cube.shape[2]), name="data")
    backend = select_backend(device, double=result_type(cube) is np.float64)[0]
    sampling, no_mute = Sampling.of(dt, cube.shape[2], 2, (0, np.inf)), np.zeros(cube.shape[:2], int)
    with backend.active():
        spectra = Spectra(backend, sampling, cube.shape[:2])
        upgoing = spectra.forward(time_first(backend, backend.upload(cube)))
        downgoing = Downgoing(MatrixProduct(backend), upgoing, backend.upload(no_mute + 1))
        if wavelet is not None:
            lags = wavelet_start / dt + np.arange(len(settings.wavelet))
            downgoing.set_wavelet(backend.upload(sampling.spectrum_of(lags, settings.wavelet)))
        return convolution_operator(Convolution(spectra, downgoing, no_mute, no_mute))
