"""Traces to shot gathers that share their offsets, and back."""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.backends.loops.traces import warp
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.grid import BLOCK_TRACES, grid_samples
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.water import VELOCITY

NEGLIGIBLE = 0.05  # m; a trace this near to its channel's offset is not moved
MUTED = 8  # zeros at the end of a trace that are a mute or padding, and not chance


class Channels:
    """A single gather keeps its true offsets. On a line, each trace is moved to the median offset of its station."""

    def __init__(self, geometry: Geometry, samples: int, dt: float) -> None:
        self._geometry, self._samples, self._dt = geometry, samples, dt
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

    def _moved(self, traces: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        """To their channels' offsets, and to true time zero."""
        if not self._moveout[which].any() and not self._delay.any():
            return traces
        return warp(traces, self._moveout[which], -self._delay[which], self._length)

    def gathers(self, backend: Backend, traces: np.ndarray, scale: float, trusted: np.ndarray | None = None) -> Gathers:
        """Of `traces / scale`."""
        shape = len(self.shots), len(self.offsets)
        volume = np.zeros((*shape, self._length), np.float32)
        live, ends = np.zeros(shape, bool), np.zeros((*shape, 2))
        for start in range(0, len(traces), BLOCK_TRACES):
            part = slice(start, start + BLOCK_TRACES)
            block, cells = traces[part] / scale, (self._shot[part], self._channel[part])
            lead, tail = ((block[:, ::step] != 0).argmax(axis=1) for step in (1, -1))
            ends[cells] = self._dt * (
                np.stack([np.where(lead >= MUTED, lead, 0), np.where(tail >= MUTED, self._samples - tail, 1e9)], axis=1)
                + self._delay[part, None]
            )
            volume[cells], live[cells] = self._moved(block, part), True if trusted is None else trusted[part]
        positions = self.shots * self._geometry.dx
        return Gathers(backend, backend.upload(volume), live, self.offsets, positions, self._dt, ends)

    def one_gather(self, backend: Backend, traces: np.ndarray, shot: int) -> Array:
        """`[1, channel, time]`, from the traces of that shot alone."""
        own = self._shot == shot
        volume = np.zeros((1, len(self.offsets), self._length), np.float32)
        volume[0, self._channel[own]] = self._moved(traces, own)
        return backend.upload(volume)

    def traces(self, volume: np.ndarray, chosen: np.ndarray, shots: np.ndarray) -> np.ndarray:
        """The chosen traces of a host volume of some of the shots, at their true offsets and times."""
        traces = volume[np.searchsorted(shots, self._shot[chosen]), self._channel[chosen]]
        return self.as_recorded(warp(traces, -self._moveout[chosen]) if self._moveout.any() else traces, chosen)

    def as_recorded(self, traces: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """From true time zero to the times of the chosen traces."""
        return warp(traces, 0.0, self._delay[chosen], self._samples) if self._delay.any() else traces

    def shot_numbers(self, chosen: np.ndarray) -> np.ndarray:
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
