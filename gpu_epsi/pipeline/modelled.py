"""Whether data are as clean as the model of EPSI, and what its subtraction does to their primaries."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.band import signal_band
from gpu_epsi.conditioning.mutes import where_multiples_can_be
from gpu_epsi.pipeline.sparing import Trial
from gpu_epsi.subtraction.joint import JointFit
from gpu_epsi.survey.sea_floor import reflection_window
from gpu_epsi.wavefield.gathers import Gathers, Model, tap_lags
from gpu_epsi.wavefield.water import VELOCITY, Water


def examine(gathers: Gathers, multiples: Array) -> tuple[float, float]:
    """For a few shots: the share that the multiples explain of traces held out, and the share of primaries kept."""
    band = signal_band(gathers)
    floors = [reflection_window(gathers, shot, band, VELOCITY)[1] for shot in range(len(gathers.live))]
    water = Water(np.array(floors), point_source=False)
    models = [Model("epsi", multiples, tap_lags(-3, 3, band, gathers.dt))]
    explained = JointFit(gathers, models, where_multiples_can_be(gathers, water, band), band, 2).held_out_share()
    trial = Trial(gathers, models, water, band, lambda gathers, water: [], 2)
    return explained, float(trial.outcome(lambda data, fitted: fitted[0].traces)[1].min())
