"""The sea floor under one gather, by trial: every clue gives candidates, and the fit of their multiples decides."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.prediction import convolved, water_layer
from gpu_epsi.seafloor.picking import is_hidden, picked_channels, reflection_windows
from gpu_epsi.seafloor.reverberation import Reverberation
from gpu_epsi.seafloor.tracking import BRIEF
from gpu_epsi.subtraction.matching import Term
from gpu_epsi.subtraction.stationary import JointFit, best_trial
from gpu_epsi.surfaces.flat import FlatEarth
from gpu_epsi.surfaces.stations import Grid
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import periods_in
from gpu_epsi.wavefield.scene import Scene, SeaFloor
from gpu_epsi.wavefield.state import State

CANDIDATES = 3
FAVOUR = 1.15  # for the best correlation: two bounces at half the time fit nearly as well as one
STATED_ERROR = 0.45  # dominant periods by which the multiples may move a stated depth: less than to the next cycle
LEAST_DIP = 0.4  # dominant periods at the far offset; the filters take up less
CHANCE_OF_A_DIP = 8.0  # a score times the periods fitted: the best of many planes reaches 7 on primaries alone
ONE_DELAY = 0.3  # dominant periods of change in floor time, within which one late wavelet could fit all primaries
ALIKE = 0.95  # a correlation between gathers
UNREVERSED, PLAINLY_UNREVERSED = -0.3, -0.6  # cosines; the second is for gathers that differ, by structure or noise


class Sounding(NamedTuple):
    """Times are two-way, in seconds."""

    place: complex  # of the shot
    time: float  # by the multiples
    pick: float  # by the first reflection, or NaN where the direct wave hides that
    header: float  # or zero


def _state(gather: Gathers, scene: Scene) -> State:
    return State(FlatEarth(gather, gather, scene, Grid(gather.spacing)))


def _fit(gather: Gathers, scene: Scene, weight: Array, orders: int = 2) -> float:
    """How well this floor's multiples fit. Those of a hard floor are reversed, unlike an air gun's bubble."""
    models = [model for model in water_layer.models(_state(gather, scene)) if model.order <= orders]
    fit = JointFit(
        gather, [Term.in_time(model.traces(gather), model.lags) for model in models], weight, scene.period, 2
    )
    gain = sum(taps @ np.cos(2 * np.pi * models[0].lags * gather.dt / scene.period) for taps in fit.taps[:2])
    return fit.log_power_reduction() if gain < 0 else 0.0


def sound(gather: Gathers, scene: Scene, header: float = 0.0, stated: float = 0.0) -> Sounding:
    """`header` and `stated` are floor times, or zero. Only the header may be overruled."""
    windows, slack = reflection_windows(picked_channels(gather, scene), scene), STATED_ERROR * scene.period
    (earliest, pick, latest), clue = windows[0].tolist(), header
    if stated:
        earliest, pick, latest, clue = max(stated - slack, stated / 2), stated, stated + slack, 0.0
    elif not earliest - scene.period < header < latest + scene.period:
        clue = 0.0
    near = scene.level_at(latest).nearest_part(gather)
    weight = scene.level_at(pick).fit_weight(near)
    peaks = Reverberation(near, scene.level_at(clue or pick), weight).periods(earliest, latest)
    peaks = [time for time in peaks if earliest <= time <= latest]
    floors = peaks[:CANDIDATES] or [pick]
    if clue:
        floors += [time for time in peaks[CANDIDATES:] if abs(time - clue) < slack] + [clue]
    # Among few events, the second multiple of a floor that is too shallow would be matched to a primary.
    orders = 1 if gather.time[-1] < 2 * pick + BRIEF * scene.period else 2
    scores = np.array(gather.backend.map(lambda floor: _fit(near, scene.level_at(floor), weight, orders), floors))
    scores[0] *= FAVOUR
    seen = np.nan if is_hidden(windows, scene)[0] else windows[0, 1]
    return Sounding(complex(gather.sources[0]), floors[best_trial(scores)], float(seen), header)


def with_dip(gather: Gathers, scene: Scene) -> SeaFloor:
    """The scene's level floor, or a plane that fits the whole gather's multiples better."""
    whole = scene.nearest_part(gather, np.inf)
    weight = scene.fit_weight(whole)
    dipping = Reverberation(whole, scene, weight).dipping()
    if np.abs(dipping.slopes).max() * gather.distances.max() < LEAST_DIP * scene.period:
        return scene.floor
    floors, periods = (scene.floor, dipping), float(periods_in(weight, scene.period / gather.dt))
    level, tilted = gather.backend.map(lambda floor: periods * _fit(whole, scene.over(floor), weight), floors)
    return floors[best_trial(np.array([max(level, CHANCE_OF_A_DIP), tilted]))]


def water_layer_score(gather: Gathers, scene: Scene) -> tuple[float, float]:
    """The held-out score of one gather's wavelet-free models, wherever its floor is; and that floor's time."""
    scene = scene.level_at(time := sound(gather, scene).time)
    state = _state(near := scene.nearest_part(gather), scene)
    return float(
        JointFit.of_models(near, water_layer.models(state) + convolved.models(state), scene).held_out()[0]
    ), time


def lacks_reversal(gathers: Gathers, multiples: Array, scene: Scene) -> bool:
    """Whether predicted multiples, like the gathers, lack the reversal that the sea surface gives them.

    Where each multiple follows a primary at one small delay, a wavelet that is late by that delay and reversed fits
    the primaries instead, and often better. Planted primaries cannot show that, but the polarity does.
    """
    if np.ptp(scene.floor.at(gathers.midpoints)) > ONE_DELAY * scene.period:
        return False
    near = scene.nearest_part(gathers.select(gathers.fullest(1)))
    weight = scene.where_multiples_can_be(near) * near.backend.upload(near.live[..., None])
    limit = UNREVERSED if scene.likeness(gathers.select(gathers.fullest(2))) > ALIKE else PLAINLY_UNREVERSED
    return Reverberation(near, scene, weight).reversal(near.part_of(multiples, gathers)) < limit
