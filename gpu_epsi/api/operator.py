"""The multidimensional convolution as a SciPy LinearOperator, for research."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from gpu_epsi.api.arrays import real_array, refuse_time_first, result_type
from gpu_epsi.backends.selection import host_backend, select_backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.operators.convolution import Convolution, Downgoing
from gpu_epsi.operators.products import MatrixProduct
from gpu_epsi.operators.spectra import Sampling, Spectra
from gpu_epsi.operators.volumes import time_first, time_last
from gpu_epsi.settings import Settings, require_positive
from gpu_epsi.survey.headers import trace_levels

Apply = Callable[[np.ndarray], np.ndarray]


class _SharedOperator(LinearOperator):
    """SciPy's operator with what PyLops solvers also look for, on it, its adjoint and its products."""

    explicit, clinear = False, True

    def __init__(self, shape: tuple[int, int], forward: Apply, backward: Apply, dtype: Any) -> None:
        super().__init__(dtype, shape)
        self._forward, self._backward = forward, backward
        self.dimsd, self.dims = shape[:1], shape[1:]

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self._forward(vector)

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self._backward(vector)

    def _adjoint(self) -> "_SharedOperator":
        return _SharedOperator(self.shape[::-1], self._backward, self._forward, self.dtype)

    def dot(self, other: Any) -> Any:
        if not hasattr(other, "rmatvec"):
            return super().dot(other)
        product = super().dot(aslinearoperator(other))
        return _SharedOperator(product.shape, product.matvec, product.rmatvec, product.dtype)

    def _in_pylops(self) -> Any:
        return importlib.import_module("pylops").aslinearoperator(self)

    def eigs(self, *arguments: Any, **options: Any) -> Any:
        return self._in_pylops().eigs(*arguments, **options)

    def apply_columns(self, columns: Any) -> Any:
        return self._in_pylops().apply_columns(columns)


def linear_operator(
    data: Any, dt: float, wavelet: Any = None, wavelet_start: float = 0.0, *, device: str = "auto"
) -> LinearOperator:
    """EPSI's operator, for SciPy's and PyLops' solvers: (q I - D) sqrt(i omega dt) G at each frequency.

    Nothing is muted, tapered or wrapped round.

    Parameters
    ----------
    data : array [shot, receiver, time]
        D, in any unit, with as many shots as receivers. Double precision gives such an operator, on the CPU.
    dt : float
        The sample interval, s.
    wavelet : array [time], optional
        q, at `dt` and in the data's unit. Without it the operator gives the multiples alone.
    wavelet_start : float
        The time of the wavelet's first sample, s.
    device : str
        "auto", "cpu", "cuda" or "cuda:N". Vectors are NumPy arrays on any of them.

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
    backend = host_backend(double=True) if result_type(cube) is np.float64 else select_backend(device)[0]
    sampling = Sampling.of(dt, cube.shape[2], 2, (0, np.inf))
    shape = cube.shape

    def to_device(array: np.ndarray) -> Any:
        return time_first(backend, backend.upload(array.astype(backend.real).reshape(shape)))

    with backend.active():
        spectra = Spectra(backend, sampling, shape[:2])
        no_mute = np.zeros(shape[:2], int)
        downgoing = Downgoing(
            MatrixProduct(backend), spectra.forward(to_device(cube)), backend.upload(np.ones(shape[:2]))
        )
        if wavelet is not None:
            lags = wavelet_start / dt + np.arange(len(settings.wavelet))
            downgoing.set_wavelet(backend.upload(sampling.exponentials(lags) @ settings.wavelet))
        convolution = Convolution(spectra, downgoing, no_mute, no_mute)
        out = spectra.new_cube()

    def applied(direction: Any) -> Apply:
        def apply(vector: np.ndarray) -> np.ndarray:
            with backend.active():
                direction(to_device(np.asarray(vector)), out)
                return backend.download(time_last(backend, out)).ravel()

        return apply

    forward, backward = applied(convolution.forward), applied(convolution.adjoint)
    return _SharedOperator((cube.size, cube.size), forward, backward, backend.real)
