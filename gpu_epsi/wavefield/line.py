"""A wavefield on the grid of stations, on the device: along a 2D line, or over a flat earth."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.operators.products import FlatProduct, MatrixProduct, Product
from gpu_epsi.wavefield.measures import evenly

WATER_VELOCITY = 1500.0  # m/s, for moveouts between stations, which need only be near
EDGE_TAPER = 3  # stations; an abrupt end to the surface diffracts
FAR_TAPER = 8  # offsets; so does an abrupt end to the streamer


class Patch(NamedTuple):
    """New values for some traces of a line, so that the line need not be copied."""

    cells: np.ndarray  # a mask like `Line.known`
    traces: Array  # [trace, time], in the mask's order


@dataclass(frozen=True)
class Stations(ABC):
    """`data[row, column, time]`. `known` marks the traces that were recorded, directly or by reciprocity.

    This much is enough to fill and to measure them. A `Line` can also be multiplied.
    """

    data: Array
    known: np.ndarray
    dt: float
    dx: float
    backend: Backend = field(default_factory=host_backend)

    @property
    @abstractmethod
    def offsets(self) -> np.ndarray:
        """Shot minus receiver, in stations."""

    @property
    @abstractmethod
    def neighbours(self) -> np.ndarray:
        """The footprint of five traces that are much alike."""

    @abstractmethod
    def section(self, array: Array, offset: int) -> Array:
        """A view `[midpoint, ...]` of one offset of an array on this grid."""

    @abstractmethod
    def mirrored(self, array: Array) -> Array:
        """A view with shots and receivers exchanged."""

    @abstractmethod
    def as_gathers(self, array: Array) -> Array:
        """A view `[gather, trace, ...]`."""

    @abstractmethod
    def at_both_ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values given along the zero-offset section, under each trace's shot and under its receiver."""

    @abstractmethod
    def pilot_part(self, span: float, end: float) -> "Line":
        """Enough to find the wavelet: offsets to `span` metres beyond the gap, and `end` seconds. It may be all."""

    def shares_midpoints(self, offset: int, other: int) -> bool:
        return (offset - other) % 2 == 0

    @cached_property
    def reach(self) -> int:
        return int(np.abs(self.offsets[self.known]).max())

    @property
    def spread(self) -> np.ndarray:
        """Beyond the far offset there is nothing to fit or to reconstruct."""
        return np.abs(self.offsets) <= self.reach

    @property
    def gap(self) -> np.ndarray:
        """The traces nearer than the nearest recorded offset."""
        return np.abs(self.offsets) < np.abs(self.offsets[self.known]).min()

    @property
    def complete(self) -> bool:
        return bool(self.known[self.spread].all())

    @property
    def cells(self) -> np.ndarray:
        """Each trace's place in `rows`."""
        return np.arange(self.known.size).reshape(self.known.shape)

    @property
    def rows(self) -> Array:
        """The data as a view `[cell, time]`."""
        return self.data.reshape(-1, self.data.shape[2])

    @property
    def far_taper(self) -> np.ndarray:
        return np.clip((self.reach + 1 - np.abs(self.offsets)) / (min(FAR_TAPER, self.reach // 4) + 1), 0, 1)

    def holding(self, data: Array) -> Self:
        return replace(self, data=data)

    def moveout(self, stations: np.ndarray | float, velocity: float = WATER_VELOCITY) -> np.ndarray:
        """(offset / velocity)^2, in samples squared."""
        return np.square(np.multiply(stations, self.dx / (velocity * self.dt)))

    def best_columns(self, wanted: int) -> np.ndarray:
        """Evenly spaced among the gathers with most traces; the ends of a streamer line hold mostly fill."""
        fold = self.known.sum(axis=0)
        candidates = np.flatnonzero(fold >= 0.6 * fold.max())
        return candidates[evenly(len(candidates), wanted)]

    def sample(self, wanted: int) -> Array:
        """Up to `wanted` known traces, drawn the same way every time."""
        cells = np.flatnonzero(self.known)
        return self.rows[self.backend.index(cells[np.sort(np.random.default_rng(0).permutation(len(cells))[:wanted])])]

    def copy_cells(self, targets: np.ndarray, sources: np.ndarray) -> None:
        """For the owner of the data."""
        backend, rows = self.backend, self.rows

        def copy(part: slice) -> None:
            rows[backend.index(targets[part])] = rows[backend.index(sources[part])]

        backend.for_each(backend.batches(len(targets), 8 * rows.shape[1]), copy)


class Line(Stations):
    @property
    @abstractmethod
    def taper(self) -> np.ndarray:
        """Weights, like `known`, for the sum over the surface."""

    @abstractmethod
    def product(self) -> Product:
        """The sum over the surface."""

    @abstractmethod
    def rows_of_gathers(self, wanted: int) -> np.ndarray:
        """The rows that make up a few good gathers."""

    @abstractmethod
    def every(self, factor: int) -> tuple[slice, slice]:
        """The index of a grid that is coarser by this factor, laid on the recorded traces."""


def end_taper(count: int) -> np.ndarray:
    station = np.arange(count)
    return np.asarray(np.minimum(1, (np.minimum(station, station[::-1]) + 1) / (min(EDGE_TAPER, count // 8) + 1)))


class Profile(Line):
    """Any 2D earth: `data[shot, receiver, time]`."""

    @cached_property
    def offsets(self) -> np.ndarray:
        station = np.arange(len(self.data))
        return station[:, None] - station

    @property
    def taper(self) -> np.ndarray:
        count = len(self.data)
        return end_taper(count) * (self.far_taper if self.reach < count - 1 else np.ones(self.known.shape))

    @property
    def neighbours(self) -> np.ndarray:
        return np.eye(5)

    def product(self) -> Product:
        return MatrixProduct(self.backend)

    def section(self, array: Array, offset: int) -> Array:
        count = len(self.data)
        start = offset * count if offset >= 0 else -offset
        return array.reshape(count * count, *array.shape[2:])[start :: count + 1][: count - abs(offset)]

    def mirrored(self, array: Array) -> Array:
        return array.swapaxes(0, 1)

    def as_gathers(self, array: Array) -> Array:
        return array

    def rows_of_gathers(self, wanted: int) -> np.ndarray:
        return self.best_columns(wanted)

    def at_both_ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[:, None], values[None, :]

    def every(self, factor: int) -> tuple[slice, slice]:
        stations = slice(int(self.known.sum(axis=1).argmax()) % factor, None, factor)
        return stations, stations

    def pilot_part(self, span: float, end: float) -> Self:
        return self  # a pilot takes only a few of its gathers anyway


class FlatEarth(Line):
    """One gather stands for all: `data[offset, 1, time]`, with zero offset in the middle."""

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.arange(len(self.data))[:, None] - len(self.data) // 2

    @property
    def taper(self) -> np.ndarray:
        return self.far_taper

    @property
    def neighbours(self) -> np.ndarray:
        return np.ones((5, 1))

    def product(self) -> Product:
        return FlatProduct(self.backend)

    def section(self, array: Array, offset: int) -> Array:
        return array[len(self.data) // 2 + offset]

    def shares_midpoints(self, offset: int, other: int) -> bool:
        return True

    def mirrored(self, array: Array) -> Array:
        return array[::-1]

    def as_gathers(self, array: Array) -> Array:
        return array.swapaxes(0, 1)

    def rows_of_gathers(self, wanted: int) -> np.ndarray:
        return np.arange(len(self.data))

    def at_both_ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[:, None], values[:, None]

    def every(self, factor: int) -> tuple[slice, slice]:
        return slice(len(self.data) // 2 % factor, None, factor), slice(None)

    def pilot_part(self, span: float, end: float) -> Self:
        centre, reach = len(self.data) // 2, int(self.gap.sum()) // 2 + 1 + max(round(span / self.dx), 24)
        rows = slice(max(centre - reach, 0), centre + reach + 1)
        data = self.data[rows, :, : round(end / self.dt)].copy()
        return replace(self, data=data, known=self.known[rows])


def at_midpoints(backend: Backend, section: Array, source: int, target: int, count: int) -> Array:
    """The traces of offset `source` at the midpoints of offset `target`."""
    position = np.clip(np.arange(count) + (target - source) / 2, 0, len(section) - 1)
    if (target - source) % 2 == 0:
        return section[backend.index(position)]
    return (section[backend.index(np.floor(position))] + section[backend.index(np.ceil(position))]) / 2
