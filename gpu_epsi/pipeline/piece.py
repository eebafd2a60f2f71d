"""One piece of a survey, from its traces to their multiples."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.cpu.blas import single_threaded_blas
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.direct_wave import direct_wave_level
from gpu_epsi.errors import EpsiError
from gpu_epsi.methods.demultiple import Solution, demultiple
from gpu_epsi.methods.findings import NO_MULTIPLES
from gpu_epsi.methods.job import Job, Source
from gpu_epsi.methods.line import evenly
from gpu_epsi.methods.routes import route
from gpu_epsi.pipeline import modelled, raw
from gpu_epsi.prediction.water_layer import DEEP_SHARE, tilted
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.conditioning import Conditioning
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.grid import Grid
from gpu_epsi.wavefield.gathers import Model, tap_lags
from gpu_epsi.wavefield.water import VELOCITY, Water

EXAMINED_SHOTS = 2
# A direct wave this strong shows raw data. Modelling leaves up to about 0.03; a line is worth a trial in between.
DIRECT_WAVE = {"gather": 0.04, "line": 0.15}
PILOT_SPAN, PILOT_TIME = 1000.0, 2.0  # m beyond the gap, and s after the first multiple: enough to find the wavelet


class Piece:
    """Results are in the units of the traces. `chosen` indexes the geometry's entries."""

    def __init__(self, job: Job, geometry: Geometry, traces: np.ndarray, dt: float) -> None:
        self.job, self.grid, self._dt = job, Grid(geometry, traces.shape[1], dt), dt
        # A NumPy scalar would carry its precision into the traces.
        self._peak = self._scale = max(float(traces.max()), -float(traces.min()))
        self._recorded = traces
        self._solution: Solution | None = None
        self._multiples: np.ndarray | None = None
        self._shared = job.source
        self.source = Source(np.zeros(1), np.zeros(1, int))
        self.raw_because, self.kept = job.raw_because, 1.0
        self.water: Water | None = None
        self.derived: dict[str, float] = {}

    def _predict(self, water: Water | None, shots: np.ndarray | None = None) -> None:
        """By the method that needs a wavelet. With `water`, the data are conditioned as raw ones."""
        job, line = self.job, self.grid.line(self._recorded, self._peak)
        if water is None:
            floor = None
        else:
            assert shots is not None
            stations = self.grid.origin + np.arange(len(line.section(line.known, 0)))
            floor = np.interp(stations, shots, water.floor) / self._dt
        self._conditioning = Conditioning(line, job.settings, floor)
        self._conditioning.apply()
        self._scale = self._peak * self._conditioning.peak
        job.source = self._shared and replace(self._shared, wavelet=self._shared.wavelet / self._scale)
        if water and line.flat and job.settings.method == "robust" and route(job.settings) == "pilot":
            samples = round((2 * water.floor[0] + PILOT_TIME) / self._dt)
            part = line.near(self.grid.geometry.nearest + max(round(PILOT_SPAN / line.dx), 24), samples)
            job.source = demultiple(job, part, raw=True).source
        self._solution = solution = demultiple(job, line, raw=water is not None)
        self._conditioning.undo(solution.multiples)
        self.source = replace(solution.source, wavelet=solution.source.wavelet * self._scale)
        sampling, noise = solution.problem.analysis.sampling, solution.problem.analysis.noise
        self.derived = {
            "highest_frequency": sampling.high,
            "padding": sampling.padded / sampling.samples,
            "noise": noise,
        }

    def _predicted(self, channels: Channels, chosen: np.ndarray) -> np.ndarray:
        assert self._solution
        traces = self.grid.traces(self._solution.multiples, chosen) * np.float32(self._scale / self._peak)
        return channels.volume(self.job.backend, traces)

    def _solve_raw(self) -> None:
        job, geometry = self.job, self.grid.geometry
        channels = Channels(geometry, self._recorded.shape[1], self._dt)
        gathers = low_cut(channels.gathers(job.backend, self._recorded, self._peak))
        band = signal_band(gathers)
        job.progress(0.0, "finding the sea floor")
        depths = channels.by_shot(geometry.depths.water)
        self.water = water = raw.find_water(gathers, band, depths, job.settings, bool(self.raw_because))
        self.derived = {"highest_frequency": band.top}

        def others() -> list[Model]:
            if job.settings.method == "water-layer":
                return []
            self._predict(water, channels.shots)
            model = tilted(gathers, self._predicted(channels, np.arange(len(geometry.trace))), water, DEEP_SHARE)
            return [Model(job.settings.method, model, tap_lags(-3, 3, band, self._dt))]

        multiples, self.kept = raw.subtract(gathers, others, water, band, job.settings)
        if multiples is None:
            job.findings[:] = [NO_MULTIPLES]
            multiples = 0 * gathers.traces
        self._multiples = channels.traces(job.backend.download(multiples), np.arange(len(geometry.trace)))

    def solve(self) -> None:
        job, geometry, settings = self.job, self.grid.geometry, self.job.settings
        shots, fold = np.unique(geometry.shot, return_counts=True)
        shots = shots[fold >= 0.8 * fold.max()]
        some = np.flatnonzero(np.isin(geometry.shot, shots[evenly(len(shots), EXAMINED_SHOTS)]))
        channels = Channels(geometry.select(some), self._recorded.shape[1], self._dt)
        # Idle BLAS threads would spin against ours.
        with single_threaded_blas():
            sample = channels.gathers(job.backend, self._recorded[some], self._peak)
            undecided = self.raw_because is None
            if undecided:
                cut = low_cut(sample)
                level = direct_wave_level(cut, signal_band(cut), settings.water_velocity or VELOCITY)
                self.raw_because = (
                    "--field was given"
                    if settings.field
                    else "they hold a direct wave"
                    if level > DIRECT_WAVE["gather" if geometry.flat else "line"]
                    else "the gun lies below the surface"
                    if settings.source_depth or geometry.depths.source.any()
                    else ""
                )
            if not self.raw_because and settings.method != "water-layer":
                self._predict(None)
                verdict = modelled.examine(
                    sample, self._predicted(channels, some), undecided and settings.method == "robust"
                )
                self.kept = verdict.kept
                if not verdict.present:
                    self.solution.multiples[...] = 0
                    job.findings[:] = [NO_MULTIPLES]
                if not verdict.raw:
                    return
                self.raw_because, self._solution = "a clean 2D model does not explain them", None
                job.history.clear()
                job.findings.clear()
            job.store = job.store and job.store.within("raw")
            self._solve_raw()

    def _traces(self, cube: np.ndarray, chosen: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
        return self._in_units(self.grid.traces(cube, chosen, offset), self._scale)

    def _in_units(self, traces: np.ndarray, scale: float) -> np.ndarray:
        if not 1e-30 < scale < 1e30:  # only double precision holds such data
            traces = traces.astype(float)
        traces *= scale
        return traces

    @property
    def solution(self) -> Solution:
        if self._solution is None:
            if self.job.settings.method == "water-layer":
                raise EpsiError("The water-layer method finds no wavelet, and so no impulse response or near offsets.")
            with single_threaded_blas():
                self._predict(self.water, np.unique(self.grid.geometry.shot))
        assert self._solution
        return self._solution

    def multiples(self, chosen: np.ndarray) -> np.ndarray:
        if self._multiples is not None:
            return self._in_units(self._multiples[chosen], self._peak)
        return self._traces(self.solution.multiples, chosen)

    def direct(self, chosen: np.ndarray) -> np.ndarray:
        with single_threaded_blas():
            direct = self.solution.direct(self.job)
            return self._traces(self._conditioning.undo(direct), chosen)

    def impulse_response(self, chosen: np.ndarray) -> np.ndarray:
        """At the stations, and not resampled, since that would smear its spikes."""
        with single_threaded_blas():
            return self.grid.traces(self.solution.sparse_response(self.job), chosen, self.grid.geometry.offset[chosen])

    def reconstructed(self, chosen: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The filled data of the chosen traces' shots, at other offsets."""
        observed = self.solution.problem.observed.copy()
        return self._traces(self._conditioning.undo(observed), chosen, offset)
