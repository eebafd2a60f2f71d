"""Traces to the grid of stations and back."""

from abc import ABC, abstractmethod

import numpy as np

from gpu_epsi.backends.loops.traces import warp
from gpu_epsi.errors import EpsiError
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.line import WATER_VELOCITY, FlatEarth, Line, Profile

FEWEST_SAMPLES = 16
LONGEST_DELAY = 20.0  # s
BLOCK_TRACES = 2048


def grid_samples(geometry: Geometry, samples: int, dt: float) -> int:
    """From true time zero, which every predicted multiple depends on, to the end of the record."""
    total = samples + int(np.ceil(geometry.delay.max() / dt - 1e-6))
    if np.abs(geometry.delay).max() > LONGEST_DELAY:
        raise EpsiError(
            f"The headers give a recording delay of {np.abs(geometry.delay).max():g} s, which cannot be right. "
            "Correct it."
        )
    if min(total, samples) < FEWEST_SAMPLES:
        raise EpsiError(f"Traces of {min(total, samples)} samples after time zero are too short to hold multiples.")
    return total


class Grid(ABC):
    """The cells of one window's traces. Each trace is moved to its station by differential moveout."""

    kind: type[Profile | FlatEarth]
    shape: tuple[int, int]

    def __init__(self, geometry: Geometry, samples: int, dt: float) -> None:
        self.geometry, self._samples, self._dt = geometry, samples, dt
        self._moveout = (geometry.distance**2 - (geometry.offset * geometry.dx) ** 2) / (WATER_VELOCITY * dt) ** 2
        self._delay = geometry.delay / dt

    @staticmethod
    def of(geometry: Geometry, samples: int, dt: float) -> "Grid":
        return (GatherGrid if geometry.flat else ProfileGrid)(geometry, samples, dt)

    @abstractmethod
    def cells(self, shot: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def along_stations(self, by_shot: np.ndarray) -> np.ndarray:
        """Values under the shots, along the zero-offset section."""

    def line(self, traces: np.ndarray, scale: float, trusted: np.ndarray | None = None) -> Line:
        """`traces / scale` on the grid, or the trusted ones, with the other side filled by reciprocity."""
        geometry = self.geometry
        samples = grid_samples(self.geometry, self._samples, self._dt)
        data = np.zeros((*self.shape, samples), np.float32)
        recorded = np.zeros(self.shape, bool)
        rows, columns = self.cells(geometry.shot, geometry.offset)
        # Where traces share a cell, the one nearest to the station stands for it.
        order = np.argsort(np.abs(self._moveout), kind="stable")
        order = order if trusted is None else order[trusted[order]]
        chosen = np.sort(order[np.unique((rows * self.shape[1] + columns)[order], return_index=True)[1]])
        for part in np.array_split(chosen, -(-len(chosen) // BLOCK_TRACES)):
            block = traces[part] / scale
            if self._moveout[part].any() or self._delay.any():
                block = warp(block, self._moveout[part], -self._delay[part], samples)
            data[rows[part], columns[part]] = block
        recorded[rows[chosen], columns[chosen]] = True
        line = self.kind(data, recorded.copy(), self._dt, geometry.dx)
        line.known[...] |= line.mirrored(recorded)
        for row, missing in enumerate(line.known & ~recorded):
            data[row, missing] = line.mirrored(data)[row, missing]
        return line

    def traces(
        self, cube: np.ndarray, chosen: np.ndarray, offset: np.ndarray | None = None, gain: np.ndarray | None = None
    ) -> np.ndarray:
        """The chosen traces of a cube on this grid, at their true offsets and times; or their shots' at `offset`."""
        traces = cube[
            self.cells(self.geometry.shot[chosen], self.geometry.offset[chosen] if offset is None else offset)
        ]
        if gain is not None:
            traces *= gain
        if offset is None and self._moveout.any():
            traces = warp(traces, -self._moveout[chosen])
        return warp(traces, 0.0, self._delay[chosen], self._samples) if self._delay.any() else traces


class ProfileGrid(Grid):
    kind = Profile

    def __init__(self, geometry: Geometry, samples: int, dt: float) -> None:
        super().__init__(geometry, samples, dt)
        self._origin = int(min(geometry.shot.min(), geometry.receiver.min()))
        self.shape = (geometry.stations - self._origin,) * 2

    def cells(self, shot: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return shot - self._origin, shot - offset - self._origin

    def along_stations(self, by_shot: np.ndarray) -> np.ndarray:
        return np.interp(self._origin + np.arange(self.shape[0]), self.geometry.shots, by_shot)


class GatherGrid(Grid):
    kind = FlatEarth

    def __init__(self, geometry: Geometry, samples: int, dt: float) -> None:
        super().__init__(geometry, samples, dt)
        self.shape = (geometry.stations, 1)

    def cells(self, shot: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return offset + self.geometry.reach, np.zeros(len(offset), int)

    def along_stations(self, by_shot: np.ndarray) -> np.ndarray:
        return by_shot
