"""A filled line on the device, and the operator on some or all of its receiver gathers."""

from functools import cached_property

import numpy as np

from gpu_epsi.backends.cpu.traces import time_first, time_last
from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.methods.analysis import Analysis
from gpu_epsi.methods.line import Line
from gpu_epsi.operators.convolution import Convolution, Downgoing
from gpu_epsi.operators.products import FlatProduct, MatrixProduct, Product
from gpu_epsi.operators.spectra import Spectra


class Problem:
    """`line` is what the operator holds. `observed` is what is fitted: the same, unless the line was denoised."""

    def __init__(self, backend: Backend, line: Line, analysis: Analysis, observed: np.ndarray | None = None) -> None:
        self.backend, self.line, self.analysis = backend, line, analysis
        self.observed = line.data if observed is None else observed
        self.product: Product = FlatProduct(backend) if line.flat else MatrixProduct(backend)
        self.spectra = Spectra(backend, analysis.sampling, line.known.shape)
        # A multiple has crossed the water at least twice as often as the earliest primary.
        self.multiple_onsets = np.maximum(
            analysis.first, 2 * line.section(analysis.first, 0).min() - analysis.lags[-1] // 2
        )
        self.first, self.first_multiple = (
            backend.upload(first, np.int32) for first in (analysis.first, self.multiple_onsets)
        )

    def to_device(self, traces: np.ndarray) -> Array:
        return self.backend.upload(time_first(traces))

    def to_host(self, cube: Array) -> np.ndarray:
        return time_last(self.backend.download(cube))

    @cached_property
    def cube(self) -> Array:
        return self.to_device(self.line.data)

    @cached_property
    def downgoing(self) -> Downgoing:
        return Downgoing(self.product, self.spectra.forward(self.cube), self.backend.upload(self.line.taper))

    def accept_fill(self, changed: np.ndarray, *copies: Array) -> None:
        """Take over new values of the line's traces that the mask `changed` marks."""
        self.observed[changed] = traces = self.line.data[changed]
        shots, receivers = (self.backend.upload(index, np.int64) for index in np.nonzero(changed))
        for cube in (self.cube, *copies):
            cube[:, shots, receivers] = self.to_device(traces)
        self.spectra.forward(self.cube, self.downgoing.field)
        self.downgoing.reload()

    def release(self) -> Array:
        """Give up the device arrays, which come back when next used. Returns the spectrum, if any, as work space."""
        vars(self).pop("cube", None)
        downgoing = vars(self).pop("downgoing", None)
        return downgoing.field if downgoing else None

    @cached_property
    def noise_amplitude(self) -> float:
        return self.analysis.noise * float(self.observed[self.line.sample(600)].std())

    def convolution(self, receivers: np.ndarray | slice = slice(None)) -> Convolution:
        first = self.analysis.first[:, receivers]
        spectra = (
            self.spectra if isinstance(receivers, slice) else Spectra(self.backend, self.spectra.sampling, first.shape)
        )
        return Convolution(
            spectra, self.downgoing, first, np.where(self.line.spread[:, receivers], 0, spectra.sampling.samples)
        )

    def gathers(self, receivers: np.ndarray | slice = slice(None)) -> Array:
        """The data to fit."""
        if isinstance(receivers, slice) and self.observed is self.line.data:
            return self.cube
        return self.to_device(self.observed[:, receivers])
