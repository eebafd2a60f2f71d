"""Traces to shot gathers that share their offsets, and back."""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.grid import grid_samples
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.water import VELOCITY

NEGLIGIBLE = 0.05  # m; a trace this near to its channel's offset is not moved
MUTED = 8  # zeros at the end of a trace that are a mute or padding, and not chance


class Channels:
    """A single gather keeps its true offsets. On a line, each trace is moved to the median offset of its station."""

    def __init__(self, backend: Backend, geometry: Geometry, samples: int, dt: float) -> None:
        self._backend, self._geometry, self._samples, self._dt = backend, geometry, samples, dt
        self.shots, self._shot = np.unique(geometry.shot, return_inverse=True)
        signed = geometry.signed_distance
        _, self._channel, fold = np.unique(
            signed if len(self.shots) == 1 else geometry.offset, return_inverse=True, return_counts=True
        )
        self.offsets = signed[np.lexsort((signed, self._channel))][np.cumsum(fold) - fold + fold // 2]
        nominal = self.offsets[self._channel]
        self._moveout = (
            np.where(np.abs(signed - nominal) > NEGLIGIBLE, signed**2 - nominal**2, 0) / (VELOCITY * dt) ** 2
        )
        self._delay, self._length = geometry.delay / dt, grid_samples(geometry, samples, dt)

    def _moved(self, traces: Array, which: np.ndarray | slice) -> Array:
        """To their channels' offsets, and to true time zero."""
        if not self._moveout[which].any() and not self._delay.any():
            return traces
        return self._backend.warp(traces, self._moveout[which], -self._delay[which], self._length)

    def gathers(self, traces: Array, scale: float, trusted: np.ndarray | None = None) -> Gathers:
        """Of `traces / scale`."""
        backend, shape = self._backend, (len(self.shots), len(self.offsets))
        volume, zeros = backend.zeros((shape[0] * shape[1], self._length)), backend.zeros((2, len(traces)), np.int32)
        cells = self._shot * shape[1] + self._channel
        # Where traces share a cell the last stands for it, which a card's scatter would leave to chance.
        chosen = np.sort(len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1])

        def place(batch: slice) -> None:
            part = chosen[batch]
            block = (traces[batch] if len(chosen) == len(cells) else traces[backend.index(part)]) / scale
            zeros[0, batch], zeros[1, batch] = ((block[:, ::step] != 0).argmax(axis=1) for step in (1, -1))
            volume[backend.index(cells[part])] = self._moved(block, part)

        backend.for_each(backend.batches(len(chosen), 4 * self._length), place)
        lead, tail = backend.download(zeros)[:, : len(chosen)]
        live, ends, own = np.zeros(shape, bool), np.zeros((*shape, 2)), (self._shot[chosen], self._channel[chosen])
        limits = np.where(lead >= MUTED, lead, 0), np.where(tail >= MUTED, self._samples - tail, 1e9)
        ends[own] = self._dt * (np.stack(limits, axis=1) + self._delay[chosen, None])
        live[own] = True if trusted is None else trusted[chosen]
        positions = self.shots * self._geometry.dx
        return Gathers(backend, volume.reshape(*shape, -1), live, self.offsets, positions, self._dt, ends)

    def one_gather(self, traces: Array, shot: int) -> Array:
        """`[1, channel, time]`, from the traces of that shot alone."""
        own, volume = self._shot == shot, self._backend.zeros((len(self.offsets), self._length))
        volume[self._backend.index(self._channel[own])] = self._moved(traces, own)
        return volume[None]

    def traces(self, volume: Array, chosen: np.ndarray, shots: np.ndarray) -> Array:
        """The chosen traces of a volume of some of the shots, at their true offsets and times."""
        backend = self._backend
        cells = np.searchsorted(shots, self._shot[chosen]) * len(self.offsets) + self._channel[chosen]
        traces = volume.reshape(-1, volume.shape[2])[backend.index(cells)]
        return self.as_recorded(backend.warp(traces, -self._moveout[chosen]) if self._moveout.any() else traces, chosen)

    def as_recorded(self, traces: Array, chosen: np.ndarray) -> Array:
        """From true time zero to the times of the chosen traces."""
        return self._backend.warp(traces, 0.0, self._delay[chosen], self._samples) if self._delay.any() else traces

    def shot_numbers(self, chosen: np.ndarray | slice) -> np.ndarray:
        return np.asarray(self._shot[chosen])

    def shots_of(self, chosen: np.ndarray | None) -> np.ndarray:
        """Those that the chosen traces belong to, or all."""
        return np.unique(self._shot if chosen is None else self._shot[chosen])

    def of_traces(self, values: np.ndarray) -> np.ndarray:
        """From `values[shot, channel]`."""
        return values[self._shot, self._channel]

    def by_shot(self, values: np.ndarray) -> np.ndarray:
        """The largest of each shot's values, of which there is one for each trace."""
        largest = np.zeros(len(self.shots))
        np.maximum.at(largest, self._shot, values)
        return largest
