"""From a window of the input to its working copy and its scene."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.conditioning.direct_wave import without_swamped
from gpu_epsi.conditioning.equalise import Differences, differences
from gpu_epsi.seafloor.profile import Clues, find_floor
from gpu_epsi.seafloor.sounding import Sounding
from gpu_epsi.settings import Settings
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.wavelet import Wavelet


class Calibration(NamedTuple):
    """What is found once for the whole line, and shared by the ranks. The line carries its edits and time zero."""

    scene: Scene  # with the passband, the tow and the spreading; its floor is only typical
    peak: float  # of the input, by which every window is divided
    soundings: list[Sounding]  # of a few gathers along it
    wavelet: Wavelet | None = None
    first_guess: Wavelet | None = None  # from which that is to be found


class Recorded(NamedTuple):
    """The working copy of a window, and the way back to the input's traces and units."""

    gathers: Gathers
    wanted: Gathers  # those whose multiples will be asked for
    spacing: float  # the survey's group interval, m
    channels: Channels
    differences: Differences
    peak: float

    @property
    def shot_range(self) -> tuple[float, float]:
        """Metres along the line, between which there are shots to sum over. One gather stands for all."""
        positions = self.gathers.positions
        return (positions.min(), positions.max()) if len(positions) > 1 else (-np.inf, np.inf)

    def as_input(self, volume: Array, like: Gathers, entries: np.ndarray, scaled: bool = True) -> Array:
        """`[entry, time]`, from a volume `like` some gathers. Only one that is `scaled` gets its unit back."""
        backend, gather, channel = like.backend, self.channels.gather[entries], self.channels.channel[entries]
        rows = np.searchsorted(like.cells.gathers, gather) * volume.shape[1] + channel
        traces = volume.reshape(-1, volume.shape[2])[backend.index(rows)]
        if not scaled:
            return self.channels.as_recorded(traces, entries)
        gains = self.differences.guns[gather] * self.differences.channels[gather, channel]
        return self.channels.muted(self.in_units(traces, entries, gains), entries)

    def in_units(self, traces: Array, entries: np.ndarray, gains: np.ndarray) -> Array:
        """`traces[entry, time]`, which the caller gives up, with these `gains` and their shots' own timing."""
        backend = self.gathers.backend
        traces = self.channels.as_recorded(traces, entries, self.differences.delay[self.channels.gather[entries]])
        if not 1e-30 < self.peak < 1e30:  # only double precision holds such data
            traces = traces.astype(np.float64)
        traces *= backend.upload(self.peak * gains[:, None], traces.dtype)
        return traces


def low_cut_gathers(channels: Channels, scene: Scene, peak: float) -> Gathers:
    gathers = without_swamped(channels.gathers(peak), scene)

    def cut(batch: slice) -> None:
        gathers.traces[batch] = scene.passband.without_low_frequencies(
            gathers.backend, gathers.traces[batch], gathers.dt
        )

    gathers.backend.for_each(gathers.batches(), cut)
    return gathers


def condition(window: Window, calibration: Calibration, settings: Settings, backend: Backend) -> tuple[Recorded, Scene]:
    """Read the window, cut its lowest frequencies, find its sea floor, and even out its guns and channels."""
    channels, geometry = Channels(backend, window), window.geometry
    scene = replace(calibration.scene, on_map=channels.track and channels.track.points)
    gathers, to_time = low_cut_gathers(channels, scene, calibration.peak), 2 / scene.velocity
    clues = Clues(
        to_time * channels.by_gather(geometry.depths.water),
        to_time * (settings.water_depth or 0),
        calibration.soundings,
    )
    scene = scene.over(find_floor(gathers, scene, clues))
    found = differences(gathers, scene)
    found.remove_from(gathers)
    wanted = gathers.select(channels.gathers_of(window.wanted))
    return Recorded(gathers, wanted, geometry.dx, channels, found, calibration.peak), scene
