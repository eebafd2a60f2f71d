"""Whether data are as clean as the model of EPSI, and what its subtraction does to their primaries."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.mutes import fit_weight, where_multiples_can_be
from gpu_epsi.infill.sides import dense_sides
from gpu_epsi.pipeline.raw import LEAST_RELIEF
from gpu_epsi.pipeline.sea_floor import find_floor, nearest_part
from gpu_epsi.pipeline.sparing import Trial
from gpu_epsi.prediction.water_layer import water_layer
from gpu_epsi.subtraction.joint import JointFit
from gpu_epsi.survey.sea_floor import reflection_window
from gpu_epsi.wavefield.gathers import Gathers, Model, tap_lags
from gpu_epsi.wavefield.water import VELOCITY, Water

SURE = 1.2  # a held-out relief that the water-layer terms alone seldom reach
PRESENT, CLEAN = 0.08, 0.3  # shares explained: chance gives about 0.02, and modelled lines 0.35 or more
LEAD = 1.25  # by which the water-layer terms must fit better, to overrule a clean fit
SHORTEST_TRIAL = 25  # dominant periods after the first multiple; in fewer, a chance likeness can pass any test


class Verdict(NamedTuple):
    raw: bool  # the water-layer terms describe the data better
    present: bool  # the multiples are in the data
    kept: float


def examine(gathers: Gathers, multiples: Array, with_rival: bool) -> Verdict:
    """`gathers` are a few shots, and `multiples` their prediction as clean data."""
    band = signal_band(gathers)
    floors = [reflection_window(gathers, shot, band, VELOCITY)[1] for shot in range(len(gathers.live))]
    water = Water(np.array(floors))
    model = Model("clean", multiples, tap_lags(-3, 3, band, gathers.dt))
    explained = JointFit(gathers, [model], where_multiples_can_be(gathers, water, band), band, 2).held_out_share()
    if with_rival and gathers.time[-1] > 2 * floors[0] + SHORTEST_TRIAL * band.period:
        first = np.zeros(1, int)
        gather, water_there = gathers.shots(first), water.shots(first)
        near = nearest_part(gather, floors[0], band)

        def relief(models: list[Model]) -> float:
            return JointFit(near, models, fit_weight(near, water_there, band), band, 2).held_out_relief()

        own = relief([model._replace(traces=near.part_of(multiples[:1], gather))])
        if own < SURE:
            near = low_cut(near)
            found = find_floor(near, water_there, band)
            rival = relief(water_layer(near, dense_sides(near, found, band), found, band, deep=False))
            if rival >= LEAST_RELIEF and (explained < CLEAN or rival > LEAD * own):
                return Verdict(True, True, 1.0)
    if explained < PRESENT:
        return Verdict(False, False, 1.0)
    trial = Trial(gathers, [model], water, band, lambda gathers, water: [], 2)
    return Verdict(False, True, float(trial.outcome(lambda data, fitted: fitted[0].traces)[1].min()))
