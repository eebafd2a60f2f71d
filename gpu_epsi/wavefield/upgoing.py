"""The upgoing wavefield at the surface, filled and measured: what EPSI and SRME start from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.backends.loops.traces import time_first, time_last
from gpu_epsi.operators.convolution import Convolution, Downgoing
from gpu_epsi.operators.spectra import Sampling, Spectra
from gpu_epsi.wavefield.line import Line, Patch

ALL = slice(None)


class Source(NamedTuple):
    """A wavelet and the filter that polished its multiples: found once, they serve all along a line."""

    wavelet: np.ndarray
    lags: np.ndarray
    shaping: np.ndarray | None = None


@dataclass(frozen=True)
class SignalTraits:
    sampling: Sampling
    period: float  # dominant, in samples
    lags: np.ndarray  # of the wavelet, in samples
    shape: np.ndarray | None  # of the wavelet, where it is known
    noise: float  # rms, as a fraction of the data's
    first: np.ndarray  # [shot, receiver]: the first sample that may hold an event

    @property
    def derived(self) -> dict[str, float]:
        sampling = self.sampling
        return {"highest_frequency": sampling.high, "padding": sampling.padded / sampling.samples, "noise": self.noise}


@dataclass(frozen=True)
class Upgoing:
    """It holds no device array of the line's size: whoever asks for one owns it."""

    backend: Backend
    line: Line  # what the operator holds
    traits: SignalTraits
    noisy: np.ndarray | None = None  # what is fitted, if `line` was denoised
    patch: Patch | None = None  # traces that were found again, in both

    @property
    def observed(self) -> np.ndarray:
        """Without the patch, so right wherever traces were recorded."""
        return self.line.data if self.noisy is None else self.noisy

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.backend, self.traits.sampling, self.line.known.shape)

    @cached_property
    def multiple_onsets(self) -> np.ndarray:
        """A multiple has crossed the water at least twice as often as the earliest primary."""
        first = self.traits.first
        return np.maximum(first, 2 * self.line.section(first, 0).min() - self.traits.lags[-1] // 2)

    @cached_property
    def noise_amplitude(self) -> float:
        return self.traits.noise * float(self.observed[self.line.sample(600)].std())

    def mute(self, multiples: bool = False) -> Array:
        """The first sample of each trace that may hold an event, or a multiple."""
        return self.backend.upload(self.multiple_onsets if multiples else self.traits.first, np.int32)

    def with_patch(self, patch: Patch) -> "Upgoing":
        if self.patch is not None:
            cells = patch.cells | self.patch.cells
            traces = np.empty((int(cells.sum()), patch.traces.shape[1]), np.float32)
            for part in (self.patch, patch):
                traces[part.cells[cells]] = part.traces
            patch = Patch(cells, traces)
        return replace(self, patch=patch)

    def patched(self, array: np.ndarray, index: tuple[slice, slice | np.ndarray] = (ALL, ALL)) -> np.ndarray:
        """A part of `line.data` or `observed` with the patch in it. It is a copy only if there is one."""
        if self.patch is None:
            return array[index]
        places = np.full(self.patch.cells.shape, -1)
        places[self.patch.cells] = np.arange(len(self.patch.traces))
        part, places = array[index].copy(), places[index]
        part[places >= 0] = self.patch.traces[places[places >= 0]]
        return part

    def to_device(self, traces: np.ndarray) -> Array:
        return self.backend.upload(time_first(traces))

    def to_host(self, cube: Array) -> np.ndarray:
        return time_last(self.backend.download(cube))

    def write(self, patch: Patch, cube: Array) -> None:
        """Put a patch into a device cube that the caller owns."""
        shots, receivers = (self.backend.upload(index, np.int64) for index in np.nonzero(patch.cells))
        cube[:, shots, receivers] = self.to_device(patch.traces)

    def cube(self, observed: bool = False) -> Array:
        """`[time, shot, receiver]`: what the operator holds, or what is fitted."""
        cube = self.to_device(self.observed if observed else self.line.data)
        if self.patch is not None:
            self.write(self.patch, cube)
        return cube

    def downgoing(self, cube: Array, work: Array = None) -> Downgoing:
        """It takes over the spectrum `work`, if one is given."""
        taper = self.backend.upload(self.line.taper)
        return Downgoing(self.line.product(self.backend), self.spectra.forward(cube, work), taper)

    def convolution(self, downgoing: Downgoing, receivers: np.ndarray | slice = ALL) -> Convolution:
        first, sampling = self.traits.first[:, receivers], self.traits.sampling
        spectra = self.spectra if isinstance(receivers, slice) else Spectra(self.backend, sampling, first.shape)
        return Convolution(spectra, downgoing, first, np.where(self.line.spread[:, receivers], 0, sampling.samples))
