"""Find the sea floor by trial: every clue gives candidates, and the fit of their multiples decides."""

from dataclasses import replace

import numpy as np

from gpu_epsi.conditioning.mutes import fit_weight
from gpu_epsi.infill.sides import dense_gathers
from gpu_epsi.prediction.reverberation import Reverberation
from gpu_epsi.prediction.water_layer import water_layer
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.joint import JointFit
from gpu_epsi.survey.sea_floor import reflection_window
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import VELOCITY, Water

TRIAL_SPAN, TRIAL_CHANNELS = 500.0, 16  # m beyond the nearest offset, or these many channels if that is more
TRIAL_PERIODS = 60  # after the first multiple
SOUNDED_SHOTS = 8
CANDIDATES = 3
FAVOUR = 1.15  # for the best correlation: two bounces at half the time fit nearly as well as one
STATED_ERROR = 0.012  # s; a stated depth may be below the keel, or for another velocity


def nearest_part(gathers: Gathers, floor: float, band: Band) -> Gathers:
    """Where multiples are strongest, and least aliased."""
    distance = np.sort(np.abs(gathers.offsets[gathers.live.any(axis=0)]))
    reach = max(distance[0] + TRIAL_SPAN, distance[:TRIAL_CHANNELS][-1])
    return gathers.near(reach, 2 * floor + TRIAL_PERIODS * band.period)


def relief(gather: Gathers, water: Water, band: Band, muted_for: Water) -> float:
    """How well this water's multiples fit. Those of a hard floor are reversed, unlike an air gun's bubble."""
    models = water_layer(dense_gathers(gather, water, band))
    fit = JointFit(gather, models, fit_weight(gather, muted_for, band), band, rounds=2)
    bounces = [(model, taps) for model, taps in zip(models, fit.taps) if model.name in ("one bounce", "source side")]
    gain = sum(taps @ np.cos(2 * np.pi * model.lags * gather.dt / band.period) for model, taps in bounces)
    return fit.relief() if gain < 0 else 0.0


def find_floor(gather: Gathers, start: Water, band: Band, header: float = 0.0, stated: float = 0.0) -> Water:
    """The water under one gather. `header` and `stated` are floor times, or zero; only the header may be overruled."""
    earliest, pick, latest = reflection_window(gather, 0, band, start.velocity)
    if stated:
        earliest, pick, latest = max(stated - STATED_ERROR, stated / 2), stated, stated + STATED_ERROR
    elif not earliest - band.period < header < latest + band.period:
        header = 0.0
    near = nearest_part(gather, latest, band)

    def at(floor: float) -> Water:
        return replace(start, floor=np.array([floor]))

    scan = Reverberation(dense_gathers(near, at(header or pick), band), fit_weight(near, at(pick), band))
    peaks = [time for time in scan.periods(earliest, latest) if earliest <= time <= latest]
    floors = peaks[:CANDIDATES] or [pick]
    if header and not stated:
        floors += [time for time in peaks[CANDIDATES:] if abs(time - header) < STATED_ERROR] + [header]
    reliefs = [relief(near, at(floor), band, at(pick)) for floor in floors]
    reliefs[0] *= FAVOUR
    return at(floors[int(np.argmax(reliefs))])


def find_dip(gather: Gathers, water: Water, band: Band) -> Water:
    whole = gather.near(np.inf, 2 * water.floor[0] + TRIAL_PERIODS * band.period)
    dipping = Reverberation(dense_gathers(whole, water, band), fit_weight(whole, water, band)).dipping(water)
    if abs(dipping.dip) * np.abs(gather.offsets).max() < 0.4 * band.period:
        return water
    return max((water, dipping), key=lambda trial: relief(whole, trial, band, water))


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
