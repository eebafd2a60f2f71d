"""The working copy: shot gathers at their true positions, on the device, with a mask of what was recorded."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.wavefield.measures import evenly, fullest


class Mask(NamedTuple):
    """The samples that were really recorded, each `[gather, channel]`.

    Mutes, delays and padding shorten a trace's span. A dead or missing trace has none.
    """

    start: np.ndarray  # s from true time zero
    end: np.ndarray
    trusted: np.ndarray  # a noisy trace was recorded, and gets multiples, but informs nothing

    @classmethod
    def whole(cls, live: np.ndarray) -> "Mask":
        return cls(np.full(live.shape, -np.inf), np.where(live, np.inf, -np.inf), live)


class Cells(NamedTuple):
    """Where gathers lie in the working copy from which they were cut."""

    gathers: np.ndarray  # [gather]
    channels: np.ndarray  # [gather, channel]


@dataclass(frozen=True, eq=False)
class Gathers:
    """One gather for each shot and streamer. A place is metres along the line, plus i times metres across it.

    `traces[gather, channel, time]` start at true time zero, have a peak of about one, and are zero unless `live`.
    Gathers follow each other along the line, subline by subline.
    """

    backend: Backend
    traces: Array
    mask: Mask
    dt: float  # s
    offsets: np.ndarray  # [gather, channel]: shot minus receiver, m, increasing along each gather
    sources: np.ndarray  # [gather]: places
    receivers: np.ndarray  # [gather, channel]: places
    sublines: np.ndarray  # [gather]: one number for each gun and streamer, from that with the nearest offsets
    streamers: np.ndarray  # [gather]
    cells: Cells

    @classmethod
    def on_line(
        cls, backend: Backend, traces: Array, dt: float, offsets: np.ndarray, positions: np.ndarray,
        live: np.ndarray | None = None,
    ) -> "Gathers":  # fmt: skip
        """Gathers of one straight line that are neither muted nor padded. `offsets` may be the same for all."""
        shape = traces.shape[:2]
        offsets = np.broadcast_to(offsets, shape)
        mask = Mask.whole(np.ones(shape, bool) if live is None else live)
        cells = Cells(np.arange(shape[0]), np.broadcast_to(np.arange(shape[1]), shape))
        places, zeros = positions + 0j, np.zeros(shape[0], int)
        return cls(backend, traces, mask, dt, offsets, places, places[:, None] - offsets, zeros, zeros, cells)

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def samples(self) -> int:
        return self.traces.shape[2]

    @property
    def time(self) -> np.ndarray:
        return self.dt * np.arange(self.samples)

    @property
    def positions(self) -> np.ndarray:
        """Of the shots, m along the line."""
        return self.sources.real

    @property
    def midpoints(self) -> np.ndarray:
        return (self.sources[:, None] + self.receivers) / 2

    @cached_property
    def distances(self) -> np.ndarray:
        return np.abs(self.offsets)

    @cached_property
    def spacing(self) -> float:
        """Between channels, m."""
        return float(np.median(np.diff(self.offsets))) if self.offsets.shape[1] > 1 else 1.0

    @cached_property
    def exists(self) -> np.ndarray:
        """`[gather, channel]`: recorded, whether or not it is trusted."""
        return self.mask.end > self.mask.start

    @cached_property
    def live(self) -> np.ndarray:
        """`[gather, channel]`: recorded, and fit to be used."""
        return self.exists & self.mask.trusted

    @cached_property
    def nearest(self) -> float:
        """The least live offset, m."""
        return float(self.distances[self.live].min(initial=self.distances.max()))

    def holding(self, traces: Array) -> "Gathers":
        return replace(self, traces=traces)

    def without(self, multiples: Array) -> "Gathers":
        """Holding what these, which the caller gives up, leave of the live traces where they were recorded."""
        multiples *= self.between(np.where(self.live, -np.inf, np.inf), self.dt)
        self.backend.combine(1, self.backend.xp.ascontiguousarray(self.traces), -1, multiples)
        return self.holding(multiples)

    def trusting(self, trusted: np.ndarray) -> "Gathers":
        """With only these of the live traces."""
        if trusted[self.live].all():
            return self
        mask = self.mask._replace(trusted=self.mask.trusted & trusted)
        return replace(self, traces=self.traces * self.backend.upload(trusted[..., None]), mask=mask)

    def between(self, start: np.ndarray, rise: float, end: np.ndarray | float = np.inf) -> Array:
        """Like the traces: one between the times `[gather, channel]`, where recorded, with ramps of `rise`."""
        time, far = self.time, 2 * self.dt * self.samples + rise
        window = ramp(self.backend, time, np.maximum(start, self.mask.start).clip(-far, far), rise)
        end = np.minimum(end, self.mask.end).clip(-far, far)
        if end.min() < time[-1] + rise:
            window *= ramp(self.backend, -time, -end, rise)
        return window

    def select(self, chosen: np.ndarray | slice) -> "Gathers":
        """Some of the gathers. A slice shares their samples."""
        if not isinstance(chosen, slice) and len(chosen) and (np.diff(chosen) == 1).all():
            chosen = slice(int(chosen[0]), int(chosen[-1]) + 1)
        return replace(
            self,
            traces=self.traces[chosen if isinstance(chosen, slice) else self.backend.index(chosen)],
            mask=Mask(*(part[chosen] for part in self.mask)),
            offsets=self.offsets[chosen],
            sources=self.sources[chosen],
            receivers=self.receivers[chosen],
            sublines=self.sublines[chosen],
            streamers=self.streamers[chosen],
            cells=Cells(*(part[chosen] for part in self.cells)),
        )

    def channels(self, chosen: np.ndarray, end: float = np.inf) -> "Gathers":
        """The channels `chosen[gather, channel]`, up to `end` seconds."""

        def own(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, chosen, axis=1)

        samples = int(min(end / self.dt + 1e-6, self.samples - 1)) + 1
        return replace(
            self,
            traces=_taken(self.backend, self.traces, np.arange(len(self)), chosen, samples),
            mask=Mask(*map(own, self.mask)),
            offsets=own(self.offsets),
            receivers=own(self.receivers),
            cells=Cells(self.cells.gathers, own(self.cells.channels)),
        )

    def near(self, reach: float = np.inf, end: float = np.inf) -> "Gathers":
        """The channels around the offsets up to `reach` metres, equally many of each gather; up to `end` seconds."""
        inside = self.distances <= reach * (1 + 1e-6)
        width = max(int(inside.sum(axis=1).max()), 1)
        first = np.where(inside.any(axis=1), inside.argmax(axis=1), self.distances.argmin(axis=1))
        return self.channels(np.minimum(first, inside.shape[1] - width)[:, None] + np.arange(width), end)

    def at_offsets(self, offsets: np.ndarray) -> "Gathers":
        """Each gather's channels that are nearest to these offsets. One that is a group or more away is not live."""
        found = self.channels(np.abs(self.offsets[:, None] - offsets[:, None]).argmin(axis=2))
        return found.trusting(np.abs(found.offsets - offsets) < 0.9 * self.spacing)

    def part_of(self, volume: Array, whole: "Gathers") -> Array:
        """The samples of a volume like `whole` that these gathers, which were cut from it, cover."""
        rows = np.searchsorted(whole.cells.gathers, self.cells.gathers)
        channels = self.cells.channels - whole.cells.channels[rows, :1]
        return _taken(self.backend, volume, rows, channels, self.samples)

    def fullest(self, wanted: int) -> np.ndarray:
        """Up to so many gathers, spread evenly among those with most live traces."""
        fold, numbers = self.live.sum(axis=1), np.unique(self.sublines)
        if len(numbers) == 1 or wanted >= len(self):
            return fullest(fold, wanted)
        # Each comes from another subline, and another stretch of the line.
        lines = [np.flatnonzero(self.sublines == number) for number in numbers[evenly(len(numbers), wanted)]]
        spread = [own[fullest(fold[own], wanted)] for own in lines]
        return np.unique([spread[turn % len(lines)].take(turn, mode="wrap") for turn in range(wanted)])

    def by_subline(self) -> list["Gathers"]:
        return [self.select(np.flatnonzero(self.sublines == number)) for number in np.unique(self.sublines)]

    def batches(self, copies: int = 4) -> list[slice]:
        """Runs of gathers that suit the back end, for work that makes so many temporary copies."""
        return self.backend.batches(len(self), copies * self.traces[0].size)


def _taken(backend: Backend, volume: Array, rows: np.ndarray, channels: np.ndarray, samples: int) -> Array:
    """A contiguous array, which is the volume's own memory where that is possible."""
    first, count = int(channels[0, 0]), channels.shape[1]
    if (np.diff(rows) == 1).all() and (channels == first + np.arange(count)).all():
        return backend.xp.ascontiguousarray(volume[rows[0] : rows[-1] + 1, first : first + count, :samples])
    return backend.xp.ascontiguousarray(volume[..., :samples][backend.index(rows[:, None]), backend.index(channels)])
