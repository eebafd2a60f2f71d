"""The last step for clean data: one filter shapes the predicted multiples to them."""

from dataclasses import replace

import numpy as np

from gpu_epsi.methods.job import Job
from gpu_epsi.methods.matching import Matching, apply_filters, fit_stationary, lag_box
from gpu_epsi.methods.pattern import separate
from gpu_epsi.methods.problem import Problem

HUBER_FRACTION = 1e-3  # of the peak, which is one: primaries count as outliers
HALF_LENGTH = 0.75  # dominant periods; a longer filter starts to fit primaries


def _half_length(problem: Problem, periods: float) -> int:
    return min(round(periods * problem.analysis.period), 30)


def stationary_polish(problem: Problem, half_length: float = HALF_LENGTH) -> Matching:
    return Matching(lag_box(_half_length(problem, half_length)), max(HUBER_FRACTION, problem.noise_amplitude))


def polish(job: Job, problem: Problem, multiples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The shaped multiples; and the filter, if a single one did it."""
    backend, settings, line = job.backend, job.settings, problem.line
    matching = stationary_polish(problem)
    data, model, weight = (
        backend.upload(line.as_gathers(array)) for array in (problem.observed, multiples, line.known[..., None])
    )
    if settings.subtraction == "pattern":
        primaries = separate(backend, data, model, problem.analysis.period, volume=not line.flat)
        return line.as_gathers(backend.download(data - primaries)), None
    if settings.subtraction == "l2":
        matching = replace(matching, threshold=None)
    taps = job.source.shaping if job.source else None
    if taps is None:
        taps = fit_stationary(backend, data, model, weight, matching)
    shaped = apply_filters(backend, model, taps, replace(matching, lags=lag_box(len(taps) // 2)))
    return line.as_gathers(backend.download(shaped)), taps
