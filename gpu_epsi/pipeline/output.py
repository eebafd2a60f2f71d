"""What a run made of some traces, as an assessment sees it from outside."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.pipeline.conditioning import Calibration, low_cut_gathers
from gpu_epsi.pipeline.records import Record
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene, SeaFloor


class Output(NamedTuple):
    """What a run made of some traces."""

    window: Window
    multiples: np.ndarray  # [entry, time], as they were subtracted from the input
    record: Record  # of the window that solved them

    def part(self, entries: np.ndarray) -> "Output":
        window = replace(self.window, geometry=self.window.geometry.select(entries), wanted=None)
        return self._replace(window=window, multiples=self.multiples[entries])

    def working_copy(self, calibration: Calibration, backend: Backend) -> tuple[Channels, Gathers, Array, Scene]:
        """With the multiples, like its traces; and the scene, over the sea floor that the run found."""
        window, geometry, scene = self.window, self.window.geometry, calibration.scene
        channels = Channels(backend, window)
        gathers = low_cut_gathers(channels, scene, calibration.peak)
        gain = window.edits.gain[geometry.trace] * window.trusted / calibration.peak
        multiples = channels.volume(backend.upload(self.multiples * gain[:, None]))
        if self.record.soundings:
            east, north, depth = np.transpose(self.record.soundings)
            sources = channels.by_gather(geometry.layout["source"])
            positions, first = np.unique(gathers.positions, return_index=True)
            times = 2 * depth[np.abs(sources[first, None] - (east + 1j * north)).argmin(axis=1)] / scene.velocity
            scene = scene.over(SeaFloor.along(positions, times, gathers.spacing))
        return channels, gathers, multiples, scene
