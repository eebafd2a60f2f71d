"""Traces to the grid of stations and back."""

import numpy as np

from gpu_epsi.backends.cpu.traces import warp
from gpu_epsi.errors import EpsiError
from gpu_epsi.methods.line import WATER_VELOCITY, Line
from gpu_epsi.survey.geometry import Geometry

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


class Grid:
    """The cells of one piece's traces. Each trace is moved to its station by differential moveout."""

    def __init__(self, geometry: Geometry, samples: int, dt: float) -> None:
        self.geometry, self._samples, self._dt = geometry, samples, dt
        self.origin = 0 if geometry.flat else int(min(geometry.shot.min(), geometry.receiver.min()))
        count = geometry.stations - self.origin
        self.shape = (count, 1 if geometry.flat else count)
        self._moveout = (geometry.distance**2 - (geometry.offset * geometry.dx) ** 2) / (WATER_VELOCITY * dt) ** 2
        self._delay = geometry.delay / dt

    def cells(self, shot: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.geometry.flat:
            return offset + self.geometry.reach, np.zeros(len(offset), int)
        return shot - self.origin, shot - offset - self.origin

    def line(self, traces: np.ndarray, scale: float) -> Line:
        """`traces / scale` on the grid, with the other side filled by reciprocity."""
        geometry = self.geometry
        samples = grid_samples(self.geometry, self._samples, self._dt)
        data = np.zeros((*self.shape, samples), np.float32)
        recorded = np.zeros(self.shape, bool)
        rows, columns = self.cells(geometry.shot, geometry.offset)
        # Where traces share a cell, the one nearest to the station stands for it.
        order = np.argsort(np.abs(self._moveout), kind="stable")
        chosen = np.sort(order[np.unique((rows * self.shape[1] + columns)[order], return_index=True)[1]])
        for part in np.array_split(chosen, -(-len(chosen) // BLOCK_TRACES)):
            block = traces[part] / scale
            if self._moveout[part].any() or self._delay.any():
                block = warp(block, self._moveout[part], -self._delay[part], samples)
            data[rows[part], columns[part]] = block
        recorded[rows, columns] = True
        line = Line(data, recorded.copy(), self._dt, geometry.dx, geometry.flat)
        line.known[...] |= line.mirrored(recorded)
        for row, missing in enumerate(line.known & ~recorded):
            data[row, missing] = line.mirrored(data)[row, missing]
        return line

    def traces(self, cube: np.ndarray, chosen: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
        """The chosen traces of a cube on this grid, at their true offsets and times; or their shots' at `offset`."""
        traces = cube[
            self.cells(self.geometry.shot[chosen], self.geometry.offset[chosen] if offset is None else offset)
        ]
        if offset is None and self._moveout.any():
            traces = warp(traces, -self._moveout[chosen])
        return warp(traces, 0.0, self._delay[chosen], self._samples) if self._delay.any() else traces
