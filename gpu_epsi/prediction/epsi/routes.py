"""The routes of Robust EPSI, from a filled line to its multiples."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.choices import SCATTERING_SOLVERS
from gpu_epsi.prediction.epsi import multigrid, near_gap, robust
from gpu_epsi.prediction.epsi.inversion import Inversion, Solved
from gpu_epsi.prediction.epsi.linear_solve import LinearSolve
from gpu_epsi.prediction.epsi.pilot import pilot_wavelet, refilled
from gpu_epsi.prediction.logbook import Controls, Estimate, Route
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.line import Line
from gpu_epsi.wavefield.upgoing import Source, Upgoing

PILOT_STEPS, MULTIGRID_STEPS, FULL_STEPS, FINISHING_STEPS = 20, 40, 80, 60
FINISHING_SIGMA = 0.05  # below this residual, g fills with what the model cannot explain and stops being sparse
# Half lengths, in dominant periods. Refinements compound and a long filter fits primaries, but multigrid's wavelet has
# had few steps in the full band and needs one.
PILOT_REFINEMENT, MULTIGRID_REFINEMENT = 0.35, 0.75
# Two estimates beat either: the moveout's share in the gap, and the sparse g's in the end.
MOVEOUT_SHARE, SPARSE_SHARE = 0.6, 0.15
LASSO_CUBES = 11.5
FRAME_CUBES = 28  # five arrays of curvelet coefficients, which are five times redundant, and work space


def _is_framed(settings: Settings) -> bool:
    return settings.transform == "curvelet"


def lasso_cubes(settings: Settings) -> float:
    """The memory of Lassos on every gather."""
    return LASSO_CUBES + FRAME_CUBES * _is_framed(settings)


def _linear_solve(
    upgoing: Upgoing[Line], controls: Controls, wavelet: np.ndarray, refinement: float, cube: Array, work: Array = None
) -> tuple[LinearSolve, np.ndarray, float | None]:
    """With the refined wavelet and the water level."""
    solve = LinearSolve(upgoing, cube, work)
    level = solve.best_water_level(wavelet) if controls.raw else None
    wavelet = wavelet if controls.source else solve.refined(wavelet, refinement, level)
    controls.logbook.progress(0.9, "linear solve")
    return solve, wavelet, level


def _piloted(upgoing: Upgoing[Line], controls: Controls, cube: Array) -> tuple[LinearSolve, np.ndarray, float | None]:
    """It overwrites the near gap of the line's `cube`."""
    work = upgoing.spectra.new_spectrum()
    upgoing, steps = refilled(upgoing, controls, PILOT_STEPS, cube=cube, work=work)
    if upgoing.patch:
        upgoing.write(upgoing.patch, cube)
    wavelet = pilot_wavelet(upgoing, controls, steps, cube=cube, work=work)
    return _linear_solve(upgoing, controls, wavelet, PILOT_REFINEMENT, cube, work)


def wavelet_by_pilot(upgoing: Upgoing[Line], controls: Controls) -> np.ndarray:
    return _piloted(upgoing, controls, upgoing.cube())[1]


def by_pilot(upgoing: Upgoing[Line], controls: Controls) -> Estimate:
    """Lassos on a few gathers find the wavelet, and one linear solve then gives every gather."""
    cube = upgoing.cube()
    solve, wavelet, level = _piloted(upgoing, controls, cube)
    upgoing, cube = solve.upgoing, solve.multiples(wavelet, level, cube)
    del solve  # before the traces are made
    return Estimate(upgoing.as_traces(cube), wavelet, upgoing)


def by_multigrid(upgoing: Upgoing[Line], controls: Controls) -> Estimate:
    """So few steps on the full grid leave g's weak events out, and the linear solve has them all."""
    upgoing, steps = refilled(upgoing, controls, MULTIGRID_STEPS)
    inversion = multigrid.solve(upgoing, controls, steps, framed=False)
    upgoing, wavelet = inversion.upgoing, inversion.wavelet
    del inversion
    cube = upgoing.cube()
    solve, wavelet, level = _linear_solve(upgoing, controls, wavelet, MULTIGRID_REFINEMENT, cube)
    return Estimate(upgoing.as_traces(solve.multiples(wavelet, level, cube)), wavelet, upgoing)


def _from_scratch(upgoing: Upgoing[Line], controls: Controls, steps: int) -> Inversion:
    inversion = Inversion(upgoing, controls, framed=_is_framed(controls.settings))
    robust.solve(inversion, "all gathers", steps)
    return inversion


def _after_pilot(
    upgoing: Upgoing[Line], controls: Controls, steps: int, pilot_steps: int, holds_shape: bool
) -> Inversion:
    wavelet = pilot_wavelet(upgoing, controls, pilot_steps)
    inversion = Inversion(upgoing, controls, framed=_is_framed(controls.settings))
    inversion.wavelet = wavelet
    if holds_shape:
        inversion.wavelet_shape = wavelet
    robust.solve(inversion, "all gathers", steps - pilot_steps)
    return inversion


def _with_shape_held(upgoing: Upgoing[Line], controls: Controls, steps: int) -> Inversion:
    """A frame's atoms can absorb part of the wavelet, so its shape is found without them, if the budget allows."""
    if not _is_framed(controls.settings) or steps < FULL_STEPS:
        return _from_scratch(upgoing, controls, steps)
    return _after_pilot(upgoing, controls, steps, PILOT_STEPS, holds_shape=True)


def by_all_gathers(upgoing: Upgoing[Line], controls: Controls) -> Estimate:
    upgoing, steps = refilled(upgoing, controls, FULL_STEPS, finds_response=True)
    return _from_scratch(upgoing, controls, steps).solved().estimate()


def by_curvelets(upgoing: Upgoing[Line], controls: Controls) -> Estimate:
    upgoing, steps = refilled(upgoing, controls, FULL_STEPS, finds_response=True)
    return _with_shape_held(upgoing, controls, steps).solved().estimate()


def _scattered(upgoing: Upgoing[Line], controls: Controls) -> tuple[Upgoing[Line], Solved]:
    """The scattering terms are only as good as g, so they take over from a solve on the line as it was filled."""
    settings, logbook = controls.settings, controls.logbook
    upgoing, steps = refilled(upgoing, controls, FULL_STEPS, finds_response=True)
    end, first_half = logbook.steps + steps, (steps + 1) // 2
    if settings.accelerate == "multigrid":
        inversion = multigrid.solve(upgoing, controls, first_half, _is_framed(settings))
    elif settings.accelerate == "pilot" and first_half > 1:
        inversion = _after_pilot(upgoing, controls, first_half, first_half // 2, holds_shape=False)
    else:
        start = _with_shape_held if settings.accelerate == "auto" else _from_scratch
        inversion = start(upgoing, controls, first_half)
    near_gap.solve_with_gap(inversion, settings.gaps, end - logbook.steps)
    return upgoing, inversion.solved()


def by_scattering(upgoing: Upgoing[Line], controls: Controls) -> Estimate:
    if not upgoing.line.gap.any():
        return _plain_route(controls.settings, lassos=True).predict(upgoing, controls)
    filled, (sparse, wavelet, upgoing, response) = _scattered(upgoing, controls)
    cube = upgoing.cube()
    upgoing.backend.combine(MOVEOUT_SHARE, filled.cube(), 1 - MOVEOUT_SHARE, cube)
    # The sparse g lacks the weak events, and the linear solve has them all.
    solve, refined, level = _linear_solve(upgoing, controls, wavelet, PILOT_REFINEMENT, cube)
    multiples = solve.multiples(refined, level, cube)
    upgoing.backend.combine(SPARSE_SHARE, sparse, 1 - SPARSE_SHARE, multiples)
    return Solved(multiples, wavelet, upgoing, response).estimate()


def _plain_route(settings: Settings, lassos: bool) -> Route:
    """Under "auto", `lassos` asks for them on every gather."""
    if settings.accelerate == "multigrid":
        return Route(by_multigrid, LASSO_CUBES, keeps_scale=True)
    if settings.accelerate == "pilot" or (settings.accelerate == "auto" and not lassos):
        return Route(by_pilot, 3.0, keeps_scale=True, find_wavelet=wavelet_by_pilot)
    return Route(by_curvelets if settings.accelerate == "auto" else by_all_gathers, lasso_cubes(settings))


def robust_route(settings: Settings) -> Route:
    """Only Lassos on every gather can use a transform or a scattering model."""
    if settings.gaps in SCATTERING_SOLVERS:
        return Route(by_scattering, lasso_cubes(settings) + 4)
    return _plain_route(settings, lassos=_is_framed(settings))


def sparse_response(upgoing: Upgoing[Line], controls: Controls, source: Source) -> Array:
    """Lassos on every gather, for a route that found only the wavelet."""
    # The wavelet is published already, so only its scale may change, and g takes that up.
    known = replace(upgoing, traits=replace(upgoing.traits, shape=source.wavelet))
    inversion = Inversion(known, controls, framed=_is_framed(controls.settings))
    inversion.wavelet, inversion.least_sigma = source.wavelet, FINISHING_SIGMA
    robust.solve(inversion, "impulse response", controls.logbook.response_budget(FINISHING_STEPS))
    scale = np.linalg.norm(inversion.wavelet) / (np.linalg.norm(source.wavelet) or 1.0)
    return upgoing.as_traces(inversion.response) * float(scale)
