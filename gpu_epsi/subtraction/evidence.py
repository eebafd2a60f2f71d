"""Whether gathers hold multiples at all, or only primaries that are like them by chance.

A score is a fall in the logarithm of the power, for each dominant period. Times the periods that were fitted it is a
log-likelihood, which chance bounds on a record of any length.
"""

import numpy as np

from gpu_epsi.subtraction.matching import Term
from gpu_epsi.subtraction.stationary import JointFit
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Model
from gpu_epsi.wavefield.scene import Scene

CHANCE = 1.7  # that log-likelihood, for each doubling of the taps; data without multiples give up to about 1.2
BUBBLE_TAPS = 2  # to each side of the floor's time
BUBBLE_SCORE = 0.1  # the most that a bubble lends to the models: it rings only at low frequencies


def _evidence(gathers: Gathers, models: list[Model], scene: Scene) -> float:
    """Of the first model alone or of all, over what chance gives.

    A gun's bubble repeats every event too, but at one delay for all angles. So what such an echo explains does not
    count, as far as a bubble could give it.
    """
    floors, terms = scene.under_shots(gathers), [Term.in_time(model.traces(gathers), model.lags) for model in models]
    lags = round(floors.mean() / gathers.dt) + scene.passband.lags(-BUBBLE_TAPS, BUBBLE_TAPS, gathers.dt)
    echo = Term.in_time(gathers.traces, lags[lags * gathers.dt > scene.period])
    fit = JointFit(gathers, [*terms, echo], scene.fit_weight(gathers), scene.period, rounds=2)
    alone, *scores = fit.held_out([[len(terms)], [0], range(len(terms)), [0, len(terms)], range(len(terms) + 1)])
    taps = np.cumsum([len(term.lags) for term in terms])[[0, -1]]
    # Gathers are independent witnesses as far as they differ.
    periods = fit.periods * (1 + (len(gathers) - 1) * (1 - max(scene.likeness(gathers), 0)))
    plain, with_echo = np.reshape(scores, (2, 2))
    gains = np.maximum(np.maximum(plain, with_echo) - max(alone, 0), plain - BUBBLE_SCORE)
    return float((gains * periods / (CHANCE * np.log2(taps.clip(2)))).max())


def holds_multiples(gathers: Gathers, models: list[Model], scene: Scene) -> bool:
    """By models that were never fitted to these data, where their filters were not: on near traces, or on all."""
    return any(_evidence(part, models, scene) > 1 for part in (scene.nearest_part(gathers), gathers))
