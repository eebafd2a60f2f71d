"""Predictions that take the earth as flat under each gather: for one gather, or for a line that hardly changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.choices import METHODS
from gpu_epsi.conditioning.band import low_cut
from gpu_epsi.conditioning.mutes import fit_end, fit_weight
from gpu_epsi.infill.closed_loop import close_the_loop
from gpu_epsi.infill.near_traces import SPAN
from gpu_epsi.infill.sides import dense_gathers
from gpu_epsi.operators.kriging import kriging
from gpu_epsi.pipeline.sea_floor import nearest_part
from gpu_epsi.prediction.layered import LayeredPrediction
from gpu_epsi.prediction.water_layer import water_layer
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.joint import JointFit
from gpu_epsi.wavefield.dense import DenseGathers
from gpu_epsi.wavefield.gathers import Band, Gathers, Model
from gpu_epsi.wavefield.layered import LayeredEarth
from gpu_epsi.wavefield.water import Water

DEEPEST = 25.0  # dominant periods of floor time; beyond it the fit holds no multiple, and the gap only steep waves
FEWEST_PERIODS = 30.0  # of record below the floor
LARGEST_RESIDUAL = 0.5
BENEFIT_OF_DOUBT = 0.78  # free filters also gain by fitting primaries, which the closed loop cannot
ALIKE = 0.6


class Loop(NamedTuple):
    """A closed loop that has proved itself on the recorded traces."""

    earth: LayeredEarth
    fitted_floor: float
    band: Band
    residual: float

    def _prediction(self, gathers: Gathers, water: Water) -> tuple[LayeredPrediction, DenseGathers]:
        prediction = LayeredPrediction(gathers, water, self.band, self.earth, self.fitted_floor)
        return prediction, dense_gathers(prediction.unexplained(low_cut), water, self.band)

    def models(self, gathers: Gathers, water: Water) -> list[Model]:
        prediction, unexplained = self._prediction(gathers, water)
        return low_cut_models(gathers, prediction.models(unexplained))

    def near_gap(self, gathers: Gathers, water: Water, shots: np.ndarray, offsets: np.ndarray) -> Array:
        prediction, unexplained = self._prediction(gathers, water)
        return near_gap(unexplained, prediction.filler(unexplained))(shots, offsets)


def low_cut_models(like: Gathers, models: list[Model]) -> list[Model]:
    """For those that hold a wavelet of their own making, whose lowest frequencies the working copy cannot check."""
    return [model._replace(traces=low_cut(like.holding(model.traces)).traces) for model in models]


def relief_of(gathers: Gathers, models: list[Model], water: Water, band: Band) -> float:
    return JointFit(gathers, models, fit_weight(gathers, water, band), band, rounds=2).held_out_relief()


def may_close(gather: Gathers, water: Water, band: Band, settings: Settings) -> bool:
    """Whether one gather has a near gap, and holds multiples that bounced in it."""
    floor, distance = float(water.floor[0]), np.abs(gather.offsets[gather.exists[0]])
    return bool(
        METHODS[settings.method].closes_loop
        and settings.gaps == "auto"
        and water.point_source
        and len(distance) >= 12
        and distance.min() >= gather.spacing
        and floor < DEEPEST * band.period
        and gather.time[-1] > np.hypot(floor, distance.min() / water.velocity) + FEWEST_PERIODS * band.period
    )


def try_closed_loop(
    gathers: Gathers, shot: int, water: Water, band: Band, settings: Settings, tow: tuple[float, float]
) -> Loop | None:
    """Fitted to one shot. None unless its multiples fit that shot's near traces better than the plain terms do."""
    gather, water = gathers.shots(np.array([shot])), water.shots(np.array([shot]))
    floor = float(water.floor[0])
    if not may_close(gather, water, band, settings):
        return None
    earth, residual = close_the_loop(gather, water, band, tow)
    if not residual < LARGEST_RESIDUAL:
        return None
    loop, near = Loop(earth, floor, band, residual), nearest_part(gather, floor, band)
    terms = water_layer(dense_gathers(near, water, band))
    own, plain = (relief_of(near, models, water, band) for models in (loop.models(near, water), terms))
    return loop if own > BENEFIT_OF_DOUBT * plain else None


def locally_flat(gathers: Gathers, shot: int, water: Water, band: Band) -> bool:
    """Whether a shot's near traces are much like those of one that lies a closed loop's span away."""
    other = int(np.abs(np.abs(gathers.positions - gathers.positions[shot]) - SPAN / 2).argmin())
    return nearest_part(gathers.shots(np.array([shot, other])), float(water.floor.mean()), band).likeness() > ALIKE


def holds_along(loop: Loop, gathers: Gathers, water: Water, band: Band, shots: np.ndarray) -> np.ndarray:
    """For each of `shots`, whether the loop's earth still beats the plain terms there."""
    some, water = gathers.shots(shots), water.shots(shots)
    some = nearest_part(some, float(water.floor.max()), band).near(np.inf, fit_end(water, band))
    families = loop.models(some, water), water_layer(dense_gathers(some, water, band))
    reliefs = np.zeros((len(shots), 2))
    for shot in range(len(shots)):
        one = np.array([shot])
        for family, models in enumerate(families):
            own = [model._replace(traces=model.traces[shot : shot + 1]) for model in models]
            reliefs[shot, family] = relief_of(some.shots(one), own, water.shots(one), band)
    return np.asarray(reliefs[:, 0] > np.maximum(BENEFIT_OF_DOUBT * reliefs[:, 1], 0.7 * reliefs[:, 0].max()))


def near_gap(
    dense: DenseGathers, filled: Callable[[int, int], Array] | None = None
) -> Callable[[np.ndarray, np.ndarray], Array]:
    """A function from shots and their signed offsets to traces."""
    recorded, sides = dense.recorded, dense.sides
    backend, grid = recorded.backend, sides[0].dense.offsets

    def traces(shots: np.ndarray, offsets: np.ndarray) -> Array:
        out = backend.zeros((len(shots), len(recorded.time)))
        for shot in np.unique(shots).tolist():
            own = shots == shot
            side = len(sides) - 1 if offsets[own].sum() >= 0 else 0
            gather = filled(side, shot) if filled else sides[side].dense.traces[shot : shot + 1]
            weights = kriging(np.r_[-grid[::-1], grid], np.abs(offsets[own]))
            even = backend.constant(weights[:, len(grid) :] + weights[:, len(grid) - 1 :: -1])
            out[backend.index(np.flatnonzero(own))] = even @ gather[0]
        return out

    return traces
