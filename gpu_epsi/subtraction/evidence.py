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

CHANCE = 2.0  # that log-likelihood, for each doubling of the taps; data without multiples give up to about 1.2
BUBBLE_TAPS = 2  # to each side of the floor's time


def _evidence(gathers: Gathers, models: list[Model], scene: Scene) -> float:
    """Of the first model alone or of all, over what chance gives.

    A gun's bubble repeats every event too, but at one delay for all angles. So only what such an echo cannot explain
    counts.
    """
    floors, terms = scene.under_shots(gathers), [Term.in_time(model.traces(gathers), model.lags) for model in models]
    lags = round(floors.mean() / gathers.dt) + scene.passband.lags(-BUBBLE_TAPS, BUBBLE_TAPS, gathers.dt)
    echo = Term.in_time(gathers.traces, lags[lags * gathers.dt > scene.period])
    fit = JointFit(gathers, [*terms, echo], scene.fit_weight(gathers), scene.period, rounds=2)
    alone, *scores = fit.held_out([[len(terms)], [0], range(len(terms)), [0, len(terms)], range(len(terms) + 1)])
    taps = np.cumsum([len(term.lags) for term in terms])[[0, -1]]
    # No chance likeness lasts while the floor's time changes by a period, so such gathers are independent.
    periods = fit.periods * min(len(gathers), 1 + np.ptp(floors) / scene.period)
    gains = np.reshape(scores, (2, 2)).max(axis=0) - max(alone, 0)
    return float((gains * periods / (CHANCE * np.log2(taps.clip(2)))).max())


def holds_multiples(gathers: Gathers, models: list[Model], scene: Scene) -> bool:
    """By models that were never fitted to these data, where their filters were not: on near traces, or on all."""
    return any(_evidence(part, models, scene) > 1 for part in (scene.nearest_part(gathers), gathers))
