"""The predictions that need a wavelet: traces go to the grid of stations, and their multiples come back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Backend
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
from gpu_epsi.wavefield.line import Line
from gpu_epsi.wavefield.upgoing import Source, Upgoing
from gpu_epsi.wavefield.water import spreading_gain

PILOT_SPAN, PILOT_TIME = 1000.0, 2.0  # m beyond the gap, and s after the first multiple: enough to find the wavelet
ALIASED = 0.1  # share of the energy in the outer quarter of the wavenumbers; evenly spread energy gives 0.25
EDGE_ENERGY = 0.04  # share of the wavelet's energy in the last tenth of its window


def _working_line(window: Window, grid: Grid, settings: Settings, floor: np.ndarray | None) -> tuple[Line, float]:
    """Conditioned and filled, with a peak of one; and what it was divided by. Each step may reuse the last's array."""
    line = grid.line(window.read(), window.peak, window.trusted)
    if floor is not None:
        line = as_reflections(line, floor)
    line = filled(line, settings.gaps != "nmo", out=line.data)
    if settings.receiver_depth:
        line = line.holding(ghosted(line, line.data, settings.receiver_depth, remove=True, out=line.data))
    if floor is None and not settings.receiver_depth:
        return line, window.peak
    peak = float(max(line.data.max(), -line.data.min())) or 1.0
    return line.holding(np.divide(line.data, peak, out=line.data)), window.peak * peak


def _upgoing(backend: Backend, line: Line, controls: Controls, out: np.ndarray | None = None) -> Upgoing:
    """Measured, and denoised if need be. The filled traces of noisy data are then made anew, in `out` if given."""
    settings, source = controls.settings, controls.source
    traits = measure(line, settings, controls.raw)
    if source:
        traits = replace(traits, lags=source.lags, shape=source.wavelet)
    upgoing = Upgoing(backend, line, traits)
    if traits.noise > NOISY:
        quiet = line.holding(denoised(upgoing))
        quiet = filled(quiet, settings.gaps != "nmo", out=quiet.data)
        noisy = line.data.copy() if out is None else out
        np.copyto(noisy, quiet.data, where=~line.known[..., None])
        upgoing = Upgoing(backend, quiet, traits, noisy)
    if settings.gaps == "radon" and line.gap.any():
        return upgoing.with_patch(radon.gap_patch(backend, upgoing.line))
    return upgoing


def estimate(backend: Backend, line: Line, route: Route, controls: Controls, out: np.ndarray | None = None) -> Estimate:
    """`line` is filled, and has a peak of about one. `out` is its own array, if the caller has no more use for that."""
    refills = line.gap.any() and controls.settings.gaps not in ("nmo", "radon")
    earlier = EarlierStages(
        lambda coarse: measure(coarse, Settings()),
        lambda sparse: filled(sparse, steer=False, out=sparse.data),
        refilled_gap if refills else None,
    )
    controls = replace(controls, earlier=earlier)
    return route.predict(_upgoing(backend, line, controls, out), controls)


def _warnings(line: Line, wavelet: np.ndarray, settings: Settings) -> list[Finding]:
    findings = []
    gather = line.as_gathers(line.data)[line.best_columns(1)[0]]
    power = (np.abs(scipy.fft.fft(gather, axis=0)) ** 2).sum(axis=1)
    if power[np.abs(np.fft.fftfreq(len(power))) > 0.375].sum() > ALIASED * power.sum():
        findings.append(Finding(Kind.ALIASED, (line.dx,)))
    energy, edge = wavelet**2, max(1, len(wavelet) // 10)
    if settings.wavelet is None and max(energy[:edge].sum(), energy[-edge:].sum()) > EDGE_ENERGY * energy.sum():
        findings.append(Finding(Kind.FULL_WINDOW))
    return findings


@dataclass(frozen=True)
class StationSolution:
    """Results are in the units of the traces. `chosen` indexes the entries of the window's geometry."""

    grid: Grid
    controls: Controls
    upgoing: Upgoing
    scale: float  # of the traces over the working line
    found: Source  # for the working line
    working_multiples: np.ndarray
    known_response: np.ndarray | None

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
    def _response(self) -> np.ndarray:
        response = self.known_response
        response = sparse_response(self.upgoing, self.controls, self.found) if response is None else response
        if not response.any():
            self.controls.logbook.findings.append(Finding(Kind.EMPTY_RESPONSE))
        return response

    def _as_recorded(self, cube: np.ndarray, chosen: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
        """Traces of a cube like the working line, with the conditioning undone."""
        if depth := self.controls.settings.receiver_depth:
            cube = ghosted(self.upgoing.line, cube, depth, remove=False)
        gain = 1 / spreading_gain(cube.shape[2]) if self.controls.raw else None
        return in_units(self.grid.traces(cube, chosen, offset, gain), self.scale)

    def multiples(self, chosen: np.ndarray) -> np.ndarray:
        return self._as_recorded(self.working_multiples, chosen)

    def polished(self, polish: Polish) -> "StationSolution":
        multiples, shaping = polish.line(self.working_multiples)
        return replace(self, working_multiples=multiples, found=self.found._replace(shaping=shaping))

    def modelled_primaries(self, chosen: np.ndarray) -> np.ndarray:
        upgoing, sampling = self.upgoing, self.upgoing.traits.sampling
        wavelet = sampling.obliquity * (sampling.exponentials(self.found.lags) @ self.found.wavelet)
        spectrum = upgoing.spectra.forward(upgoing.to_device(self._response), scale=upgoing.backend.upload(wavelet))
        cube = upgoing.to_host(upgoing.spectra.inverse(spectrum))
        return self._as_recorded(cube, chosen)

    def impulse_response(self, chosen: np.ndarray) -> np.ndarray:
        """At the stations, and not resampled, since that would smear its spikes."""
        return self.grid.traces(self._response, chosen, self.grid.geometry.offset[chosen])

    def reconstructed(self, chosen: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The filled data of the chosen traces' shots, at other offsets."""
        return self._as_recorded(self.upgoing.patched(self.upgoing.observed), chosen, offset)


def in_units(traces: np.ndarray, scale: float) -> np.ndarray:
    """`traces` are the caller's own copy."""
    if not 1e-30 < scale < 1e30:  # only double precision holds such data
        traces = traces.astype(float)
    traces *= scale
    return traces


def solve_on_stations(
    window: Window, route: Route, backend: Backend, controls: Controls, shot_floors: np.ndarray | None = None
) -> StationSolution:
    """Raw data come with the sea floor's time under each shot."""
    grid, settings = Grid.of(window.geometry, window.samples, window.dt), controls.settings
    floor = None if shot_floors is None else grid.along_stations(shot_floors)
    controls.logbook.stopwatch.begin("infill")
    line, scale = _working_line(window, grid, settings, floor)
    controls.logbook.stopwatch.begin("prediction")
    shared = controls.source and controls.source._replace(wavelet=controls.source.wavelet / scale)
    controls = replace(controls, source=shared, raw=floor is not None)
    if floor is not None and not shared and route.needs_only_wavelet:
        part = line.pilot_part(PILOT_SPAN, 2 * floor.max() + PILOT_TIME)
        if part is not line:
            pilot = estimate(backend, part, route, controls)
            controls = replace(controls, source=Source(pilot.wavelet, pilot.upgoing.traits.lags))
    multiples, wavelet, upgoing, response = estimate(backend, line, route, controls, out=line.data)
    return StationSolution(grid, controls, upgoing, scale, Source(wavelet, upgoing.traits.lags), multiples, response)
