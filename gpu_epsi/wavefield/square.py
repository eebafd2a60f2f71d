"""A wavefield on one set of stations for shots and receivers, which is what EPSI's and SRME's iterations work on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.products import Product
from gpu_epsi.operators.volumes import traces_at
from gpu_epsi.wavefield.measures import evenly


@dataclass(frozen=True, eq=False)
class Square:
    """`cube[time, shot, receiver]`, filled, as a line source would give it. A flat earth has one column.

    The other arrays are `[shot, receiver]`.
    """

    backend: Backend
    cube: Array
    dt: float  # s
    step: float  # m between stations
    offsets: np.ndarray  # shot minus receiver, in stations
    midpoints: np.ndarray  # m along the line
    known: np.ndarray  # recorded, directly or by reciprocity
    taper: np.ndarray  # weights for the sum over the surface, which would diffract at an abrupt end
    floor: np.ndarray  # the time of the sea floor's reflection, s
    product: Product
    point_source: bool  # then the gain has made it only roughly a line source's

    @cached_property
    def reach(self) -> int:
        return int(np.abs(self.offsets[self.known]).max())

    @cached_property
    def spread(self) -> np.ndarray:
        """Beyond the far offset there is nothing to fit or to reconstruct."""
        return np.abs(self.offsets) <= self.reach

    @cached_property
    def gap(self) -> np.ndarray:
        """The traces nearer than the nearest recorded offset."""
        return np.abs(self.offsets) < np.abs(self.offsets[self.known]).min()

    def holding(self, cube: Array) -> "Square":
        return replace(self, cube=cube)

    def traces(self, cells: np.ndarray) -> Array:
        """`[trace, time]` of the flattened cells."""
        return traces_at(self.backend, self.cube, cells)

    def sample(self, wanted: int) -> Array:
        """Up to `wanted` known traces, drawn the same way every time."""
        cells = np.flatnonzero(self.known)
        return self.traces(cells[np.sort(np.random.default_rng(0).permutation(len(cells))[:wanted])])

    def best_columns(self, wanted: int) -> np.ndarray:
        """Evenly spaced among the gathers with most traces; the ends of a streamer line hold mostly fill."""
        fold = self.known.sum(axis=0)
        candidates = np.flatnonzero(fold >= 0.6 * fold.max())
        return candidates[evenly(len(candidates), wanted)]

    def every(self, factor: int) -> tuple[slice, slice]:
        """The index of a grid that is coarser by this factor, and holds zero offset and the fullest gather."""
        column = int(self.known.sum(axis=0).argmax())
        row = int(np.abs(self.offsets[:, column]).argmin())
        return slice(row % factor, None, factor), slice(column % factor, None, factor)
