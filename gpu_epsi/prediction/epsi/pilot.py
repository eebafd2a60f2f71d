"""The pilot: sparsity is needed only to find the wavelet, and a few gathers are enough for that."""

from collections.abc import Iterator
from dataclasses import replace

from gpu_epsi.findings import Finding, Kind
from gpu_epsi.prediction.epsi import robust
from gpu_epsi.prediction.epsi.inversion import Inversion
from gpu_epsi.prediction.epsi.refinement import refined
from gpu_epsi.prediction.epsi.search import sparsest_wavelet
from gpu_epsi.prediction.epsi.traits import measure
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.wavelet import Wavelet

GATHERS = 8
ROUGH_STEPS, PILOT_STEPS = 10, 20  # the wavelet's shape settles long before its scale
GUN_STEPS = 35  # a real gun's bubble more than doubles the wavelet's unknowns
REFINEMENT = 0.35  # dominant periods to each side; refinements compound, and a long filter fits primaries


def _solved(square: Square, job: Job, steps: int, stage: str, start: Wavelet | None = None) -> Inversion:
    inversion = Inversion(square, measure(square, job.settings), job, square.best_columns(GATHERS))
    if start:
        inversion.start_with(start)
    robust.solve(inversion, stage, steps)
    return inversion


def pilot_wavelet(square: Square, job: Job, steps: int, start: Wavelet | None = None) -> Wavelet:
    inversion = _solved(square, job, steps, "pilot", start)
    sparser, _, is_ambiguous = sparsest_wavelet(inversion)
    inversion.wavelet = inversion.wavelet if sparser is None else sparser
    job.logbook.findings += [Finding(Kind.AMBIGUOUS)] if is_ambiguous else []
    return inversion.found_wavelet()


def first_wavelet(state: State, job: Job) -> Iterator[State]:
    """A rough one, with which the near gap is filled again; and then, if it is to stand for all gathers, a good one.

    The state's own wavelet, if it has one, saves the first of those.
    """
    surface, wavelet = next(state.surface.parts()), state.wavelet
    square, share, is_new = surface.square(), job.share_without_response, state.wavelet is None
    refills = is_new and square.gap.any() and job.settings.gaps not in ("nmo", "radon")
    if refills and (job.settings.iterations or 3) >= 3:
        wavelet = _solved(
            square, job, min(ROUGH_STEPS, job.budget(ROUGH_STEPS, share / 3)), "first pilot"
        ).found_wavelet()
        # Sparsity takes some of the earth's phase for the wavelet's, which would misplace the moveout.
        wavelet = refined(surface, wavelet, job, REFINEMENT, rounds=1)
        state = replace(state, surface=state.surface.refilled(wavelet), wavelet=wavelet)
        yield state
        surface = next(state.surface.parts())
        square = surface.square()
    if not job.method.iterates(job.settings):
        steps = GUN_STEPS if square.point_source and is_new else PILOT_STEPS - ROUGH_STEPS * bool(wavelet)
        wavelet = pilot_wavelet(square, job, job.budget(steps, share), start=wavelet)
        del square
        yield replace(state, wavelet=refined(surface, wavelet, job, REFINEMENT))
