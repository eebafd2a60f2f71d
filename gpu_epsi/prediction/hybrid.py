"""A short greedy EPSI, which rebuilds the near gap and whose primaries start SRME. Lopez and Verschuur (2012)."""

from collections.abc import Iterator
from dataclasses import replace

from gpu_epsi.prediction import srme
from gpu_epsi.prediction.epsi import greedy
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.near_gap import GapSolver
from gpu_epsi.prediction.epsi.traits import measure
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.state import State

OPENING = 10.0  # SRME finds the deep primaries, so EPSI need only be sure of the shallow ones
STEPS, EVENTS, PASSES = 4, 2, 3
GAP_SHARE = 0.05  # of EPSI's step on the near gap; a long step would drop the events that so short a solve lacks


def updates(state: State, job: Job) -> Iterator[State]:
    part, budget = next(state.surface.parts()), job.budget(STEPS + PASSES, job.share_without_response)
    square, passes = part.square(), min(PASSES, budget)
    traits = measure(square, job.settings)
    inversion = Inversion(square, traits, job)
    greedy.solve(inversion, budget - passes, EVENTS, OPENING)
    wavelet = inversion.found_wavelet()
    if square.gap.any() and job.settings.gaps == "auto":
        gap = GapSolver(inversion)
        inversion.rewrite(part.refilled(wavelet).square().cube)
        inversion.lasso.refresh()
        gap.update_gap(inversion, GAP_SHARE)
        state = replace(state, surface=part.with_traces(square.cube, square.gap)) if part is state.surface else state
        del gap
    conservative = square.cube - inversion.multiples(inversion.response, inversion.lasso.spare_cubes()[0])
    spared = inversion.primaries(traits.spectra(square).new_cube(), inversion.wavelet)
    del inversion
    multiples, _ = srme.iterate(square, traits, job, passes, spared, conservative)
    yield replace(state, wavelet=wavelet, multiples=state.surface.solved(multiples), by_least_squares=True)
