"""A long line of clean data, held as a band. A part of it finds the wavelet, and only the wanted shots are solved."""

from dataclasses import dataclass, replace

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.infill.stations import filled
from gpu_epsi.pipeline.stations import (
    PILOT_SPAN,
    PILOT_TIME,
    StationSolution,
    in_units,
    measured_upgoing,
    pilot_source,
)
from gpu_epsi.prediction.epsi.band import band_multiples
from gpu_epsi.prediction.logbook import Controls, Route
from gpu_epsi.subtraction.polish import Polish
from gpu_epsi.survey.grid import BandGrid
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.banded import BandedProfile
from gpu_epsi.wavefield.measures import evenly, onsets
from gpu_epsi.wavefield.upgoing import Source

POLISHED_TRACES = 1500  # at most, to which the filter is fitted
DEEPEST = 0.9  # the quantile of the first arrivals after whose multiple the pilot's time is counted


@dataclass(frozen=True)
class BandSolution(StationSolution):
    """Its multiples are `[shot, step, time]`. It has no impulse response, which needs the square."""

    shots: np.ndarray  # stations of the geometry
    first_step: int

    def _working(self, chosen: np.ndarray) -> Array:
        geometry, backend = self.grid.geometry, self.grid.backend
        cells = np.searchsorted(self.shots, geometry.shot[chosen]), geometry.offset[chosen] - self.first_step
        return self.working_multiples[tuple(map(backend.index, cells))]

    def multiples(self, chosen: np.ndarray) -> Array:
        return in_units(self.grid.as_recorded(self._working(chosen), chosen), self.scale)

    def polished(self, polish: Polish) -> "BandSolution":
        geometry, backend, upgoing = self.grid.geometry, self.grid.backend, self.upgoing
        cells = self.grid.cells(geometry.shot, geometry.offset)
        fitted = np.flatnonzero(np.isin(geometry.shot, self.shots) & upgoing.line.known[cells])
        fitted = np.random.default_rng(0).permutation(fitted)[evenly(len(fitted), POLISHED_TRACES)]
        data = upgoing.observed[tuple(backend.index(axis[fitted]) for axis in cells)]
        taps = polish.filter(data[None], self._working(fitted)[None], backend.upload(np.ones((1, len(fitted), 1))))
        multiples = polish.filtered(self.working_multiples, taps)
        return replace(self, working_multiples=multiples, found=self.found._replace(shaping=taps))


def _source(line: BandedProfile, route: Route, controls: Controls) -> Source:
    nearest = int(line.offsets[line.known].min())
    arrivals = onsets(line.backend, line.data[nearest], 0.3)[line.known[nearest]]
    part = line.pilot_part(PILOT_SPAN, 2 * line.dt * float(np.quantile(arrivals, DEEPEST)) + PILOT_TIME)
    return pilot_source(filled(part, controls.settings.gaps != "nmo", out=part.data), route, controls)[0]


def solve_on_band(window: Window, route: Route, backend: Backend, controls: Controls) -> BandSolution:
    geometry, scale, logbook = window.geometry, window.peak, controls.logbook
    grid, gaps = BandGrid(backend, window), controls.settings.gaps
    logbook.stopwatch.begin("infill")
    line = grid.line(scale)
    logbook.stopwatch.begin("prediction")
    shared = controls.source and controls.source._replace(wavelet=controls.source.wavelet / scale)
    source = shared or _source(line, route, controls)
    controls = replace(controls, source=source)
    logbook.progress(0.1 if shared else 0.9, "filling the line")
    logbook.stopwatch.begin("infill")
    moved_without = source if gaps == "auto" else None
    line = filled(line, gaps != "nmo", line.data, moved_without)
    upgoing = measured_upgoing(line, controls, line.data, moved_without)
    logbook.progress(0.5 if shared else 0.9, "linear solve")
    logbook.stopwatch.begin("prediction")
    shots = np.unique(geometry.shot if window.wanted is None else geometry.shot[window.wanted])
    steps = np.arange(geometry.offset.min(), geometry.offset.max() + 1)
    multiples = band_multiples(upgoing, source.wavelet, shots - grid.origin, steps)
    found = Source(source.wavelet, source.lags)
    return BandSolution(grid, controls, upgoing, scale, found, multiples, None, shots, int(steps[0]))
