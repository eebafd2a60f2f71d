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

PILOT_STEPS, MULTIGRID_STEPS, FULL_STEPS, FINISHING_STEPS = 20, 40, 80, 60
REFILL_STEPS = 15  # the wavelet's shape settles long before its scale
FINISHING_SIGMA = 0.05  # below this residual, g fills with what the model cannot explain and stops being sparse
# Half lengths, in dominant periods. Refinements compound and a long filter fits primaries, but multigrid's wavelet has
# had few steps in the full band and needs one.
PILOT_REFINEMENT, MULTIGRID_REFINEMENT = 0.35, 0.75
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


def _is_framed(job: Job) -> bool:
    return job.settings.transform == "curvelet"


def sparse_estimate(job: Job, problem: Problem, wavelet: np.ndarray) -> Estimate:
    """Lassos on every gather, for a route that found only the wavelet."""
    inversion = Inversion(job, problem, framed=_is_framed(job))
    inversion.wavelet, inversion.least_sigma = wavelet, FINISHING_SIGMA
    robust.solve(inversion, "impulse response", job.response_budget(FINISHING_STEPS))
    return _from(inversion)


def _refill(job: Job, problem: Problem, default: int, finds_response: bool = False) -> int:
    """Fill the near gap again once a rough wavelet is known. Returns the steps that are left."""
    if not pilot.can_refill(job, problem):
        return job.budget(default, finds_response)
    budget = job.budget(default + REFILL_STEPS, finds_response)
    pilot.refill(problem, pilot.pilot_wavelet(job, problem, min(REFILL_STEPS, budget // 3), "first pilot"))
    return budget - job.steps


def _direct(job: Job, problem: Problem, wavelet: np.ndarray, refinement: float) -> Estimate:
    solver = DirectSolver(problem)
    if job.raw:
        solver.choose_water_level(wavelet)
    if not job.source:
        wavelet = solver.refine(wavelet, refinement)
    job.progress(0.9, "direct solve")
    return Estimate(solver.multiples(wavelet), wavelet)


def _all_gathers(job: Job, problem: Problem, steps: int) -> Inversion:
    """Lassos on every gather, started as the route says."""
    chosen, framed = route(job.settings), _is_framed(job)
    if chosen == "multigrid":
        return multigrid.solve(job, problem, steps, framed)
    # A frame's atoms can absorb part of the wavelet, so its shape is best found without them, if the budget allows.
    holds_shape = framed and job.settings.accelerate == "auto" and steps >= FULL_STEPS
    pilot_steps = steps // 2 if chosen == "pilot" else 0
    if holds_shape:
        pilot_steps = PILOT_STEPS
    wavelet = pilot.pilot_wavelet(job, problem, pilot_steps) if pilot_steps else None
    inversion = Inversion(job, problem, framed=framed)
    if wavelet is not None:
        inversion.wavelet = wavelet
    if holds_shape:
        inversion.wavelet_shape = wavelet
    robust.solve(inversion, "all gathers", steps - pilot_steps)
    return inversion


def _by_pilot(job: Job, problem: Problem) -> Estimate:
    steps = _refill(job, problem, PILOT_STEPS)
    return _direct(job, problem, pilot.pilot_wavelet(job, problem, steps), PILOT_REFINEMENT)


def _by_multigrid(job: Job, problem: Problem) -> Estimate:
    """So few steps on the full grid leave g's weak events out, and the direct solve has them all."""
    steps = _refill(job, problem, MULTIGRID_STEPS)
    return _direct(job, problem, multigrid.solve(job, problem, steps, framed=False).wavelet, MULTIGRID_REFINEMENT)


def _unaccelerated(job: Job, problem: Problem) -> Estimate:
    return _from(_all_gathers(job, problem, _refill(job, problem, FULL_STEPS, finds_response=True)))


def _with_scattering(job: Job, problem: Problem) -> Estimate:
    """The scattering terms are only as good as g, so they take over from a solve on the filled line."""
    steps = _refill(job, problem, FULL_STEPS, finds_response=True)
    end = job.steps + steps
    inversion = _all_gathers(job, problem, (steps + 1) // 2)
    gaps.solve_with_gap(inversion, job.settings.gaps, end - job.steps)
    return _from(inversion)


def robust_epsi(job: Job, problem: Problem) -> Estimate:
    if job.settings.gaps in SCATTERING_SOLVERS and problem.line.gap.any():
        return _with_scattering(job, problem)
    return {"pilot": _by_pilot, "multigrid": _by_multigrid, "none": _unaccelerated}[route(job.settings)](job, problem)


def original_epsi(job: Job, problem: Problem) -> Estimate:
    steps = _refill(job, problem, FULL_STEPS, finds_response=True)
    inversion = Inversion(job, problem)
    greedy.solve(inversion, steps, EPSI_EVENTS, EPSI_OPENING)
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
