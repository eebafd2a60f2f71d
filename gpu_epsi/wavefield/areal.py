"""The sea floor and the data around a sail line. A place is along + i across its track, and a point x + iy, m."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.plane_waves import DampedFourier

LATER = (1.5, 0.3)  # a factor on the floor's time, and seconds more: where the moveout is typical of the data


class Sites(NamedTuple):
    """Where sources, receivers or bounces lie. Distances come from the points, so that the track may bend."""

    places: np.ndarray
    points: np.ndarray

    def select(self, chosen: np.ndarray | slice | tuple[np.ndarray, ...]) -> "Sites":
        return Sites(self.places[chosen], self.points[chosen])


class Subline(NamedTuple):
    """Where the gathers of one gun and one streamer were recorded."""

    offsets: np.ndarray  # [channel], as the gathers'
    live: np.ndarray  # [shot, channel]
    sources: Sites  # [shot]
    receivers: Sites  # [shot, channel], also where none was recorded

    @property
    def midpoints(self) -> np.ndarray:
        return np.asarray((self.sources.places[:, None] + self.receivers.places) / 2)

    def midpoints_at(self, distances: np.ndarray, channels: slice) -> np.ndarray:
        """`[distance, shot]`, on the side of the spread that holds `channels`."""
        order = np.argsort(np.abs(self.offsets[channels]))
        known, midpoints = np.abs(self.offsets[channels])[order], self.midpoints[:, channels][:, order]
        # Along the line all shots share one shape, and so their weights of interpolation.
        behind = np.median(midpoints.real - self.sources.places.real[:, None], axis=0)
        along = np.interp(distances, known, behind) + np.sign(behind[-1]) * (distances - known[-1]).clip(0) / 2
        across = np.stack([np.interp(distances, known, row) for row in midpoints.imag], axis=1)
        return np.asarray(self.sources.places.real + along[:, None] + 1j * across)


class Floor(NamedTuple):
    """The time of the sea floor's reflection at zero offset, on a grid of places."""

    origin: complex
    step: float
    time: np.ndarray  # [along, across], s
    velocity: float

    def cells(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        where = (places - self.origin) / self.step
        along, across = (
            np.round(v).astype(int).clip(0, n - 1) for v, n in zip((where.real, where.imag), self.time.shape)
        )
        return along, across

    @property
    def slopes(self) -> np.ndarray:
        """s/m along, plus i times that across."""
        along, across = np.gradient(self.time, self.step)
        return np.asarray(along + 1j * across)

    def at(self, places: np.ndarray) -> np.ndarray:
        cells = self.cells(places)
        rest = places - self.origin - self.step * (cells[0] + 1j * cells[1])
        along, across = (part.clip(-self.step, self.step) for part in (rest.real, rest.imag))
        slopes = self.slopes[cells]
        return np.asarray(self.time[cells] + slopes.real * along + slopes.imag * across)

    def depth(self, places: np.ndarray) -> np.ndarray:
        """Straight down, m, where the reflection comes at right angles to the floor."""
        sine = np.abs(self.slopes[self.cells(places)]) * self.velocity / 2
        return np.asarray(self.at(places) * self.velocity / 2 / np.sqrt(1 - sine.clip(0, 0.7) ** 2))

    def moveout(self, distance: Array) -> Array:
        """A delay that is typical of the data at these offsets, on the host or the device."""
        typical = LATER[0] * float(np.median(self.time)) + LATER[1]
        return (typical**2 + (distance / self.velocity) ** 2) ** 0.5 - typical


class MidpointGrid(NamedTuple):
    offsets: np.ndarray  # m, evenly from zero
    along: np.ndarray  # evenly spaced
    across: np.ndarray  # [line]: of each gun and streamer, from the first's
    drift: np.ndarray  # [offset, along]: where the first's lie across the track

    def places(self, across: float) -> np.ndarray:
        return np.asarray(self.along + 1j * (self.drift + across))


class Midpoints(NamedTuple):
    """A wavefield by offset and midpoint, from which the trace between any two places can be had."""

    backend: Backend
    spectra: Array  # [frequency, line, offset, along], advanced by the floor's time and by `Floor.moveout`
    grid: MidpointGrid
    fourier: DampedFourier
    covariance: tuple[np.ndarray, np.ndarray]  # slopes across the lines, s/m; and the power of each, then of noise
