"""Robust EPSI's Lassos on every gather, where the settings ask for more than the pilot's wavelet."""

from collections.abc import Iterator
from dataclasses import replace

from gpu_epsi.backends.interface import Array
from gpu_epsi.choices import SCATTERING_SOLVERS
from gpu_epsi.prediction.epsi import multigrid, near_gap, pilot
from gpu_epsi.prediction.epsi import robust as lassos
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.refinement import refined
from gpu_epsi.prediction.epsi.traits import measure
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.surface import SquareSurface
from gpu_epsi.wavefield.wavelet import Wavelet

MULTIGRID_STEPS, FULL_STEPS, FINISHING_STEPS = 40, 80, 60
FINISHING_SIGMA = 0.05  # below this residual, g fills with what the model cannot explain and stops being sparse
MULTIGRID_REFINEMENT = 0.75  # dominant periods: its wavelet has had few steps in the full band
# Two estimates beat either: the moveout's share in the gap, and the sparse g's in the end.
MOVEOUT_SHARE, SPARSE_SHARE = 0.6, 0.15


def _on_all_gathers(square: Square, job: Job, steps: int, start: Wavelet | None) -> Inversion:
    settings, logbook = job.settings, job.logbook
    framed, end = settings.transform == "curvelet", logbook.steps + steps
    if settings.accelerate == "multigrid":
        return multigrid.solve(square, job, steps, framed and settings.gaps in SCATTERING_SOLVERS)
    # A frame's atoms can absorb part of the wavelet, so its shape is found without them, if the budget allows.
    holds_shape = framed and settings.accelerate == "auto" and steps >= FULL_STEPS
    if holds_shape or (settings.accelerate == "pilot" and steps > 1):
        start = pilot.pilot_wavelet(square, job, min(pilot.PILOT_STEPS, steps // 2), start=start)
    inversion = Inversion(square, measure(square, settings), job, framed=framed)
    if start:
        inversion.start_with(start, holds_shape)
    lassos.solve(inversion, "all gathers", end - logbook.steps)
    return inversion


def _with_scattering(state: State, part: SquareSurface, square: Square, job: Job) -> State:
    """The scattering terms are only as good as g, so they take over from a solve on the line as it was filled."""
    backend, steps, filled = job.backend, job.budget(FULL_STEPS), square.cube.copy()
    end, inversion = job.logbook.steps + steps, _on_all_gathers(square, job, (steps + 1) // 2, state.wavelet)
    near_gap.solve_with_gap(inversion, job.settings.gaps, end - job.logbook.steps)
    state = inversion.state(state)
    backend.combine(1 - MOVEOUT_SHARE, inversion.square.cube, MOVEOUT_SHARE, filled)
    if not (sparse := state.multiples) or not state.wavelet:
        return state
    surface = part.with_traces(filled, square.gap)
    linear = surface.multiples(refined(surface, state.wavelet, job, pilot.REFINEMENT))

    def multiples(gathers: Gathers) -> Array:
        """The sparse g lacks the weak events, and the linear solve has them all."""
        return SPARSE_SHARE * sparse(gathers) + (1 - SPARSE_SHARE) * linear(gathers)

    return replace(state, surface=part.with_traces(inversion.square.cube, square.gap), multiples=multiples)


def _with_mended_wavelet(state: State, given: Wavelet, job: Job) -> State:
    """A wavelet that was given is published in its own shape, but is never quite right."""
    free = replace(job, settings=replace(job.settings, wavelet=None, wavelet_start=0.0))
    mended = refined(next(state.surface.parts()), given, free, pilot.REFINEMENT)
    return replace(state, multiples=state.surface.multiples(mended))


def robust(state: State, job: Job) -> Iterator[State]:
    settings = job.settings
    if not job.method.iterates(settings):
        if settings.wavelet is not None and settings.polish and state.wavelet:
            yield _with_mended_wavelet(state, state.wavelet, job)
        return
    part = next(state.surface.parts())
    square = part.square()
    if settings.gaps in SCATTERING_SOLVERS and square.gap.any():
        yield _with_scattering(state, part, square, job)
    elif settings.accelerate == "multigrid":
        # So few steps on the full grid leave g's weak events out, and the linear solve has them all.
        inversion = _on_all_gathers(square, job, job.budget(MULTIGRID_STEPS, job.share_without_response), None)
        wavelet, cells, cube = inversion.found_wavelet(), inversion.updated, inversion.square.cube
        del inversion, square
        better = part if cells is None else part.with_traces(cube, cells)
        surface = better if part is state.surface else state.surface
        yield replace(state, surface=surface, wavelet=refined(better, wavelet, job, MULTIGRID_REFINEMENT))
    else:
        yield _on_all_gathers(square, job, job.budget(FULL_STEPS), state.wavelet).state(state)


def sparse_response(square: Square, wavelet: Wavelet, job: Job) -> Array:
    """Lassos on every gather, where only the wavelet was found. That is published, so g takes up any new scale."""
    traits = replace(measure(square, job.settings), lags=wavelet.lags)
    inversion = Inversion(square, traits, job, framed=job.settings.transform == "curvelet")
    inversion.start_with(wavelet, holds_shape=True)
    inversion.least_sigma = FINISHING_SIGMA
    lassos.solve(inversion, "impulse response", job.budget(FINISHING_STEPS))
    found, given = (float(own.samples @ wavelet.samples) for own in (inversion.found_wavelet(), wavelet))
    return inversion.response * (found / (given or 1.0))


def modelled_primaries(square: Square, response: Array, wavelet: Wavelet, job: Job) -> Array:
    """The wavelet times the impulse response, like the square's cube."""
    traits = measure(square, job.settings)
    spectra, sampling = traits.spectra(square), traits.sampling
    source = sampling.obliquity * (sampling.exponentials(wavelet.lags) @ wavelet.samples) / square.step
    return spectra.inverse(spectra.forward(response, scale=square.backend.upload(source)))
