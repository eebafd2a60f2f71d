"""The stretches of a line that get a verdict each, and what is left of the multiples in them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpu_epsi.assessment.remainder import Remainder, remainder
from gpu_epsi.assessment.verdict import Stretch
from gpu_epsi.backends.interface import Backend
from gpu_epsi.pipeline.conditioning import Calibration
from gpu_epsi.pipeline.output import Output
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.measures import fullest

STRETCH_SHOTS, MOST_STRETCHES = 32, 100
MEASURED_GATHERS, FEWEST_MEASURED = 3, 6  # of each stretch, and of the line


class Stretches:
    """Runs of shots along a line, and the gathers that are measured in each. The geometry alone fixes them."""

    def __init__(self, line: Window) -> None:
        geometry = line.geometry
        _, first, shot = np.unique(geometry.shot, return_index=True, return_inverse=True)
        runs = np.array_split(np.arange(len(first)), np.clip(len(first) // STRETCH_SHOTS, 1, MOST_STRETCHES))
        self._ends = [(int(geometry.trace[first[run[0]]]), int(geometry.trace[first[run[-1]]])) for run in runs]
        keys = shot * len(geometry.sublines) + geometry.subline
        fold = np.bincount(keys, line.trusted, len(first) * len(geometry.sublines)).reshape(len(first), -1)
        count, self._gathers = max(MEASURED_GATHERS, FEWEST_MEASURED // len(runs)), list[tuple[int, np.ndarray]]()
        for number, run in enumerate(runs):
            for turn, own in enumerate(run[fullest(fold[run].sum(axis=1), count)], number * count):
                lines = np.flatnonzero(fold[own] >= fold[own].max() / 2)  # each streamer gets its turn
                key = own * fold.shape[1] + lines[turn % len(lines)]
                self._gathers.append((number, geometry.trace[keys == key]))

    def measured(self, output: Output, calibration: Calibration, backend: Backend) -> Iterator[tuple[int, Remainder]]:
        """For each measured gather among these traces, its stretch and what is left in it."""
        for number, traces in self._gathers:
            entries = np.flatnonzero(np.isin(output.window.geometry.trace, traces))
            if output.window.trusted[entries].sum() > 1:
                part = output.part(entries)
                part = part._replace(window=replace(part.window, geometry=replace(part.window.geometry, straight=True)))
                _, gather, multiples, scene = part.working_copy(calibration, backend)
                some = gather.select(gather.fullest(1)).near(end=scene.fit_end(gather))
                yield number, remainder(some, some.part_of(multiples, gather), scene)

    def joined(self, measured: list[tuple[int, Remainder]]) -> list[Stretch]:
        """Those in which any gather was measured."""
        parts = [[own for number, own in measured if number == stretch] for stretch in range(len(self._ends))]
        return [Stretch(ends, Remainder.of_all(own), len(own)) for ends, own in zip(self._ends, parts) if own]
