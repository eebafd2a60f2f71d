"""A line on its grid of stations, on the host."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

WATER_VELOCITY = 1500.0
EDGE_TAPER = 3  # stations; an abrupt end to the surface diffracts
FAR_TAPER = 8  # offsets; so does an abrupt end to the streamer


def evenly(count: int, wanted: int) -> np.ndarray:
    """The centres of up to `wanted` equal parts of `range(count)`."""
    wanted = min(count, wanted)
    return ((np.arange(wanted) + 0.5) * count / wanted).astype(int)


@dataclass(frozen=True)
class Line:
    """`data[shot, receiver, time]`, or for a flat earth `data[offset, 1, time]` with zero offset in the middle.

    `known` marks the traces that were recorded, directly or by reciprocity. It is symmetric.
    """

    data: np.ndarray
    known: np.ndarray
    dt: float
    dx: float
    flat: bool = False

    @cached_property
    def offsets(self) -> np.ndarray:
        """Shot minus receiver, in stations."""
        station = np.arange(len(self.data))
        return station[:, None] - (len(station) // 2 if self.flat else station)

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
    def taper(self) -> np.ndarray:
        """Weights `[shot, station]` for the sum over the surface."""
        count = len(self.data)
        weight = np.ones(self.known.shape)
        if not self.flat:
            station = np.arange(count)
            weight *= np.minimum(1, (np.minimum(station, station[::-1]) + 1) / (min(EDGE_TAPER, count // 8) + 1))
        if self.flat or self.reach < count - 1:
            weight *= np.clip((self.reach + 1 - np.abs(self.offsets)) / (min(FAR_TAPER, self.reach // 4) + 1), 0, 1)
        return weight

    def section(self, array: np.ndarray, offset: int) -> np.ndarray:
        """A view `[midpoint, ...]` of one offset of an array on this grid."""
        count = len(self.data)
        if self.flat:
            return array[count // 2 + offset]
        start = offset * count if offset >= 0 else -offset
        return array.reshape(count * count, *array.shape[2:])[start :: count + 1][: count - abs(offset)]

    def near(self, reach: int, samples: int) -> "Line":
        """A copy of a flat earth's nearest offsets and earliest samples."""
        centre = len(self.data) // 2
        rows = slice(max(centre - reach, 0), centre + reach + 1)
        return Line(self.data[rows, :, :samples].copy(), self.known[rows], self.dt, self.dx, self.flat)

    def mirrored(self, array: np.ndarray) -> np.ndarray:
        """A view with shots and receivers exchanged."""
        return array[::-1] if self.flat else array.swapaxes(0, 1)

    def as_gathers(self, array: np.ndarray) -> np.ndarray:
        """A view `[gather, trace, ...]`, in which a flat earth is one gather."""
        return array.swapaxes(0, 1) if self.flat else array

    def moveout(self, stations: np.ndarray | float, velocity: float = WATER_VELOCITY) -> np.ndarray:
        """(offset / velocity)^2, in samples squared."""
        return np.square(np.multiply(stations, self.dx / (velocity * self.dt)))

    def best_shots(self, wanted: int) -> np.ndarray:
        """Evenly spaced among the gathers with most traces; the ends of a streamer line hold mostly fill."""
        fold = self.known.sum(axis=0)
        candidates = np.flatnonzero(fold >= 0.6 * fold.max())
        return candidates[evenly(len(candidates), wanted)]

    def sample(self, wanted: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices of up to `wanted` known traces, drawn the same way every time."""
        shots, receivers = np.nonzero(self.known)
        chosen = np.sort(np.random.default_rng(0).permutation(len(shots))[:wanted])
        return shots[chosen], receivers[chosen]
