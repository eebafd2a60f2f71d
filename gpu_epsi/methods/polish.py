"""The last step: shape the predicted multiples to the data, and check that they are in the data at all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter, uniform_filter1d

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.methods.job import Job
from gpu_epsi.methods.matching import Matching, apply_filters, fit_stationary, fit_varying, lag_box
from gpu_epsi.methods.pattern import separate
from gpu_epsi.methods.problem import Problem

HUBER_FRACTION = 1e-3  # of the peak, which is one: primaries count as outliers
HALF_LENGTH = 0.75  # dominant periods; a longer filter starts to fit primaries
LEAST_COHERENCE = 0.28  # chance gives up to about 0.2; raw field data with their multiples give 0.35 or more
FIELD_HALF_LENGTH = 1.25
FIELD_WINDOW = 3  # patches to each side


class Stage(NamedTuple):
    patch: tuple[int, int, float]  # shots, traces and dominant periods
    softening: float  # of Huber's threshold
    fade: tuple[float, float]  # the misfits over which it fades in
    tolerated: float | None  # it fades out where the data are this many times stronger than the multiples


FIELD_STAGES = (Stage((8, 2, 4.0), 1, (0.03, 0.15), None), Stage((4, 1, 1.0), 10, (0.1, 0.25), 8.0))


def _half_length(problem: Problem, periods: float) -> int:
    return min(round(periods * problem.analysis.period), 30)


def stationary_polish(problem: Problem, half_length: float = HALF_LENGTH) -> Matching:
    return Matching(lag_box(_half_length(problem, half_length)), max(HUBER_FRACTION, problem.noise_amplitude))


def _level(traces: np.ndarray, period: float) -> np.ndarray:
    return np.abs(uniform_filter(traces**2, (5, round(period) + 1))) + 1e-12


def _typical_misfit(problem: Problem, shaped: np.ndarray) -> float:
    """The energy left over that of the multiples, where primaries disturb them least."""
    observed, known = (problem.line.as_gathers(array) for array in (problem.observed, problem.line.known))
    pairs = [(observed[shot, known[shot]], shaped[shot, known[shot]]) for shot in problem.line.best_shots(8)]
    left, strength = np.concatenate(
        [[_level(part, problem.analysis.period) for part in (d - m, m)] for d, m in pairs], axis=1
    )
    return float(np.quantile(left / strength, 0.15, weights=strength, method="inverted_cdf"))


def _field_polish(
    backend: Backend, problem: Problem, volumes: tuple[Array, Array, Array], matching: Matching, shaped: np.ndarray
) -> np.ndarray:
    """Filters that vary slowly, then quickly, each only as far as the one before fails where the multiples dominate.

    Quick filters fit primaries too, so they also fade out wherever the data are much stronger than the multiples.
    """
    period = problem.analysis.period
    matching = replace(
        matching, lags=lag_box(_half_length(problem, FIELD_HALF_LENGTH)), smoothing=FIELD_WINDOW, stiffness=2e-3
    )
    for (shots, traces, periods), softening, fade, tolerated in FIELD_STAGES:
        misfit = _typical_misfit(problem, shaped)
        if misfit <= fade[0]:
            break
        local = replace(
            matching,
            patch=(shots, traces, round(periods * period)),
            threshold=matching.threshold and softening * matching.threshold,
        )
        varied = backend.download(apply_filters(backend, volumes[1], fit_varying(backend, *volumes, local), local))
        for data, gather, better in zip(problem.line.as_gathers(problem.observed), shaped, varied):
            share = np.interp(misfit, fade, (0, 1))
            if tolerated:
                excess = _level(data, 4 * period) / _level(gather, 4 * period) / (1 + misfit)
                share = share * np.clip(2 - excess / tolerated, 0, 1)
            gather += share * (better - gather)
    return shaped


def coherence(problem: Problem, multiples: np.ndarray) -> float:
    """The normalised correlation of multiples and data, where the multiples are strong. Near one if they are there."""
    chosen = problem.line.sample(1000)
    data = problem.line.data[chosen].astype(float)
    model = multiples[chosen].astype(float)
    length = 2 * round(problem.analysis.period) + 1
    strength, level = (np.abs(uniform_filter1d(traces**2, length)) for traces in (model, data))
    # Dividing by the data's level keeps strong primaries from deciding the result either way.
    weight = strength / (level + strength + 1e-30)
    energy = np.sqrt((weight * model**2).sum() * (weight * data**2).sum())
    return float((weight * model * data).sum() / energy) if energy > 0 else 0.0


def polish(job: Job, problem: Problem, multiples: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The shaped multiples, or None if the data hold none; and the filter, if a single one did it."""
    backend = job.backend
    settings = job.settings
    matching = stationary_polish(problem)
    line = problem.line
    data, model, weight = (
        backend.upload(line.as_gathers(array)) for array in (problem.observed, multiples, line.known[..., None])
    )
    if settings.subtraction == "l2":
        matching = replace(matching, threshold=None)
    taps = job.source.shaping if job.source else None
    if taps is None:
        taps = fit_stationary(backend, data, model, weight, matching)
    shaped = backend.download(apply_filters(backend, model, taps, replace(matching, lags=lag_box(len(taps) // 2))))
    # Judged on one filter: varying ones can make anything look coherent.
    if coherence(problem, line.as_gathers(shaped)) < LEAST_COHERENCE:
        return None, None
    if not settings.polish:
        return multiples, None
    if settings.subtraction == "pattern":
        primaries = separate(backend, data, model, problem.analysis.period, volume=not line.flat)
        return line.as_gathers(backend.download(data - primaries)), None
    if settings.field:
        return line.as_gathers(_field_polish(backend, problem, (data, model, weight), matching, shaped)), None
    return line.as_gathers(shaped), taps
