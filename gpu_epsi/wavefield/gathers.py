"""Shot gathers at their true offsets, on the device, and models of their multiples."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.wavefield.measures import fullest


class Band(NamedTuple):
    """What the signal occupies. Windows and filters are sized by it, so that they suit any source."""

    period: float  # dominant, s
    top: float  # Hz


@dataclass(frozen=True)
class Gathers:
    backend: Backend
    traces: Array  # [shot, channel, time], from true time zero; zero where not live
    live: np.ndarray  # [shot, channel]: recorded, and fit to be used
    offsets: np.ndarray  # [channel]: shot minus receiver, m, increasing
    positions: np.ndarray  # [shot], m along the line
    dt: float
    ends: np.ndarray | None = None  # [shot, channel, 2]: times between which a trace was neither muted nor padded

    @property
    def time(self) -> np.ndarray:
        return self.dt * np.arange(self.traces.shape[2])

    @cached_property
    def spacing(self) -> float:
        return float(np.median(np.diff(self.offsets)))

    @property
    def exists(self) -> np.ndarray:
        """`[shot, channel]`: recorded, whether or not it is trusted."""
        return self.live if self.ends is None else self.ends[..., 1] > self.ends[..., 0]

    def holding(self, traces: Array) -> "Gathers":
        return replace(self, traces=traces)

    def only(self, trusted: np.ndarray) -> "Gathers":
        if trusted[self.live].all():
            return self
        return replace(self, traces=self.traces * self.backend.upload(trusted[..., None]), live=self.live & trusted)

    def shots(self, chosen: np.ndarray) -> "Gathers":
        if np.array_equal(chosen, np.arange(len(self.live))):
            return self
        traces = self.traces[self.backend.index(chosen)]
        ends = None if self.ends is None else self.ends[chosen]
        return replace(self, traces=traces, live=self.live[chosen], positions=self.positions[chosen], ends=ends)

    def near(self, reach: float, end: float) -> "Gathers":
        """The offsets up to `reach` metres, and the first `end` seconds."""
        channels = slice(*np.searchsorted(self.offsets, [-reach - 1e-6, reach + 1e-6]).tolist())
        traces = self.backend.xp.ascontiguousarray(self.traces[:, channels, : int(end / self.dt) + 1])
        ends = None if self.ends is None else self.ends[:, channels]
        return replace(self, traces=traces, live=self.live[:, channels], offsets=self.offsets[channels], ends=ends)

    def part_of(self, volume: Array, whole: "Gathers") -> Array:
        """The samples of a volume like `whole` that these gathers, which `near` cut from it, cover."""
        first = int(np.searchsorted(whole.offsets, self.offsets[0]))
        return self.backend.xp.ascontiguousarray(volume[:, first : first + len(self.offsets), : len(self.time)])

    def fullest(self, wanted: int) -> np.ndarray:
        return fullest(self.live.sum(axis=1), wanted)

    def likeness(self, weight: Array = 1) -> float:
        """The correlation of the first gather with the last, with a gain."""
        backend, weighted = self.backend, self.traces * weight
        both = backend.upload((self.live[0] & self.live[-1])[:, None]) * backend.constant(self.time)
        first, last = weighted[0] * both, weighted[-1] * both
        return backend.dot(first, last) / ((backend.dot(first, first) * backend.dot(last, last)) ** 0.5 + 1e-30)


class Model(NamedTuple):
    """A part of the multiples, right up to a short filter."""

    name: str
    traces: Array  # like the gathers'
    lags: np.ndarray  # of that filter's taps, in samples


def tap_lags(first: int, last: int, band: Band, dt: float) -> np.ndarray:
    """Taps as far apart as the band allows: closer ones would add unknowns and no freedom."""
    return np.arange(first, last + 1) * max(1, int(0.42 / (band.top * dt)))
