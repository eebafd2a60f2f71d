"""A line on its grid in, its surface multiples out."""

from dataclasses import dataclass, replace

import numpy as np

from gpu_epsi.methods import radon
from gpu_epsi.methods.analysis import analyse
from gpu_epsi.methods.denoise import NOISY, denoised
from gpu_epsi.methods.fill import fill
from gpu_epsi.methods.findings import note_aliasing, note_full_window
from gpu_epsi.methods.job import Job, Source
from gpu_epsi.methods.line import Line
from gpu_epsi.methods.polish import polish
from gpu_epsi.methods.problem import Problem
from gpu_epsi.methods.routes import METHODS, sparse_estimate


@dataclass
class Solution:
    problem: Problem
    multiples: np.ndarray
    source: Source
    response: np.ndarray | None

    def sparse_response(self, job: Job) -> np.ndarray:
        """Routes that found none finish with Lassos."""
        if self.response is None:
            # The wavelet is published already, so only its scale may change, and g takes that up.
            analysis = replace(self.problem.analysis, shape=self.source.wavelet)
            problem = Problem(job.backend, self.problem.line, analysis, self.problem.observed)
            estimate = sparse_estimate(job, problem, self.source.wavelet)
            scale = np.linalg.norm(estimate.wavelet) / (np.linalg.norm(self.source.wavelet) or 1.0)
            self.response = problem.to_host(estimate.response) * np.float32(scale)
        return self.response

    def direct(self, job: Job) -> np.ndarray:
        problem, sampling = self.problem, self.problem.analysis.sampling
        wavelet = sampling.obliquity * (sampling.exponentials(self.source.lags) @ self.source.wavelet)
        response = problem.to_device(self.sparse_response(job))
        spectrum = problem.spectra.forward(response, scale=job.backend.upload(wavelet))
        return problem.to_host(problem.spectra.inverse(spectrum))


def _prepare(job: Job, line: Line) -> Problem:
    settings, steer = job.settings, job.settings.gaps != "nmo"
    analysis = analyse(line, settings, job.raw)
    if job.source:
        analysis = replace(analysis, lags=job.source.lags, shape=job.source.wavelet)
    observed = line.data
    if analysis.noise > NOISY:
        line = replace(line, data=denoised(Problem(job.backend, line, analysis)))
        fill(line, steer)
        observed[~line.known] = line.data[~line.known]
    if settings.gaps == "radon" and line.gap.any():
        radon.fill_gap(job.backend, line)
        observed[line.gap] = line.data[line.gap]
    return Problem(job.backend, line, analysis, observed)


def demultiple(job: Job, line: Line, raw: bool = False) -> Solution:
    """`line` is filled and has a peak of about one. Its filled traces may be rewritten."""
    job.raw = raw
    problem = _prepare(job, line)
    estimate = METHODS[job.settings.method](job, problem)
    problem.release()
    wavelet = estimate.wavelet
    multiples = problem.to_host(estimate.multiples)
    response = None if estimate.response is None else problem.to_host(estimate.response)
    del estimate
    shaping = None
    if job.settings.polish and not raw:
        job.progress(0.95, "polish")
        multiples, shaping = polish(job, problem, multiples)
    if not raw:
        note_aliasing(job, problem)
        note_full_window(job, wavelet)
    return Solution(problem, multiples, Source(wavelet, problem.analysis.lags, shaping), response)
