"""A window's traces as gathers, each in a cell of its own and at its true position; and the way back."""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.survey.coordinates import Points, on_axis
from gpu_epsi.survey.geometry import NEGLIGIBLE, Geometry
from gpu_epsi.survey.spread import track_of
from gpu_epsi.survey.straightness import is_straight
from gpu_epsi.survey.track import Track
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Cells, Gathers, Mask

MUTED = 8  # zeros at the end of a trace that are a mute or padding, and not chance


def track_under(geometry: Geometry) -> Track:
    """Of one sail line."""
    layout = geometry.layout
    return track_of(Points(layout["source"], layout["receiver"], 0.0), geometry.shot, layout["gun"], geometry.dx)


def spans_an_area(geometry: Geometry) -> bool:
    """Whether the shots and receivers are too far from one straight line to be taken as one."""
    if geometry.flat or geometry.straight:
        return False
    points = Points(geometry.layout["source"], geometry.layout["receiver"], NEGLIGIBLE * geometry.dx)
    return geometry.abreast or not is_straight(*on_axis(points), points.precision)


def _columns(gather: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Each trace's channel: by its offset, or on a fixed spread by its receiver. No two of a gather share one."""
    order, folds = np.lexsort((geometry.signed_distance, gather)), np.bincount(gather)
    rank = np.arange(len(order)) - (np.cumsum(folds) - folds)[gather[order]]
    options = []
    for key in (geometry.offset, -geometry.receiver):
        lead = key[order] - key.min() - rank
        apart = gather[order] * (np.ptp(lead) + 1)  # so that one running maximum serves all gathers
        options.append(np.unique(np.maximum.accumulate(lead + apart) - apart + rank, return_inverse=True)[1])
    columns = np.empty(len(order), int)
    columns[order] = min([*options, *([rank] if not np.ptp(folds) else [])], key=np.max)
    return columns


def _completed(values: np.ndarray, known: np.ndarray, step: float) -> np.ndarray:
    """`values[gather, channel]` where nothing was recorded: they go on as in the other gathers, or by `step`."""
    if known.all():
        return values
    changes = np.where(known[:, 1:] & known[:, :-1], np.diff(values), 0)
    counts = (known[:, 1:] & known[:, :-1]).sum(axis=0)
    shape = np.r_[0, np.cumsum(np.where(counts, changes.sum(axis=0) / np.maximum(counts, 1), step))]
    columns = np.arange(len(shape))
    return np.array([shape + np.interp(columns, columns[own], (row - shape)[own]) for row, own in zip(values, known)])


class Channels:
    """Where each entry of a window's geometry lies among its gathers."""

    def __init__(self, backend: Backend, window: Window) -> None:
        self._backend, self._window = backend, window
        geometry, subline = window.geometry, window.geometry.subline
        self.track = track_under(geometry) if spans_an_area(geometry) else None
        keys = np.stack([subline, np.round(100 * geometry.position / geometry.dx)], axis=1).astype(np.int64)
        keys = keys[:, 0] * (np.ptp(keys[:, 1]) + 1) + keys[:, 1] - keys[:, 1].min()
        _, self._first, self.gather = np.unique(keys, return_index=True, return_inverse=True)
        self.channel, self._sublines = _columns(self.gather, geometry), subline[self._first]
        self.entries = np.full((len(self._first), self.channel.max() + 1), -1)  # [gather, channel]
        self.entries[self.gather, self.channel] = np.arange(len(subline))
        self._muted = np.zeros((2, len(subline)), int)  # samples at each end of each entry, once it is read

    def by_gather(self, values: np.ndarray) -> np.ndarray:
        """Of each gather's first trace, from one value for each entry."""
        return values[self._first]

    def gathers_of(self, chosen: np.ndarray | None) -> np.ndarray:
        """Those that the chosen entries belong to, or all."""
        return np.unique(self.gather if chosen is None else self.gather[chosen])

    def _positions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        geometry, known = self._window.geometry, self.entries >= 0
        offsets = _completed(geometry.signed_distance[self.entries], known, geometry.dx)
        if not self.track:
            sources = self.by_gather(geometry.position) + 0j
            return offsets, sources, sources[:, None] - offsets
        sources = self.track.places(self.by_gather(geometry.layout["source"]))
        return (
            offsets,
            sources,
            _completed(self.track.places(geometry.layout["receiver"])[self.entries], known, -geometry.dx),
        )

    def _from_time_zero(self, traces: Array, chosen: slice) -> Array:
        window = self._window
        delay, length = window.geometry.delay / window.dt, window.samples_from_zero
        return self._backend.warp(traces, 0.0, -delay[chosen], length) if delay.any() else traces[:, :length]

    def _cells(self, chosen: np.ndarray | slice) -> Array:
        return self._backend.index(self.gather[chosen] * self.entries.shape[1] + self.channel[chosen])

    def volume(self, traces: Array) -> Array:
        """Like the working copy, from `traces[entry, time]` at the input's times."""
        volume = self._backend.zeros((self.entries.size, self._window.samples_from_zero))
        volume[self._cells(slice(None))] = self._from_time_zero(traces, slice(None))
        return volume.reshape(*self.entries.shape, -1)

    def traces_of(self, volume: Array, chosen: np.ndarray) -> Array:
        """The inverse of `volume`, for the chosen entries."""
        return self.as_recorded(volume.reshape(self.entries.size, -1)[self._cells(chosen)], chosen)

    def gathers(self, scale: float) -> Gathers:
        """The working copy of the traces, over `scale`."""
        backend, window, shape = self._backend, self._window, self.entries.shape
        delay, length = window.geometry.delay / window.dt, window.samples_from_zero
        volume, zeros = backend.zeros((self.entries.size, length)), backend.zeros((2, len(delay)), np.int32)

        def place(batch: slice) -> None:
            block = window.read(backend, batch) / scale
            zeros[0, batch], zeros[1, batch] = ((block[:, ::step] != 0).argmax(axis=1) for step in (1, -1))
            if window.planted:
                block = block + window.planted(window.geometry.trace[batch])
            volume[self._cells(batch)] = self._from_time_zero(block, batch)

        backend.for_each(backend.batches(len(delay), 2 * window.samples), place)
        before, after = (np.where(count >= MUTED, count, 0) for count in backend.download(zeros))
        self._muted = np.stack([before, after])
        start = np.where((before > 0) | (delay > 0), window.dt * (before + delay), -np.inf)
        end = np.where((after > 0) | (delay < delay.max()), window.dt * (window.samples - 1 - after + delay), np.inf)
        known = self.entries >= 0
        mask = Mask(
            start[self.entries], np.where(known, end[self.entries], -np.inf), known & window.trusted[self.entries]
        )
        streamers = self.by_gather(window.geometry.layout["streamer"]).astype(int)
        every = Cells(np.arange(shape[0]), np.broadcast_to(np.arange(shape[1]), shape))
        return Gathers(
            backend, volume.reshape(*shape, -1), mask, window.dt, *self._positions(), self._sublines, streamers, every
        )

    def muted(self, traces: Array, chosen: np.ndarray) -> Array:
        """`traces[entry, time]`, in place. A shift would else leave a trace of them in the input's mutes."""
        if self._muted[:, chosen].any():
            sample, (before, after) = self._backend.xp.arange(traces.shape[1]), self._muted[:, chosen, None]
            traces *= (sample >= self._backend.index(before)) & (sample < self._backend.index(traces.shape[1] - after))
        return traces

    def as_recorded(self, traces: Array, chosen: np.ndarray, late: np.ndarray | float = 0.0) -> Array:
        """`traces[entry, time]` from true time zero, and `late` samples later, at the times of the chosen entries."""
        shift = self._window.geometry.delay[chosen] / self._window.dt - late
        is_aligned = not shift.any() and traces.shape[1] == self._window.samples
        return traces if is_aligned else self._backend.warp(traces, 0.0, shift, self._window.samples)
