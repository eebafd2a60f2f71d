"""Raw records: the water-layer terms and any other prediction, fitted together."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.mutes import fit_weight, where_multiples_can_be
from gpu_epsi.infill.sides import dense_sides
from gpu_epsi.methods.pattern import separate
from gpu_epsi.methods.settings import Settings
from gpu_epsi.pipeline.sea_floor import find_dip, find_floor, nearest_part
from gpu_epsi.pipeline.sparing import LADDER, Trial, choose_stiffness, parts, varied
from gpu_epsi.prediction.water_layer import DEEP, water_layer
from gpu_epsi.subtraction.joint import ROUNDS, JointFit
from gpu_epsi.wavefield.gathers import Band, Gathers, Model
from gpu_epsi.wavefield.water import VELOCITY, Water

SOUNDED_SHOTS = 8
LEAST_RELIEF = 0.12  # held out; chance gives up to about 0.05, and the weakest field gather 0.35


class Subtracted(NamedTuple):
    multiples: Array  # None where the data hold none
    kept: float


def find_water(gathers: Gathers, band: Band, depths: np.ndarray, settings: Settings, point_source: bool) -> Water:
    """`depths` are the headers', for each shot."""
    velocity = settings.water_velocity or VELOCITY
    shots, stated = gathers.fullest(SOUNDED_SHOTS), 2 * (settings.water_depth or 0) / velocity
    start = Water(np.zeros(1), velocity, point_source)
    found = [
        find_floor(gathers.shots(shots[[i]]), start, band, 2 * depths[shot] / velocity, stated)
        for i, shot in enumerate(shots)
    ]
    if len(gathers.live) == 1:
        return find_dip(gathers, found[0], band)
    floors = np.concatenate([water.floor for water in found])
    return replace(start, floor=np.interp(gathers.positions, gathers.positions[shots], floors))


def holds_multiples(gathers: Gathers, models: list[Model], water: Water, band: Band) -> bool:
    """Whether the models help where they were not fitted: on the nearest traces, or else on all."""
    for part in (nearest_part(gathers, float(water.floor.max()), band), gathers):
        cut = [model._replace(traces=part.part_of(model.traces, gathers)) for model in models]
        relief = JointFit(part, cut, fit_weight(part, water, band), band, rounds=2).held_out_relief()
        if relief >= LEAST_RELIEF:
            return True
    return False


def subtract(
    gathers: Gathers, others: Callable[[], list[Model]], water: Water, band: Band, settings: Settings
) -> Subtracted:
    def water_terms(gathers: Gathers, water: Water) -> list[Model]:
        if settings.method not in ("robust", "water-layer"):
            return []
        return water_layer(gathers, dense_sides(gathers, water, band), water, band, settings.method == "robust")

    # A wavelet is fitted to all the traces, so the models that need none are the better witnesses.
    terms = water_terms(gathers, water)
    models = terms or others()
    if not holds_multiples(gathers, models, water, band):
        return Subtracted(None, 1.0)
    models = terms + others() if terms else models
    rounds = 1 if settings.subtraction == "l2" else ROUNDS
    # Where even one filter for each model takes primaries, there are too many models for so few events.
    simpler = [model for model in models if model.name != DEEP], models[len(terms) :]
    trials = []
    for models in [models, *(fewer for fewer in simpler if 0 < len(fewer) < len(models))]:  # noqa: B020
        trial = Trial(gathers, models, water, band, water_terms, rounds)
        trials.append((trial.safe_strength(partial(varied, band=band, stiffness=None))[0], -len(trials), models, trial))
        if trials[-1][0] == 1:
            break
    *_, models, trial = max(trials)
    taps = JointFit(gathers, models, fit_weight(gathers, water, band), band, rounds).taps
    fitted = parts(gathers, models, taps, water, band)
    if settings.subtraction == "pattern" and settings.polish:

        def by_pattern(data: Gathers, fitted: list[Model]) -> Array:
            model, period = varied(data, fitted, band, None), band.period / data.dt
            return (data.traces - separate(data.backend, data.traces, model, period, False)) * (model != 0)

        strength, kept = trial.safe_strength(by_pattern)
        return Subtracted(strength * by_pattern(gathers, fitted), kept)
    choice = choose_stiffness(trial, LADDER if settings.polish else (), rounds)
    multiples = varied(gathers, fitted, band, choice.stiffness, rounds)
    return Subtracted(choice.strength * multiples * (where_multiples_can_be(gathers, water, band) > 0), choice.kept)
