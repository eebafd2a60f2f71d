"""The few traces that a report needs, read from the input and the output whatever the size of the line."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from gpu_epsi.backends.selection import host_backend
from gpu_epsi.conditioning.band import LOW_CUT
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.wavefield.measures import dominant_period, evenly, onsets, power_spectrum

Readers = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]  # before and after
GAIN_PERIODS, GAIN_TRACES, GREATEST_GAIN = 10, 15, 1e4


@dataclass(frozen=True)
class Sampler:
    geometry: Geometry  # the traces that the output holds
    readers: Readers
    dt: float
    soundings: np.ndarray  # [sounding, (x, y, depth)]
    water_velocity: float

    def without(self, bad: np.ndarray) -> "Sampler":
        """The output keeps a bad trace's noise, and one spike would outweigh a whole line's multiples."""
        good = ~np.isin(self.geometry.trace, bad)
        return replace(self, geometry=self.geometry.select(good)) if good.any() else self

    def read(self, chosen: Geometry) -> np.ndarray:
        """`[before or after, trace, time]` from true time zero, without the swell that would hide late events."""
        traces = np.stack([read(chosen.trace) for read in self.readers]) / self.geometry.peak.max()
        traces = traces - np.median(traces, axis=2)[..., None] * (traces != 0)  # a bias would ring in the low cut
        samples = traces.shape[2] + int(np.ceil(self.geometry.delay.max() / self.dt - 1e-6))
        if self.geometry.delay.any():
            traces = host_backend().warp(traces, 0.0, -chosen.delay / self.dt, samples)
        padded = scipy.fft.next_fast_len(samples + round(3 / (LOW_CUT * self.dt)) % (2 * samples), real=True)
        ratio = (np.fft.rfftfreq(padded, self.dt) / (1.2 * LOW_CUT)) ** 8
        spectra = scipy.fft.rfft(traces.astype(np.float32), padded) * (ratio / (1 + ratio)).astype(np.float32)
        return np.asarray(scipy.fft.irfft(spectra, padded)[..., :samples] * (traces != 0))

    @cached_property
    def near(self) -> Geometry:
        """The nearest trace of each shot, on the innermost streamer of the fullest sail line."""
        line = self.geometry.select(self.geometry.sublines[0])
        return line.select(np.isin(line.trace, line.nearest_traces))

    @cached_property
    def period(self) -> float:
        """Dominant, s."""
        traces = self.read(self.geometry.select(evenly(len(self.geometry.trace), 100)))[0]
        traces = traces / (np.abs(traces).max(axis=1, keepdims=True) + 1e-30)
        return self.dt * dominant_period(power_spectrum(host_backend(), traces), traces.shape[1])

    @cached_property
    def floors(self) -> np.ndarray:
        """`[sounding, (x, y, time)]`. Without soundings, the first arrivals stand for the sea floor."""
        if len(self.soundings):
            return self.soundings * np.array([1, 1, 2 / self.water_velocity])
        near = self.near.select(evenly(len(self.near.trace), 300))
        arrival = self.dt * onsets(host_backend(), self.read(near)[0], 0.6)
        time = np.sqrt(np.maximum(arrival**2 - (near.distance / self.water_velocity) ** 2, self.period**2))
        return np.c_[near.layout["source"].real, near.layout["source"].imag, time]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.floors[:, :2])

    def floor(self, chosen: Geometry) -> np.ndarray:
        """Its two-way time under each trace's midpoint."""
        middle = chosen.layout["source"] if chosen.flat else (chosen.layout["source"] + chosen.layout["receiver"]) / 2
        return np.asarray(self.floors[self._tree.query(np.c_[middle.real, middle.imag])[1], 2])

    def gain(self, before: np.ndarray) -> np.ndarray:
        """One over the input's smooth level. It never falls with time, so that noise above the events stays faint."""
        level, live = np.sqrt(np.abs(before)).astype(float), (before != 0).astype(float)
        for axis, width in ((0, GAIN_TRACES), *((1, max(1, round(GAIN_PERIODS * self.period / self.dt))),) * 2):
            level, live = (uniform_filter1d(part, width, axis) for part in (level, live))
        level = np.maximum.accumulate((level / np.maximum(live, 0.05))[:, ::-1], axis=1)[:, ::-1] ** 2
        return np.asarray(1 / np.maximum(level, level.max() / GREATEST_GAIN + 1e-30))
