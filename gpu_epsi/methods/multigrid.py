"""Grid continuation. A filter on all the data changes the wavelet and leaves g alone, so a coarse, low-passed grid
has nearly the same spikes at a fraction of the cost. Lin (2015), chapter 5.
"""

from dataclasses import replace

import numpy as np
import scipy.fft

from gpu_epsi.backends.host import idle_threads
from gpu_epsi.methods import robust
from gpu_epsi.methods.analysis import analyse
from gpu_epsi.methods.fill import fill
from gpu_epsi.methods.gaps import lasso_and_data_update
from gpu_epsi.methods.inversion import Inversion
from gpu_epsi.methods.job import Job
from gpu_epsi.methods.line import WATER_VELOCITY, Line
from gpu_epsi.methods.problem import Problem
from gpu_epsi.methods.settings import Settings

UNALIASED = 0.9  # of velocity / spacing: steep waves alias first, but carry little
FEWEST_STATIONS = 16
FINE_SHARE = 0.25  # of the budget goes to the full grid


def _cutoff(line: Line, factor: int) -> float:
    return UNALIASED * WATER_VELOCITY / (factor * line.dx)


def coarse_factors(problem: Problem) -> list[int]:
    """Coarsest first. A level must keep enough stations, and reach nearly to the dominant frequency."""
    line = problem.line
    dominant = 1 / (problem.analysis.period * line.dt)
    return [f for f in (8, 4, 2) if line.reach >= FEWEST_STATIONS * f and _cutoff(line, f) >= 0.8 * dominant]


def _stations(line: Line, factor: int, phase: int) -> tuple[slice, slice]:
    every = slice(phase % factor, None, factor)
    return every, slice(None) if line.flat else every


def _coarse_problem(problem: Problem, factor: int, phase: int) -> Problem:
    line, stations = problem.line, _stations(problem.line, factor, phase)
    samples = line.data.shape[2]
    padded = scipy.fft.next_fast_len(samples + samples // 8, real=True)
    ramp = np.clip((np.fft.rfftfreq(padded, line.dt) / _cutoff(line, factor) - 0.7) / 0.6, 0, 1)
    spectrum = scipy.fft.rfft(line.data[stations], padded, workers=idle_threads())
    spectrum *= (np.cos(np.pi / 2 * ramp) ** 2).astype(np.float32)
    data: np.ndarray = np.ascontiguousarray(scipy.fft.irfft(spectrum, padded, workers=idle_threads())[..., :samples])
    known = line.known[stations] if line.known[stations].sum() >= FEWEST_STATIONS else line.spread[stations]
    coarse = Line(data, np.ascontiguousarray(known), line.dt, line.dx * factor, line.flat)
    first = np.where(coarse.spread, problem.analysis.first[stations], samples)
    return Problem(
        problem.backend, coarse, replace(analyse(coarse, Settings()), first=first, noise=problem.analysis.noise)
    )


def _start_from(coarse: Inversion, fine: Inversion, phase: int) -> None:
    """Interpolate g to twice the stations. Each product sums over them, so g halves."""
    line = fine.problem.line
    stations = _stations(fine.problem.line, 2, phase)
    response, known = np.zeros_like(line.data), np.zeros_like(line.known)
    response[stations] = coarse.problem.to_host(coarse.model) / 2
    known[stations] = coarse.problem.line.spread
    fill(Line(response, known, line.dt, line.dx, line.flat), steer=False)
    response *= np.arange(response.shape[2]) >= fine.problem.analysis.first[..., None]
    fine.start_from(fine.problem.to_device(response))


def solve(job: Job, problem: Problem, budget: int, framed: bool) -> Inversion:
    line, factors = problem.line, coarse_factors(problem)
    # Coarse grids are laid on the recorded shots, or on zero offset for a flat earth.
    phase = len(line.data) // 2 if line.flat else int(line.known.sum(axis=1).argmax())
    fine_steps = max(1, round(FINE_SHARE * budget))
    previous = None
    for level, factor in enumerate(factors):
        steps = (budget - fine_steps) // len(factors)
        if steps:
            inversion = Inversion(job, _coarse_problem(problem, factor, phase))
            if level and previous:
                _start_from(previous, inversion, phase // factor)
            robust.solve(inversion, f"grid 1:{factor}", steps)
            previous = inversion
    inversion = Inversion(job, problem, framed=framed)
    if previous:
        _start_from(previous, inversion, phase)
    cycle = robust.lasso_and_wavelet
    holes = line.spread & ~line.known & ~line.gap
    if holes.any():
        cycle, inversion.updated = lasso_and_data_update, holes
    robust.solve(inversion, "full grid", fine_steps if previous else budget, cycle)
    return inversion
