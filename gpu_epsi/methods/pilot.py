"""The pilot: sparsity is needed only to find the wavelet, and a few gathers are enough for that."""

import numpy as np

from gpu_epsi.methods import robust
from gpu_epsi.methods.fill import fill_empty_offsets
from gpu_epsi.methods.inversion import Inversion
from gpu_epsi.methods.job import Job
from gpu_epsi.methods.problem import Problem

GATHERS = 8


def pilot_wavelet(job: Job, problem: Problem, budget: int, stage: str = "pilot") -> np.ndarray:
    if job.source:
        return job.source.wavelet
    inversion = Inversion(job, problem, problem.line.best_shots(GATHERS))
    robust.solve(inversion, stage, budget)
    return inversion.wavelet


def can_refill(job: Job, problem: Problem) -> bool:
    return bool(problem.line.gap.any()) and job.settings.gaps not in ("nmo", "radon")


def refill(problem: Problem, wavelet: np.ndarray) -> None:
    fill_empty_offsets(problem.line, wavelet=wavelet, first_lag=problem.analysis.lags[0])
    problem.accept_fill(problem.line.gap)
