"""The multidimensional convolution of EPSI: at each frequency, D = (q I - D) G."""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.products import Product
from gpu_epsi.operators.spectra import Spectra


class Downgoing:
    """The field that leaves the surface, q I - D, resident as `[frequency, shot, station]`.

    The wavelet is kept on the diagonal, so applying it costs nothing beyond the product with the data.
    """

    def __init__(self, product: Product, upgoing: Array, taper: Array) -> None:
        """Takes over the array `upgoing`. `taper[shot, station]` weights the sum over the surface."""
        self.product, self.field, self._reflection = product, upgoing, -taper
        self.reload()

    def reload(self) -> None:
        """Accept a new upgoing spectrum that was written into `field`. The wavelet becomes zero."""
        self.field *= self._reflection
        self._reflected = self.product.zero_offset(self.field).copy()

    def keep_only(self, mask: Array) -> None:
        """Drop the data outside `mask`, which must exclude zero offset. The wavelet becomes zero."""
        self.field *= mask
        self._reflected[...] = 0

    def set_wavelet(self, spectrum: Array) -> None:
        self.product.zero_offset(self.field)[...] = self._reflected + spectrum[:, None]


class Convolution:
    """Impulse response `g[time, station, receiver]` to data `[time, shot, receiver]`, on all or some receivers.

    forward = cut(irfft((q I - D) sqrt(i omega) rfft(pad(g)))). The adjoint's result is zero before `model_first` and
    the forward's before `data_first`, which keeps a solver inside the mute and the spread.
    """

    def __init__(self, spectra: Spectra, downgoing: Downgoing, model_first: np.ndarray, data_first: np.ndarray) -> None:
        backend, obliquity = spectra.backend, spectra.sampling.obliquity
        self.backend, self.spectra, self.downgoing = backend, spectra, downgoing
        self.adjoint_spectra = spectra.adjoint()
        self.model_first = backend.constant(model_first, np.int32)
        self.data_first = backend.constant(data_first, np.int32)
        self.obliquity = backend.upload(obliquity)
        self._conjugate_obliquity = backend.upload(obliquity.conj())
        self.model_spectrum = spectra.new_spectrum()
        self.data_spectrum = spectra.new_spectrum()

    def transform_model(self, model: Array) -> Array:
        return self.spectra.forward(model, self.model_spectrum, self.obliquity)

    def multiply(self) -> None:
        self.downgoing.product.multiply(self.downgoing.field, self.model_spectrum, self.data_spectrum)

    def multiply_adjoint(self) -> None:
        self.downgoing.product.multiply(self.downgoing.field, self.data_spectrum, self.model_spectrum, "a")

    def forward(self, model: Array, out: Array) -> None:
        self.transform_model(model)
        self.multiply()
        self.spectra.inverse(self.data_spectrum, out, first=self.data_first)

    def adjoint(self, data: Array, out: Array) -> None:
        self.adjoint_spectra.forward(data, self.data_spectrum)
        self.multiply_adjoint()
        self.restore_model(out)

    def restore_model(self, out: Array) -> None:
        """The adjoint of `transform_model`, muted."""
        self.adjoint_spectra.inverse(self.model_spectrum, out, self._conjugate_obliquity, first=self.model_first)


class WaveletConvolution:
    """The wavelet's taps at `lags`, on the host, to the primaries q * g `[time, shot, receiver]` of one response."""

    def __init__(self, spectra: Spectra, response: Array, lags: np.ndarray, data_first: np.ndarray) -> None:
        backend = spectra.backend
        self._spectra, self._lags, self._first = spectra, lags, backend.constant(data_first, np.int32)
        self._response = spectra.forward(response, scale=backend.upload(spectra.sampling.obliquity))

    def forward(self, wavelet: np.ndarray) -> Array:
        source = self._spectra.backend.upload(self._spectra.sampling.spectrum_of(self._lags, wavelet))
        return self._spectra.inverse(self._response, scale=source, first=self._first)

    def adjoint(self, data: Array) -> np.ndarray:
        backend, sampling = self._spectra.backend, self._spectra.sampling
        spectrum = self._spectra.adjoint().forward(after(backend, data, self._first))
        cross = backend.correlate(self._response, spectrum, backend.zeros(data.shape[1:]) + 1) * sampling.parseval
        return np.asarray((cross @ sampling.exponentials(self._lags).conj()).real * sampling.decay(self._lags))


def after(backend: Backend, cube: Array, first: Array) -> Array:
    """A copy that is zero before the samples `first[shot, receiver]`."""
    return cube * (backend.xp.arange(len(cube))[:, None, None] >= first)
