"""Each method from a prepared problem to its multiples. A new method is one function and one line in `METHODS`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.methods import gaps, greedy, multigrid, pilot, robust, srme
from gpu_epsi.methods.choices import SCATTERING_SOLVERS
from gpu_epsi.methods.direct import DirectSolver
from gpu_epsi.methods.inversion import Inversion
from gpu_epsi.methods.job import Job
from gpu_epsi.methods.problem import Problem
from gpu_epsi.methods.settings import Settings

FULL_STEPS, FINISHING_STEPS = 80, 60
ROUTE_STEPS = {"pilot": 20, "multigrid": 40}
FINISHING_SIGMA = 0.05  # below this residual, g fills with what the model cannot explain and stops being sparse
SRME_PASSES = 5
EPSI_EVENTS, EPSI_OPENING = 3, 0.5
HYBRID_OPENING = 10.0  # SRME finds the deep primaries, so EPSI need only be sure of the shallow ones
HYBRID_STEPS, HYBRID_EVENTS, HYBRID_PASSES = 4, 2, 3


class Estimate(NamedTuple):
    multiples: Array  # [time, shot, receiver]
    wavelet: np.ndarray
    response: Array = None  # sparse, where the method finds one


def route(settings: Settings) -> str:
    """How the robust method runs. Only Lassos on every gather can use a transform or a scattering model."""
    if settings.accelerate != "auto":
        return settings.accelerate
    return "none" if settings.transform != "none" or settings.gaps in SCATTERING_SOLVERS else "pilot"


def _from(inversion: Inversion) -> Estimate:
    response = inversion.response
    return Estimate(inversion.multiples(response, inversion.lasso.spare_cubes()[0]), inversion.wavelet, response)


def sparse_estimate(job: Job, problem: Problem, wavelet: np.ndarray, steps: int) -> Estimate:
    """Lassos on every gather, for a route that found only the wavelet."""
    inversion = Inversion(job, problem, framed=job.settings.transform == "curvelet")
    inversion.wavelet, inversion.least_sigma = wavelet, FINISHING_SIGMA
    robust.solve(inversion, "impulse response", steps)
    return _from(inversion)


def _budget(job: Job, problem: Problem, default: int) -> int:
    return job.budget(default + pilot.REFILL_STEPS * pilot.can_refill(job, problem))


def _direct(job: Job, problem: Problem, wavelet: np.ndarray) -> Estimate:
    solver = DirectSolver(problem)
    if not job.source:
        wavelet = solver.refine(wavelet)
    job.progress(0.9, "direct solve")
    return Estimate(solver.multiples(wavelet), wavelet)


def robust_epsi(job: Job, problem: Problem) -> Estimate:
    settings, chosen, framed = job.settings, route(job.settings), job.settings.transform == "curvelet"
    scattering = settings.gaps in SCATTERING_SOLVERS and bool(problem.line.gap.any())
    ends_direct = chosen != "none" and not scattering
    budget = _budget(job, problem, ROUTE_STEPS[chosen] if ends_direct else FULL_STEPS)
    if ends_direct and job.wants_response and settings.iterations:
        budget = max(budget // 3, 1)  # the rest is for the sparse response
    pilot.improve_fill(job, problem, budget)
    # The scattering terms are only as good as g, so they take over from a solve on the filled line.
    steps = (budget - job.steps + 1) // 2 if scattering else budget - job.steps
    if chosen == "pilot" and ends_direct:
        return _direct(job, problem, pilot.pilot_wavelet(job, problem, steps))
    if chosen == "multigrid":
        inversion = multigrid.solve(job, problem, steps, framed and scattering)
    else:
        wavelet = pilot.pilot_wavelet(job, problem, steps // 2) if chosen == "pilot" else None
        inversion = Inversion(job, problem, framed=framed)
        inversion.wavelet = inversion.wavelet if wavelet is None else wavelet
        robust.solve(inversion, "all gathers", steps if wavelet is None else steps - steps // 2)
    if ends_direct:
        # So few steps on the full grid leave g's weak events out, and the direct solve has them all.
        wavelet = inversion.wavelet
        del inversion
        return _direct(job, problem, wavelet)
    if scattering:
        gaps.solve_with_gap(inversion, settings.gaps, budget - job.steps)
    return _from(inversion)


def original_epsi(job: Job, problem: Problem) -> Estimate:
    budget = _budget(job, problem, FULL_STEPS)
    pilot.improve_fill(job, problem, budget)
    inversion = Inversion(job, problem)
    greedy.solve(inversion, budget - job.steps, EPSI_EVENTS, EPSI_OPENING)
    return _from(inversion)


def iterated_srme(job: Job, problem: Problem) -> Estimate:
    return Estimate(*srme.iterate(job, problem, job.budget(SRME_PASSES)))


def hybrid(job: Job, problem: Problem) -> Estimate:
    """A short greedy EPSI, whose direct primaries start SRME. Lopez and Verschuur (2012)."""
    budget = job.budget(HYBRID_STEPS + HYBRID_PASSES)
    passes, inversion = min(HYBRID_PASSES, budget), Inversion(job, problem)
    greedy.solve(inversion, budget - passes, HYBRID_EVENTS, HYBRID_OPENING)
    wavelet, direct = inversion.wavelet, problem.spectra.new_cube()
    conservative = problem.cube - _from(inversion).multiples
    inversion.direct(direct, wavelet)
    del inversion
    if pilot.can_refill(job, problem):
        pilot.refill(problem, wavelet)
    return Estimate(srme.iterate(job, problem, passes, direct, conservative)[0], wavelet)


METHODS: dict[str, Callable[[Job, Problem], Estimate]] = {
    "robust": robust_epsi,
    "epsi": original_epsi,
    "srme": iterated_srme,
    "hybrid": hybrid,
}
