"""A long streamer line on the grid of stations, with only the band of offsets that it recorded."""

from functools import cached_property

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.wavefield.line import Profile, Stations

PILOT_STATIONS = 176  # a longer line is held as a band, and this much of it finds the wavelet


class BandedProfile(Stations):
    """`data[offset, station, time]`, between a station and the one that many steps before it, in either direction."""

    @cached_property
    def offsets(self) -> np.ndarray:
        """Cells that would lie before the first station are beyond any reach."""
        offset, station = np.indices(self.known.shape)
        return np.where(station >= offset, offset, len(self.known))

    @property
    def neighbours(self) -> np.ndarray:
        return np.ones((1, 5))

    def section(self, array: Array, offset: int) -> Array:
        return array[abs(offset), abs(offset) :]

    def mirrored(self, array: Array) -> Array:
        return array

    def as_gathers(self, array: Array) -> Array:
        return array.swapaxes(0, 1)

    def at_both_ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[None], values[(np.arange(len(values)) - self.offsets).clip(0)]

    def square(self, stations: slice, reach: int, samples: int) -> Profile:
        """A copy of some stations, at the offsets up to `reach`."""
        backend, station = self.backend, np.arange(self.known.shape[1])[stations]
        apart, later = np.abs(station[:, None] - station), np.maximum(station[:, None], station)
        inside = apart <= min(reach, len(self.known) - 1)
        cells = (apart * inside, later)
        data = self.data[..., :samples][tuple(map(backend.index, cells))]
        data *= backend.upload(inside[..., None])
        return Profile(backend.xp.ascontiguousarray(data), self.known[cells] & inside, self.dt, self.dx, backend)

    def pilot_part(self, span: float, end: float) -> Profile:
        fullest = np.convolve(self.known.sum(axis=0), np.hanning(PILOT_STATIONS), "same")
        centre = int(np.median(np.flatnonzero(fullest >= 0.95 * fullest.max())))
        last = min(max(centre + PILOT_STATIONS // 2, PILOT_STATIONS), self.known.shape[1])
        reach = int(self.offsets[self.known].min()) + min(round(span / self.dx), PILOT_STATIONS // 2)
        return self.square(slice(max(last - PILOT_STATIONS, 0), last), reach, round(end / self.dt))
