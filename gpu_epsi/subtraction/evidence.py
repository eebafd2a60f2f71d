"""Whether gathers hold multiples at all, or only primaries that are like them by chance.

A held-out score is a fall in the logarithm of the power. Times the dominant periods that were fitted it is a
log-likelihood, which chance bounds on a record of any length.
"""

import numpy as np

from gpu_epsi.subtraction.matching import Term
from gpu_epsi.subtraction.stationary import JointFit
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Model
from gpu_epsi.wavefield.scene import Scene

CHANCE, FAINT_CHANCE = 1.2, 3.0  # that log-likelihood: beside a bubble's score, and as the only evidence
BUBBLE_SCORE = 0.09  # the most that a gun's bubble lends to the models, since it rings only at low frequencies
BUBBLE_TAPS = 2  # to each side of the floor's time
CONVINCING = 0.4  # a score: more than a wavelet can gain by being fitted to primaries
HALVED = np.log(2)  # the score for half the power: no primary follows a multiple's moveout so well


def _are_borne_out(gathers: Gathers, models: list[Model], scene: Scene) -> bool:
    """The first model of any family alone, or all.

    A bubble repeats every event too, but at one delay for all angles. So a faint score counts only as far as such an
    echo cannot give it.
    """
    terms = [Term.in_time(model.traces(gathers), model.lags) for model in models]
    lags = scene.passband.lags(-BUBBLE_TAPS, BUBBLE_TAPS, gathers.dt)
    lags += round(scene.under_shots(gathers).mean() / gathers.dt)
    echo, last = Term.in_time(gathers.traces, lags[lags * gathers.dt > scene.period]), len(terms)
    fit = JointFit(gathers, [*terms, echo], scene.fit_weight(gathers), scene.period, rounds=2)
    families = [model.family for model in models]
    firsts = [[families.index(family)] for family in dict.fromkeys(families)]
    of_echo, with_echo, *scores = fit.held_out([[last], [0, last], range(last), *firsts])
    witnesses = 1 + (len(gathers) - 1) * (1 - max(scene.likeness(gathers), 0))  # as far as the gathers differ
    after_first_multiple = (gathers.time[-1] - 2 * scene.under_shots(gathers).min()) / scene.period + 1
    periods = max(min(fit.periods, after_first_multiple), 1) * witnesses
    is_plain = max(scores) > min(BUBBLE_SCORE + CHANCE / periods, HALVED)
    return bool(is_plain or with_echo - max(of_echo, 0) > FAINT_CHANCE / periods)


def holds_multiples(gathers: Gathers, models: list[Model], scene: Scene) -> bool:
    """By models that were never fitted to these data, where their filters were not: on near traces, or on all."""
    return any(_are_borne_out(part, models, scene) for part in (scene.nearest_part(gathers), gathers))
