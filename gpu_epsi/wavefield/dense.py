"""Gathers as predictions take them: de-aliased, and filled down to zero offset."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.kriging import kriging, resample
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water

ALIGNED = 0.05  # m


class Side(NamedTuple):
    channels: slice  # of the recorded gathers
    dense: Gathers  # at positive offsets, from half a step


class DenseGathers(NamedTuple):
    """Each gather alone, as over a flat earth."""

    recorded: Gathers  # models are made at its shots and offsets
    sides: list[Side]
    water: Water
    band: Band


class Sections(NamedTuple):
    """A line as common-offset sections: the band of the matrix that sums over the surface need."""

    traces: Array  # [offset, station, time]: between a station and the one that many steps before it
    stations: np.ndarray  # m along the line, evenly spaced
    gap: int  # offsets at which nothing was recorded

    @property
    def step(self) -> float:
        return float(self.stations[1] - self.stations[0])


class StationOffsets:
    """Where gathers lie on a grid of stations, and the way back from it."""

    def __init__(self, like: Gathers, stations: np.ndarray, velocity: float) -> None:
        self._like, self._step, self._velocity = like, stations[1] - stations[0], velocity
        self.shots = np.round((like.positions - stations[0]) / self._step).astype(int)
        self.steps = np.round(like.offsets / self._step).astype(int)
        self._aligned = np.abs(self.steps * self._step - like.offsets).max() < ALIGNED
        if not self._aligned:
            self.steps = np.arange(self.steps.min() - 2, self.steps.max() + 3)

    def recorded(self, volume: Array) -> Array:
        """From `[shot, step, time]` to the gathers' own offsets."""
        if self._aligned:
            return volume
        like, offsets = self._like, self.steps * self._step
        known, wanted = (np.abs(x) / (self._velocity * like.dt) for x in (offsets, like.offsets))
        return resample(like.backend, volume, like.backend.upload(kriging(offsets, like.offsets)), (known, wanted))


class DenseLine(NamedTuple):
    """A line's sections as a line source would give them, by frequency: `[frequency, cell]`, as in `BandedLayout`."""

    recorded: Gathers  # models are made at its shots and offsets
    stations: np.ndarray
    fourier: DampedFourier
    gain: Array  # [time], which was applied
    data: Array
    floor_reflection: Array  # at the nearer offsets only
    water: Water
    band: Band

    def reach(self, band: Array) -> int:
        return (band.shape[1] - 1) // len(self.stations) - 1
