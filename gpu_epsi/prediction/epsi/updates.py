"""Robust EPSI's Lassos on every gather, where the settings ask for more than the pilot's wavelet."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.choices import SCATTERING_SOLVERS
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.operators.convolution import WaveletConvolution
from gpu_epsi.operators.curvelets import CurveletFrame
from gpu_epsi.operators.framed import Frame
from gpu_epsi.prediction.epsi import multigrid, near_gap, pilot
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.refinement import refined
from gpu_epsi.prediction.epsi.robust import DEBIAS_STEPS, Stage, lasso_and_wavelet, solve
from gpu_epsi.prediction.epsi.search import sparsest_wavelet
from gpu_epsi.prediction.epsi.traits import measure, refuse_long_wavelet
from gpu_epsi.progress import Stop
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.model import Traces
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.surface import SquareSurface
from gpu_epsi.wavefield.wavelet import Wavelet

MULTIGRID_STEPS, FULL_STEPS, FINISHING_STEPS = 40, 80, 60
FINISHING_SIGMA = 0.05  # below this residual, g fills with what the model cannot explain and stops being sparse
MULTIGRID_REFINEMENT = 0.75  # dominant periods: its wavelet has had few steps in the full band
# Two estimates beat either: the moveout's share in the gap, and the sparse g's in the end.
MOVEOUT_SHARE, SPARSE_SHARE = 0.6, 0.15


def _curvelets(square: Square, job: Job) -> Frame | None:
    return CurveletFrame(job.backend, square.cube.shape) if job.settings.transform == "curvelet" else None


class RobustEpsi:
    """All stages on the square of a surface's first part. A run exhausts them, and a `Solver` hands them to its user.

    Before the first Lasso, `response` and `frame` may be set.
    """

    def __init__(self, state: State, job: Job) -> None:
        self.job, self._before, self._part = job, state, next(state.surface.parts())
        self.square = self._part.square()
        self.traits = measure(self.square, job.settings)
        self.response: Array | None = None
        self.wavelet = state.wavelet
        self.frame: Frame | None = None
        self.inversion: Inversion | None = None  # of the last Lasso, on whichever grid
        self._stage: Stage | None = None
        self._first_fill: Array | None = None  # once the scattering terms rewrite the square's gap
        self._continues_grids = False

    def start_with(self, wavelet: Wavelet) -> None:
        """A caller's, which also fills the near gap and sets the window of all later ones."""
        refuse_long_wavelet(wavelet.lags, len(self.square.cube), self.square.dt)
        if self.square.gap.any():
            self._before = replace(self._before, surface=self._before.surface.refilled(wavelet))
            self._part = next(self._before.surface.parts())
            self.square = self._part.square()
        self.wavelet, self.traits = wavelet, replace(measure(self.square, self.job.settings), lags=wavelet.lags)

    def go_on_with(self, settings: Settings) -> None:
        """Another sigma, or another number of iterations."""
        self.job = replace(self.job, settings=settings)
        if self.inversion:
            self.inversion.settings = settings

    def _full_grid(self, frame: Frame | None, holds_shape: bool = False) -> Inversion:
        inversion = Inversion(self.square, self.traits, self.job, frame=frame)
        if self.wavelet and (self.job.settings.hold_wavelet or not self.inversion):
            inversion.start_with(self.wavelet, holds_shape)
        multigrid.continue_from(self.inversion, inversion)
        if self.response is not None:
            inversion.start_from(self.response)
        return inversion

    def _first_stage(self, steps: int, scatters: bool) -> Iterator[Inversion]:
        job, square, settings, end = self.job, self.square, self.job.settings, self.job.logbook.steps + steps
        frame = self.frame or (_curvelets(square, job) if scatters or not self._continues_grids else None)
        # A frame's atoms can absorb part of the wavelet, so its shape is found without them, if the budget allows.
        holds_shape = bool(frame) and settings.accelerate == "auto" and steps >= FULL_STEPS and self.response is None
        has_pilot = holds_shape or (settings.accelerate == "pilot" and steps > 1 and self.response is None)
        if has_pilot and not settings.hold_wavelet:
            self.wavelet = pilot.pilot_wavelet(square, job, min(pilot.PILOT_STEPS, steps // 2), start=self.wavelet)
        if self._continues_grids:
            for self.inversion in multigrid.coarse_lassos(square, self.traits, job, steps):  # noqa: B020
                self.inversion.settings = self.job.settings
                yield self.inversion
        budget = multigrid.fine_steps(steps) if self.inversion else end - job.logbook.steps
        self.inversion = inversion = self._full_grid(frame, holds_shape)
        holes, cycle = square.spread & ~square.known & ~square.gap, lasso_and_wavelet
        if self._continues_grids and holes.any():
            cycle, inversion.updated = near_gap.lasso_and_data_update, holes
        self._stage = stage = Stage(inversion, "full grid" if self._continues_grids else "all gathers", budget, cycle)
        settled = min(pilot.PILOT_STEPS, budget - DEBIAS_STEPS * bool(frame))
        yield from stage.lassos(settled)
        if stage.steps <= settled:
            budget = self._searched(stage, budget, steps if settings.iterations is None else end - job.logbook.steps)
        job.logbook.findings += [Finding(Kind.AMBIGUOUS)] if inversion.is_ambiguous else []
        yield from self._stage.to_the_end(budget)

    def _searched(self, stage: Stage, budget: int, left: int) -> int:
        """Act on a search for a sparser wavelet, with so many steps `left`. Returns the budget to go on with."""
        inversion, logbook = stage.inversion, self.job.logbook
        sparser, is_far, inversion.is_ambiguous = sparsest_wavelet(inversion)
        if sparser is None:
            return budget
        if is_far and left >= pilot.ROUGH_STEPS:
            inversion.restart_with(sparser)
            self._stage, logbook.planned = Stage(inversion, "sparser wavelet", left, stage.cycle), logbook.steps + left
            return left
        if is_far:
            inversion.is_ambiguous = True
        elif logbook.stop_reason is Stop.ITERATIONS and stage.steps < budget:
            inversion.set_wavelet(sparser)  # it only lost an echo, so the next Lasso goes on from this response
        return budget

    def lassos(self) -> Iterator[Inversion]:
        """The scattering terms are only as good as g, so they take over from a solve on the line as it was filled."""
        job, settings = self.job, self.job.settings
        scatters = settings.gaps in SCATTERING_SOLVERS and bool(self.square.gap.any())
        self._continues_grids = settings.accelerate == "multigrid" and self.response is None
        steps = job.budget(MULTIGRID_STEPS if self._continues_grids and not scatters else FULL_STEPS)
        first, before = (steps + 1) // 2 if scatters else steps, job.logbook.steps
        fill = self.square.cube.copy() if scatters else None
        yield from self._first_stage(first, scatters)
        if scatters and self.inversion:
            left = steps - (
                job.logbook.steps - before if settings.iterations else min(job.logbook.steps - before, first)
            )
            cycle, self._first_fill = near_gap.gap_cycle(self.inversion, settings.gaps), fill
            self._stage = Stage(self.inversion, settings.gaps, left, cycle)
            yield from self._stage.to_the_end(left)

    def further_lassos(self) -> Iterator[Inversion]:
        """Go on with the last stage, once `lassos` has ended."""
        assert self._stage
        self._stage.forget_stall()
        return self._stage.lassos(self._stage.steps + self.job.budget(FULL_STEPS))

    def _linear_solve(self, surface: SquareSurface, wavelet: Wavelet, half_length: float) -> Traces:
        """The sparse g lacks the weak events, and the linear solve has them all."""
        covering = surface if self._part is self._before.surface else self._before.surface
        return covering.multiples(refined(surface, wavelet, self.job, half_length))

    def state(self) -> State:
        """After the last Lasso so far. It leaves the Lassos free to go on."""
        assert self.inversion
        inversion, part = self.inversion if self.inversion.square is self.square else self._full_grid(None), self._part
        state, cube, gap = inversion.state(self._before), self.square.cube, self.square.gap
        if not state.wavelet or (self._first_fill is None and not self._continues_grids):
            return state
        cells = inversion.updated
        better = part if cells is None else part.with_traces(cube, cells)
        state = replace(state, surface=better) if part is state.surface else state
        if self._first_fill is None or not (sparse := state.multiples):
            multiples = self._linear_solve(better, inversion.found_wavelet(), MULTIGRID_REFINEMENT)
            return replace(state, multiples=multiples, by_sparse_response=False)
        blend = part.with_traces(MOVEOUT_SHARE * self._first_fill + (1 - MOVEOUT_SHARE) * cube, gap)
        linear = self._linear_solve(blend, inversion.found_wavelet(), pilot.REFINEMENT)

        def blended(gathers: Gathers) -> Array:
            return SPARSE_SHARE * sparse(gathers) + (1 - SPARSE_SHARE) * linear(gathers)

        return replace(state, multiples=blended)


def _with_mended_wavelet(state: State, given: Wavelet, job: Job) -> State:
    """A wavelet that was given is published in its own shape, but is never quite right."""
    free = replace(job, settings=replace(job.settings, wavelet=None, wavelet_start=0.0))
    mended = refined(next(state.surface.parts()), given, free, pilot.REFINEMENT)
    return replace(state, multiples=state.surface.multiples(mended))


def robust(state: State, job: Job) -> Iterator[State]:
    settings = job.settings
    if job.method.iterates(settings):
        epsi = RobustEpsi(state, job)
        for _ in epsi.lassos():
            pass
        yield epsi.state()
    elif settings.wavelet is not None and settings.polish and state.wavelet:
        yield _with_mended_wavelet(state, state.wavelet, job)


def sparse_response(square: Square, wavelet: Wavelet, job: Job) -> Array:
    """Lassos on every gather, where only the wavelet was found. That is published, so g takes up any new scale."""
    traits = replace(measure(square, job.settings), lags=wavelet.lags)
    inversion = Inversion(square, traits, job, frame=_curvelets(square, job))
    inversion.start_with(wavelet, holds_shape=True)
    inversion.least_sigma = FINISHING_SIGMA
    solve(inversion, "impulse response", job.budget(FINISHING_STEPS))
    found, given = (float(own.samples @ wavelet.samples) for own in (inversion.found_wavelet(), wavelet))
    return inversion.response * (found / (given or 1.0))


def modelled_primaries(square: Square, response: Array, wavelet: Wavelet, job: Job) -> Array:
    """The wavelet times the impulse response, like the square's cube."""
    traits = measure(square, job.settings)
    primaries = WaveletConvolution(traits.spectra(square), response, wavelet.lags, np.zeros(square.known.shape, int))
    return primaries.forward(wavelet.samples / square.step)
