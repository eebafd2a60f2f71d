"""The fast route: sparsity is needed only to find the wavelet, and a few gathers are enough for that.

Given the wavelet, the primaries of every gather follow from one linear solve at each frequency.
"""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.methods import robust
from gpu_epsi.methods.fill import fill_empty_offsets
from gpu_epsi.methods.inversion import Inversion
from gpu_epsi.methods.job import Job
from gpu_epsi.methods.line import evenly
from gpu_epsi.methods.problem import Problem
from gpu_epsi.operators.products import slabs

GATHERS = 8
REFILL_STEPS = 20  # the wavelet's shape settles long before its scale
WATER_LEVEL = 0.02  # of the wavelet's peak amplitude
TIME_DAMPING = 2.0  # e-folds over the padded record: keeps the solve off its poles and damps what wraps round


def pilot_wavelet(job: Job, problem: Problem, budget: int, stage: str = "pilot") -> np.ndarray:
    if job.source:
        return job.source.wavelet
    # The ends of a streamer line hold mostly fill, so draw from the gathers with most traces.
    fold = problem.line.known.sum(axis=0)
    candidates = np.flatnonzero(fold >= fold.max() / 2)
    inversion = Inversion(job, problem, candidates[evenly(len(candidates), GATHERS)])
    robust.solve(inversion, stage, budget)
    return inversion.wavelet


def can_refill(job: Job, problem: Problem) -> bool:
    return bool(problem.line.gap.any()) and job.settings.gaps not in ("nmo", "radon")


def refill(problem: Problem, wavelet: np.ndarray) -> None:
    fill_empty_offsets(problem.line, wavelet=wavelet, first_lag=problem.analysis.lags[0])
    problem.accept_fill(problem.line.gap)


def improve_fill(job: Job, problem: Problem, budget: int) -> None:
    """Fill the near gap again once a rough wavelet is known."""
    if can_refill(job, problem):
        refill(problem, pilot_wavelet(job, problem, min(REFILL_STEPS, budget // 3), "first pilot"))


def direct_solve(problem: Problem, wavelet: np.ndarray) -> Array:
    """The multiples D - P, where P (I - D / q) = D."""
    backend, sampling, lags = problem.backend, problem.analysis.sampling, problem.analysis.lags
    decay = TIME_DAMPING / sampling.padded
    source = sampling.exponentials(lags) @ (wavelet * np.exp(-decay * lags))
    floor = WATER_LEVEL * np.abs(source).max()
    inverse = backend.upload(-source.conj() / (np.abs(source) ** 2 + floor**2 + 1e-300))
    gain = np.exp(-decay * np.arange(sampling.samples))
    taper = backend.upload(problem.line.mirrored(problem.line.taper))

    cube = problem.cube
    problem.release()  # the cube serves as work space
    spectrum = problem.spectra.forward(cube, gain=backend.upload(gain))
    for slab in slabs(spectrum):
        primaries, surface = spectrum[slab].copy(), spectrum[slab] * taper
        surface *= inverse[slab, None, None]
        problem.product.zero_offset(surface)[...] += 1
        problem.product.divide(primaries, surface)
        spectrum[slab] -= primaries
    return problem.spectra.inverse(spectrum, cube, gain=backend.upload(1 / gain), first=problem.first)
