"""The multidimensional convolution of EPSI: at each frequency, D = (q I - D) G."""

import numpy as np

from gpu_epsi.backends.interface import Array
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
        self.spectra.forward(data, self.data_spectrum)
        self.multiply_adjoint()
        self.restore_model(out)

    def restore_model(self, out: Array) -> None:
        """The adjoint of `transform_model`, muted."""
        self.spectra.inverse(self.model_spectrum, out, self._conjugate_obliquity, first=self.model_first)
