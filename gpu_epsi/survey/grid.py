"""Traces to the grid of stations and back."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.errors import EpsiError
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.banded import BandedProfile
from gpu_epsi.wavefield.line import WATER_VELOCITY, FlatEarth, Line, Profile, Stations

FEWEST_SAMPLES = 16
LONGEST_DELAY = 20.0  # s
Held = TypeVar("Held", bound=Stations, covariant=True)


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


class Grid(ABC, Generic[Held]):
    """The cells of one window's traces. Each trace is moved to its station by differential moveout."""

    kind: type[Held]

    def __init__(self, backend: Backend, window: Window) -> None:
        geometry, dt = window.geometry, window.dt
        self.backend, self.geometry, self._window = backend, geometry, window
        self._moveout = (geometry.distance**2 - (geometry.offset * geometry.dx) ** 2) / (WATER_VELOCITY * dt) ** 2
        self._delay = geometry.delay / dt
        self.origin = int(min(geometry.shot.min(), geometry.receiver.min()))

    @staticmethod
    def of(backend: Backend, window: Window) -> "Grid[Line]":
        return (GatherGrid if window.geometry.flat else ProfileGrid)(backend, window)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def cells(self, shot: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def along_stations(self, by_shot: np.ndarray) -> np.ndarray:
        """Values under the shots, along the zero-offset section."""
        return np.interp(np.arange(self.origin, self.geometry.stations), self.geometry.shots, by_shot)

    def line(self, scale: float) -> Held:
        """The window's trusted traces over `scale`, on the grid, with the other side filled by reciprocity."""
        backend, geometry, window = self.backend, self.geometry, self._window
        samples = grid_samples(geometry, window.samples, window.dt)
        recorded = np.zeros(self.shape, bool)
        line = self.kind(backend.zeros((*self.shape, samples)), recorded.copy(), window.dt, geometry.dx, backend)
        cells = np.ravel_multi_index(self.cells(geometry.shot, geometry.offset), self.shape)
        # Where traces share a cell, the one nearest to the station stands for it.
        order = np.argsort(np.abs(self._moveout), kind="stable")
        order = order[window.trusted[order]]
        chosen = np.sort(order[np.unique(cells[order], return_index=True)[1]])
        delayed = self._delay.any()

        def place(batch: slice) -> None:
            part = chosen[batch]
            block = window.read(backend, part) / scale
            if delayed or self._moveout[part].any():
                block = backend.warp(block, self._moveout[part], -self._delay[part], samples)
            line.rows[backend.index(cells[part])] = block

        backend.for_each(backend.batches(len(chosen), 4 * samples), place)
        recorded.ravel()[cells[chosen]] = True
        line.known[...] = recorded | line.mirrored(recorded)
        line.copy_cells(line.cells[line.known & ~recorded], line.mirrored(line.cells)[line.known & ~recorded])
        return line

    def traces(self, cube: Array, chosen: np.ndarray, offset: np.ndarray | None = None, gain: Array = None) -> Array:
        """The chosen traces of a cube on this grid, at their true offsets and times; or their shots' at `offset`."""
        cells = self.cells(self.geometry.shot[chosen], self.geometry.offset[chosen] if offset is None else offset)
        traces = cube[tuple(map(self.backend.index, cells))]
        if gain is not None:
            traces *= gain
        return self.as_recorded(traces, chosen, moved=offset is None)

    def as_recorded(self, traces: Array, chosen: np.ndarray, moved: bool = True) -> Array:
        """From true time zero to the times of the chosen traces; and if `moved`, from their stations too."""
        if moved and self._moveout.any():
            traces = self.backend.warp(traces, -self._moveout[chosen])
        if self._delay.any():
            traces = self.backend.warp(traces, 0.0, self._delay[chosen], self._window.samples)
        return traces


class ProfileGrid(Grid[Profile]):
    kind = Profile

    @property
    def shape(self) -> tuple[int, int]:
        return (self.geometry.stations - self.origin,) * 2

    def cells(self, shot: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return shot - self.origin, shot - offset - self.origin


class BandGrid(Grid[BandedProfile]):
    kind = BandedProfile

    @property
    def shape(self) -> tuple[int, int]:
        return self.geometry.reach + 1, self.geometry.stations - self.origin

    def cells(self, shot: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.abs(offset), np.maximum(shot, shot - offset) - self.origin


class GatherGrid(Grid[FlatEarth]):
    kind = FlatEarth

    @property
    def shape(self) -> tuple[int, int]:
        return self.geometry.stations, 1

    def cells(self, shot: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return offset + self.geometry.reach, np.zeros(len(offset), int)

    def along_stations(self, by_shot: np.ndarray) -> np.ndarray:
        return by_shot
