"""The upgoing wavefield at the surface, filled and measured: what EPSI and SRME start from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.convolution import Convolution, Downgoing
from gpu_epsi.operators.spectra import Sampling, Spectra
from gpu_epsi.operators.volumes import time_first, time_last
from gpu_epsi.wavefield.line import Line, Patch, Stations

ALL = slice(None)
Held = TypeVar("Held", bound=Stations)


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
class Upgoing(Generic[Held]):
    """Its arrays are traces, with time last. Whoever asks for a cube or a spectrum of them owns that."""

    line: Held  # what the operator holds
    traits: SignalTraits
    noisy: Array = None  # what is fitted, if `line` was denoised
    patch: Patch | None = None  # traces that were found again, in both

    @property
    def backend(self) -> Backend:
        return self.line.backend

    @property
    def observed(self) -> Array:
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
        traces = self.line.holding(self.observed).sample(600)
        return self.traits.noise * float((traces * traces).mean()) ** 0.5

    def mute(self, multiples: bool = False) -> Array:
        """The first sample of each trace that may hold an event, or a multiple."""
        return self.backend.upload(self.multiple_onsets if multiples else self.traits.first, np.int32)

    def with_patch(self, patch: Patch) -> "Upgoing[Held]":
        if self.patch is not None:
            cells = patch.cells | self.patch.cells
            traces = self.backend.zeros((int(cells.sum()), patch.traces.shape[1]))
            for part in (self.patch, patch):
                traces[self.backend.index(np.flatnonzero(part.cells[cells]))] = part.traces
            patch = Patch(cells, traces)
        return replace(self, patch=patch)

    def patched(self, array: Array, index: tuple[slice, slice | np.ndarray] = (ALL, ALL)) -> Array:
        """A part of `line.data` or `observed` with the patch in it. It is a copy only if there is one."""
        backend = self.backend
        part = array[index[0], index[1] if isinstance(index[1], slice) else backend.index(index[1])]
        if self.patch is None:
            return part
        places = np.full(self.patch.cells.shape, -1)
        places[self.patch.cells] = np.arange(len(self.patch.traces))
        part, places = part.copy(), places[index]
        part[tuple(map(backend.index, np.nonzero(places >= 0)))] = self.patch.traces[backend.index(places[places >= 0])]
        return part

    def as_cube(self, traces: Array) -> Array:
        return time_first(self.backend, traces)

    def as_traces(self, cube: Array) -> Array:
        return time_last(self.backend, cube)

    def write(self, patch: Patch, cube: Array) -> None:
        """Put a patch into a device cube that the caller owns."""
        shots, receivers = (self.backend.index(index) for index in np.nonzero(patch.cells))
        cube[:, shots, receivers] = self.as_cube(patch.traces)

    def cube(self, observed: bool = False) -> Array:
        """`[time, shot, receiver]`: what the operator holds, or what is fitted."""
        cube = self.as_cube(self.observed if observed else self.line.data)
        if self.patch is not None:
            self.write(self.patch, cube)
        return cube

    def downgoing(self: "Upgoing[Line]", cube: Array, work: Array = None) -> Downgoing:
        """It takes over the spectrum `work`, if one is given."""
        taper = self.backend.constant(self.line.taper)
        return Downgoing(self.line.product(), self.spectra.forward(cube, work), taper)

    def convolution(self, downgoing: Downgoing, receivers: np.ndarray | slice = ALL) -> Convolution:
        first, sampling = self.traits.first[:, receivers], self.traits.sampling
        spectra = self.spectra if isinstance(receivers, slice) else Spectra(self.backend, sampling, first.shape)
        return Convolution(spectra, downgoing, first, np.where(self.line.spread[:, receivers], 0, sampling.samples))
