"""One piece of a survey, from its traces to their multiples."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.cpu.blas import single_threaded_blas
from gpu_epsi.methods.demultiple import demultiple
from gpu_epsi.methods.job import Job
from gpu_epsi.survey.conditioning import LOOKS_LIKE_FIELD_DATA, Conditioning, has_direct_wave
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.grid import Grid


class Piece:
    """Results are in the units of the traces. `chosen` indexes the geometry's entries."""

    def __init__(self, job: Job, geometry: Geometry, traces: np.ndarray, dt: float) -> None:
        self.job, self.grid = job, Grid(geometry, traces.shape[1], dt)
        # A NumPy scalar would carry its precision into the traces.
        self._scale = max(float(traces.max()), -float(traces.min()))
        self._line = self.grid.line(traces, self._scale)

    def solve(self) -> None:
        job, line = self.job, self._line
        direct_wave = not job.settings.field and has_direct_wave(line)
        # Idle BLAS threads would spin against ours.
        with single_threaded_blas():
            self._conditioning = Conditioning(line, job.settings)
            self._conditioning.apply()
            self._scale *= self._conditioning.peak
            if job.source:
                job.source = replace(job.source, wavelet=job.source.wavelet / self._scale)
            self._solution = demultiple(job, line)
        self._conditioning.undo(self._solution.multiples)
        self.source = replace(self._solution.source, wavelet=self._solution.source.wavelet * self._scale)
        self.analysis = self._solution.problem.analysis
        if direct_wave:
            job.note(LOOKS_LIKE_FIELD_DATA)

    def _traces(self, cube: np.ndarray, chosen: np.ndarray, offset: np.ndarray | None = None) -> np.ndarray:
        traces = self.grid.traces(cube, chosen, offset)
        if not 1e-30 < self._scale < 1e30:  # only double precision holds such data
            traces = traces.astype(float)
        traces *= self._scale
        return traces

    def multiples(self, chosen: np.ndarray) -> np.ndarray:
        return self._traces(self._solution.multiples, chosen)

    def direct(self, chosen: np.ndarray) -> np.ndarray:
        with single_threaded_blas():
            return self._traces(self._conditioning.undo(self._solution.direct(self.job)), chosen)

    def impulse_response(self, chosen: np.ndarray) -> np.ndarray:
        """At the stations, and not resampled, since that would smear its spikes."""
        with single_threaded_blas():
            return self.grid.traces(self._solution.sparse_response(self.job), chosen, self.grid.geometry.offset[chosen])

    def reconstructed(self, chosen: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The filled data of the chosen traces' shots, at other offsets."""
        return self._traces(self._conditioning.undo(self._solution.problem.observed.copy()), chosen, offset)
