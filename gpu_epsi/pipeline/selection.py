"""Which models to subtract, if any: one fit of them all on a few gathers, and one held-out score for each set."""

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.evidence import CONVINCING, HALVED, holds_multiples
from gpu_epsi.subtraction.stationary import JointFit, penalised
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Family, Model
from gpu_epsi.wavefield.scene import Scene

FALLBACKS = 3


class Selection(NamedTuple):
    models: list[Model]
    filtered: bool = True  # or its one model is subtracted as it is
    suffices: bool = False  # an inversion, beside which no other model was tried

    @property
    def is_rough(self) -> bool:
        """Then it errs in ways that change with offset and time."""
        return self.filtered and not self.suffices

    @property
    def taps(self) -> int:
        return sum(len(model.lags) for model in self.models)


def _sufficient(gathers: Gathers, model: Model, scene: Scene, settings: Settings) -> list[Selection]:
    """An inversion alone, if as it is it explains far more than chance could, and needs no more than a touch."""
    fit, as_it_is = JointFit.of_models(gathers, [model], scene), Selection([model], filtered=False, suffices=True)
    score, filtered = fit.log_power_reduction(model.traces(gathers)), as_it_is._replace(filtered=True)
    if score <= CONVINCING:
        return []
    if score > penalised(fit.held_out(), [len(model.lags)])[0]:
        return [filtered if settings.polish and settings.subtraction == "l2" else as_it_is]
    if score < HALVED:  # other models may mend what is left
        return []
    return [filtered, as_it_is] if settings.polish else [as_it_is]


def select_models(
    gathers: Gathers, predictions: Iterator[list[Model]], scene: Scene, settings: Settings
) -> list[Selection]:
    """The best set, then ever simpler ones to fall back on; or none. No prediction follows one that suffices."""
    groups = list[list[Model]]()
    for group in predictions:
        # An earlier inversion that failed this test may still do better through a filter.
        if not groups and group[0].may_suffice and (enough := _sufficient(gathers, group[0], scene, settings)):
            return enough
        groups.append(group)
    if not (models := [model for group in groups for model in group]):
        return []
    fit = JointFit.of_models(gathers, models, scene)
    edges = np.cumsum([0, *map(len, groups)]).tolist()
    runs = [range(*ends) for ends in combinations(edges, 2)]
    # A few events cannot fix the filters of many models, so the first of each prediction is also tried alone.
    # It is charged for the taps of them all, so it wins only where they fail.
    wholes = [range(*ends) for ends in pairwise(edges) if ends[1] - ends[0] > 1]
    sizes = [Selection(models[run.start : run.stop]).taps for run in runs + wholes]
    runs += [run[:1] for run in wholes]
    selections, scores = [Selection(models[run.start : run.stop]) for run in runs], fit.held_out(runs)
    unfitted = [model for model in models if model.family is not Family.INVERTED] or models
    if not holds_multiples(gathers, unfitted, scene):
        return []
    if len(models) == 1 and not settings.polish and models[0].family is Family.INVERTED:
        return [Selection(models, filtered=False)]
    # A filter on an inversion may only learn from the primaries. Without one, its wavelet was fitted as freely.
    if not models[0].needs_filter and settings.subtraction == "huber":
        selections.append(Selection(models[:1], filtered=False))
        fitted = fit.log_power_reduction(models[0].traces(gathers))  # and not held out, so a small one is no proof
        scores, sizes = np.r_[scores, fitted if fitted > CONVINCING else min(fitted, scores[0])], [*sizes, sizes[0]]
    ranked = [selections[trial] for trial in np.argsort(-penalised(scores, sizes), kind="stable")]
    simpler = ranked[:1]
    for selection in ranked:
        if (selection.filtered, selection.taps) < (simpler[-1].filtered, simpler[-1].taps):
            simpler.append(selection)
    return simpler[:FALLBACKS]
