"""The last step: shape the predicted multiples to the data, and check that they are in the data at all."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpu_epsi.backends.interface import Array
from gpu_epsi.methods.job import Job
from gpu_epsi.methods.matching import Matching, apply_filters, fit_stationary, fit_varying, lag_box
from gpu_epsi.methods.pattern import separate
from gpu_epsi.methods.problem import Problem

HUBER_FRACTION = 1e-3  # of the peak, which is one: primaries count as outliers
HALF_LENGTH = 1.0  # dominant periods; a longer filter starts to fit primaries
FIELD_PATCH = (8, 2, 2.0)  # shots, traces and dominant periods
FIELD_WINDOW = 3  # patches to each side
LEAST_COHERENCE = 0.35


def stationary_polish(problem: Problem, single_tap: bool = False) -> Matching:
    half = 0 if single_tap else min(round(HALF_LENGTH * problem.analysis.period), 30)
    return Matching(lag_box(half), max(HUBER_FRACTION, problem.noise_amplitude))


def _as_gathers(problem: Problem, array: np.ndarray) -> Array:
    return problem.backend.upload(array.swapaxes(0, 1) if problem.line.flat else array)


def polish(job: Job, problem: Problem, multiples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The shaped multiples, and the filter if a single one did it."""
    backend, settings, matching = job.backend, job.settings, stationary_polish(problem)
    data, model, weight = (
        _as_gathers(problem, a) for a in (problem.observed, multiples, problem.line.known[..., None])
    )
    if settings.subtraction == "l2":
        matching = replace(matching, threshold=None)
    taps = None
    if settings.subtraction == "pattern":
        shaped = data - separate(backend, data, model, problem.analysis.period, volume=not problem.line.flat)
    elif settings.field:
        shots, traces, periods = FIELD_PATCH
        matching = replace(
            matching, patch=(shots, traces, round(periods * problem.analysis.period)), smoothing=FIELD_WINDOW
        )
        shaped = apply_filters(backend, model, fit_varying(backend, data, model, weight, matching), matching)
    else:
        taps = job.source.shaping if job.source else None
        taps = fit_stationary(backend, data, model, weight, matching) if taps is None else taps
        shaped = apply_filters(backend, model, taps, replace(matching, lags=lag_box(len(taps) // 2)))
    return backend.download(shaped).reshape(multiples.shape), taps


def coherence(problem: Problem, multiples: np.ndarray) -> float:
    """The normalised correlation of multiples and data, where the multiples are strong. Near one if they are there."""
    chosen = problem.line.sample(1000)
    data, model = problem.line.data[chosen].astype(float), multiples[chosen].astype(float)
    length = 2 * round(problem.analysis.period) + 1
    strength, level = (np.abs(uniform_filter1d(traces**2, length)) for traces in (model, data))
    # Dividing by the data's level keeps strong primaries from deciding the result either way.
    weight = strength / (level + strength + 1e-30)
    energy = np.sqrt((weight * model**2).sum() * (weight * data**2).sum())
    return float((weight * model * data).sum() / energy) if energy > 0 else 0.0
