"""Iterated surface-related multiple elimination. Berkhout and Verschuur (1997)."""

import math

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.methods.job import Job
from gpu_epsi.methods.problem import Problem
from gpu_epsi.methods.wavelet import fit_filter, solve_filter

DAMPING = 1e-5  # the filter inverts the wavelet, so it needs the weak frequencies


def predict(problem: Problem, primaries: Array, out: Array) -> Array:
    """The spectrum of -D P."""
    problem.downgoing.set_wavelet(problem.backend.zeros((len(out),), problem.backend.complex))
    problem.product.multiply(problem.downgoing.field, problem.spectra.forward(primaries), out)
    return out


def iterate(
    job: Job, problem: Problem, passes: int, direct: Array = None, start: Array = None
) -> tuple[Array, np.ndarray]:
    """The multiples and the wavelet. The fit spares the primaries `direct`; `start` is a first estimate of all."""
    backend, spectra, analysis = job.backend, problem.spectra, problem.analysis
    data, trusted = problem.gathers(), backend.upload(problem.line.known)
    half = min(round(2 * analysis.period), analysis.sampling.samples // 8)
    lags = np.arange(-half, max(half, analysis.lags[-1] // 2) + 1)
    target = spectra.forward(data if direct is None else data - direct)
    primaries = problem.cube.copy() if start is None else start
    prediction = spectra.new_spectrum()
    multiples = spectra.new_cube()
    for _ in range(passes):
        # Cut the prediction to the record before matching: what lies beyond has no data to match.
        spectra.inverse(predict(problem, primaries, prediction), multiples, first=problem.first_multiple)
        taps = fit_filter(
            backend, analysis.sampling, lags, (spectra.forward(multiples, prediction), target), trusted, damping=DAMPING
        )
        inverse = analysis.sampling.exponentials(lags) @ taps
        spectra.inverse(prediction, multiples, backend.upload(inverse), first=problem.first_multiple)
        primaries[...] = problem.cube
        backend.combine(-1, multiples, 1, primaries)
        job.record("srme", 1, math.sqrt(backend.dot(primaries, primaries) / backend.dot(problem.cube, problem.cube)))
    power = backend.correlate(target, target, trusted).real
    return multiples, solve_filter(
        analysis.sampling, analysis.lags, power * np.abs(inverse) ** 2, power * inverse.conj()
    )
