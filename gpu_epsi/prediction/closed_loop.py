"""The closed loop: solve, mend the wavelet, and rebuild what was not recorded. Lopez and Verschuur (2015).

Moveout and interpolation are right for primaries and wrong for multiples. So only the primaries are carried to where
nothing was recorded, and the solve adds their multiples there. That has no free unknowns, which would eat primaries.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpu_epsi.prediction.newton import WaveletSteps
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.state import State

MOVEOUT, MOST_ROUNDS = 0.4, 3  # dominant periods by which the floor moves across the gap, for each round
EXPLAINS = 0.1  # a score: with less, the solve's multiples would only spoil the fill for the other models


def _rounds(shots: Gathers, scene: Scene) -> int:
    """The more events move across the gap, the worse the first fill, and so the first solve."""
    floor = float(np.median(scene.under_shots(shots)))
    moveout = np.hypot(floor, shots.nearest / scene.velocity) - floor
    return int(np.clip(np.ceil(moveout / (MOVEOUT * scene.period)), 1, MOST_ROUNDS))


def updates(state: State, job: Job) -> Iterator[State]:
    """Not where Lassos run on every gather, or a layered earth has explained the data: those fill the gap too."""
    settings, surface, wavelet = job.settings, state.surface, state.wavelet
    if job.method.iterates(settings) or state.earth or not wavelet or not wavelet.samples.any():
        return
    if surface.scene.is_brief(surface.wanted):
        return
    steps, unfitted = WaveletSteps(surface.wanted.by_subline()[0], surface.scene), None
    # The pilot has seen all of a lone gather, and a longer filter would only fit its primaries.
    mends = settings.wavelet is None and not job.keeps_wavelet and len(steps.shots) > 1
    for _ in range(_rounds(steps.shots, surface.scene)):
        closure = surface.closure(wavelet, steps.shots)
        score = steps.score(closure.multiples)
        if mends:
            unfitted = score if unfitted is None else unfitted
            wavelet, score = steps.mended(wavelet, closure.multiples)
        if score < EXPLAINS:
            return
        if settings.gaps == "auto":
            surface = closure.rebuilt(wavelet)
        del closure
        yield replace(state, surface=surface, wavelet=wavelet, unfitted_score=unfitted)
