"""The predictions that need a wavelet: traces go to the grid of stations, and their multiples come back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.conditioning.denoise import NOISY, denoised
from gpu_epsi.conditioning.surface import as_reflections, ghosted
from gpu_epsi.conditioning.traits import measure
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.infill import radon
from gpu_epsi.infill.stations import filled, refilled_gap
from gpu_epsi.prediction.epsi.routes import sparse_response
from gpu_epsi.prediction.logbook import Controls, EarlierStages, Estimate, Route
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.polish import Polish
from gpu_epsi.survey.grid import Grid
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.line import Line, Stations
from gpu_epsi.wavefield.upgoing import Held, SignalTraits, Source, Upgoing
from gpu_epsi.wavefield.water import spreading_gain

PILOT_SPAN, PILOT_TIME = 1000.0, 2.0  # m beyond the gap, and s after the first multiple: enough to find the wavelet
ALIASED = 0.1  # share of the energy in the outer quarter of the wavenumbers; evenly spread energy gives 0.25
EDGE_ENERGY = 0.04  # share of the wavelet's energy in the last tenth of its window


def _working_line(window: Window, grid: Grid[Line], settings: Settings, floor: np.ndarray | None) -> tuple[Line, float]:
    """Conditioned and filled, with a peak of one; and what it was divided by. Each step may reuse the last's array."""
    line = grid.line(window.peak)
    if floor is not None:
        line = as_reflections(line, floor)
    line = filled(line, settings.gaps != "nmo", out=line.data)
    if settings.receiver_depth:
        line = line.holding(ghosted(line, line.data, settings.receiver_depth, remove=True, out=line.data))
    if floor is None and not settings.receiver_depth:
        return line, window.peak
    peak = line.backend.magnitudes(line.data)[1] or 1.0
    line.data[...] /= peak
    return line, window.peak * peak


def measured_upgoing(line: Held, controls: Controls, out: Array = None, wavelet: Source | None = None) -> Upgoing[Held]:
    """Denoised if need be. The filled traces of noisy data are then made anew, in `out` if given, as by `filled`."""
    settings, source, backend = controls.settings, controls.source, line.backend
    traits = measure(line, settings, controls.raw)
    if source:
        traits = replace(traits, lags=source.lags, shape=source.wavelet)
    upgoing = Upgoing(line, traits)
    if traits.noise > NOISY:
        quiet = line.holding(denoised(upgoing))
        quiet = filled(quiet, settings.gaps != "nmo", quiet.data, wavelet)
        noisy, made = line.holding(line.data.copy() if out is None else out), line.cells[~line.known]
        for part in backend.batches(len(made), line.data.shape[2]):
            noisy.rows[backend.index(made[part])] = quiet.rows[backend.index(made[part])]
        upgoing = Upgoing(quiet, traits, noisy.data)
    if settings.gaps == "radon" and line.gap.any():
        return upgoing.with_patch(radon.gap_patch(upgoing.line))
    return upgoing


def _with_earlier_stages(line: Line, controls: Controls) -> Controls:
    refills = line.gap.any() and controls.settings.gaps not in ("nmo", "radon")
    earlier = EarlierStages(
        lambda coarse: measure(coarse, Settings()),
        lambda sparse: filled(sparse, steer=False, out=sparse.data),
        refilled_gap if refills else None,
    )
    return replace(controls, earlier=earlier)


def estimate(line: Line, route: Route, controls: Controls, out: Array = None) -> Estimate:
    """`line` is filled, and has a peak of about one. `out` is its own array, if the caller has no more use for that."""
    return route.predict(measured_upgoing(line, controls, out), _with_earlier_stages(line, controls))


def pilot_source(part: Line, route: Route, controls: Controls) -> tuple[Source, SignalTraits]:
    """The wavelet alone, from a filled part of a line that the caller has no more use for."""
    assert route.find_wavelet
    upgoing = measured_upgoing(part, controls, part.data)
    wavelet = route.find_wavelet(upgoing, _with_earlier_stages(part, controls))
    return Source(wavelet, upgoing.traits.lags), upgoing.traits


def _warnings(line: Stations, wavelet: np.ndarray, settings: Settings) -> list[Finding]:
    findings = []
    backend, gather = line.backend, line.as_gathers(line.data)[int(line.best_columns(1)[0])]
    power = backend.download((abs(backend.fft2(gather[None].astype(backend.complex), (0, 1))) ** 2).sum(axis=(0, 2)))
    if power[np.abs(np.fft.fftfreq(len(power))) > 0.375].sum() > ALIASED * power.sum():
        findings.append(Finding(Kind.ALIASED, (line.dx,)))
    energy, edge = wavelet**2, max(1, len(wavelet) // 10)
    if settings.wavelet is None and max(energy[:edge].sum(), energy[-edge:].sum()) > EDGE_ENERGY * energy.sum():
        findings.append(Finding(Kind.FULL_WINDOW))
    return findings


@dataclass(frozen=True)
class StationSolution:
    """Results are in the units of the traces. `chosen` indexes the entries of the window's geometry."""

    grid: Grid[Any]
    controls: Controls
    upgoing: Upgoing[Any]
    scale: float  # of the traces over the working line
    found: Source  # for the working line
    working_multiples: Array
    known_response: Array

    @property
    def source(self) -> Source:
        return self.found._replace(wavelet=self.found.wavelet * self.scale)

    @property
    def derived(self) -> dict[str, float]:
        return self.upgoing.traits.derived

    @property
    def warnings(self) -> list[Finding]:
        return _warnings(self.upgoing.line, self.found.wavelet, self.controls.settings)

    @cached_property
    def _response(self) -> Array:
        response = self.known_response
        response = sparse_response(self.upgoing, self.controls, self.found) if response is None else response
        if not response.any():
            self.controls.logbook.findings.append(Finding(Kind.EMPTY_RESPONSE))
        return response

    def _as_recorded(self, cube: Array, chosen: np.ndarray, offset: np.ndarray | None = None) -> Array:
        """Traces of a cube like the working line, with the conditioning undone."""
        if depth := self.controls.settings.receiver_depth:
            cube = ghosted(self.upgoing.line, cube, depth, remove=False)
        gain = self.grid.backend.constant(1 / spreading_gain(cube.shape[2])) if self.controls.raw else None
        return in_units(self.grid.traces(cube, chosen, offset, gain), self.scale)

    def multiples(self, chosen: np.ndarray) -> Array:
        return self._as_recorded(self.working_multiples, chosen)

    def polished(self, polish: Polish) -> "StationSolution":
        multiples, shaping = polish.line(self.working_multiples)
        return replace(self, working_multiples=multiples, found=self.found._replace(shaping=shaping))

    def modelled_primaries(self, chosen: np.ndarray) -> Array:
        upgoing, sampling = self.upgoing, self.upgoing.traits.sampling
        wavelet = sampling.obliquity * (sampling.exponentials(self.found.lags) @ self.found.wavelet)
        spectrum = upgoing.spectra.forward(upgoing.as_cube(self._response), scale=upgoing.backend.upload(wavelet))
        cube = upgoing.as_traces(upgoing.spectra.inverse(spectrum))
        return self._as_recorded(cube, chosen)

    def impulse_response(self, chosen: np.ndarray) -> Array:
        """At the stations, and not resampled, since that would smear its spikes."""
        return self.grid.traces(self._response, chosen, self.grid.geometry.offset[chosen])

    def reconstructed(self, chosen: np.ndarray, offset: np.ndarray) -> Array:
        """The filled data of the chosen traces' shots, at other offsets."""
        return self._as_recorded(self.upgoing.patched(self.upgoing.observed), chosen, offset)


def in_units(traces: Array, scale: float) -> Array:
    """`traces` are the caller's own copy."""
    if not 1e-30 < scale < 1e30:  # only double precision holds such data
        traces = traces.astype(np.float64)
    traces *= scale
    return traces


def solve_on_stations(
    window: Window, route: Route, backend: Backend, controls: Controls, shot_floors: np.ndarray | None = None
) -> StationSolution:
    """Raw data come with the sea floor's time under each shot."""
    grid, settings = Grid.of(backend, window), controls.settings
    floor = None if shot_floors is None else grid.along_stations(shot_floors)
    controls.logbook.stopwatch.begin("infill")
    line, scale = _working_line(window, grid, settings, floor)
    controls.logbook.stopwatch.begin("prediction")
    shared = controls.source and controls.source._replace(wavelet=controls.source.wavelet / scale)
    controls = replace(controls, source=shared, raw=floor is not None)
    if floor is not None and not shared and route.find_wavelet:
        part = line.pilot_part(PILOT_SPAN, 2 * floor.max() + PILOT_TIME)
        if part is not line:
            controls = replace(controls, source=pilot_source(part, route, controls)[0])
    multiples, wavelet, upgoing, response = estimate(line, route, controls, out=line.data)
    return StationSolution(grid, controls, upgoing, scale, Source(wavelet, upgoing.traits.lags), multiples, response)
