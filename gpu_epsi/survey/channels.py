"""Traces to shot gathers that share their offsets, and back."""

import numpy as np

from gpu_epsi.backends.interface import Backend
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
        self._delay = geometry.delay / dt

    def gathers(self, backend: Backend, traces: np.ndarray, scale: float) -> Gathers:
        """Of `traces / scale`."""
        shape = len(self.shots), len(self.offsets)
        volume = np.zeros((*shape, grid_samples(self._geometry, self._samples, self._dt)), np.float32)
        live, ends = np.zeros(shape, bool), np.zeros((*shape, 2))
        for start in range(0, len(traces), BLOCK_TRACES):
            part = slice(start, start + BLOCK_TRACES)
            block, cells = traces[part] / scale, (self._shot[part], self._channel[part])
            lead, tail = ((block[:, ::step] != 0).argmax(axis=1) for step in (1, -1))
            ends[cells] = self._dt * (
                np.stack([np.where(lead >= MUTED, lead, 0), np.where(tail >= MUTED, self._samples - tail, 1e9)], axis=1)
                + self._delay[part, None]
            )
            if self._moveout[part].any() or self._delay.any():
                block = warp(block, self._moveout[part], -self._delay[part], volume.shape[2])
            volume[cells], live[cells] = block, True
        positions = self.shots * self._geometry.dx
        return Gathers(backend, backend.upload(volume), live, self.offsets, positions, self._dt, ends)

    def traces(self, volume: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The chosen traces of a host volume like the gathers', at their true offsets and times."""
        traces = volume[self._shot[chosen], self._channel[chosen]]
        if self._moveout.any():
            traces = warp(traces, -self._moveout[chosen])
        return warp(traces, 0.0, self._delay[chosen], self._samples) if self._delay.any() else traces

    def of_traces(self, values: np.ndarray) -> np.ndarray:
        """From `values[shot, channel]`."""
        return values[self._shot, self._channel]

    def by_shot(self, values: np.ndarray) -> np.ndarray:
        """The largest of each shot's values, of which there is one for each trace."""
        largest = np.zeros(len(self.shots))
        np.maximum.at(largest, self._shot, values)
        return largest
