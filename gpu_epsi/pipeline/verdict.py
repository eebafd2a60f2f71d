"""Whether data are raw records, or as clean as EPSI's model: from a few shots."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.direct_wave import direct_wave_level
from gpu_epsi.conditioning.mutes import where_multiples_can_be
from gpu_epsi.findings import Nature
from gpu_epsi.infill.sides import dense_gathers
from gpu_epsi.pipeline.over_flat import relief_of
from gpu_epsi.pipeline.raw import LEAST_RELIEF
from gpu_epsi.pipeline.sea_floor import find_floor, nearest_part, takes_primaries
from gpu_epsi.prediction.water_layer import water_layer
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.joint import JointFit
from gpu_epsi.subtraction.planting import reflections, shares_kept
from gpu_epsi.subtraction.polish import shape
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.sea_floor import reflection_window
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Band, Gathers, Model, tap_lags
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.upgoing import Upgoing
from gpu_epsi.wavefield.water import VELOCITY, Water

EXAMINED_SHOTS = 2
# A direct wave this strong shows raw data. Modelling leaves up to about 0.03; between the two, a line is worth a trial.
DIRECT_WAVE_IN_A_GATHER, DIRECT_WAVE_IN_A_LINE = 0.04, 0.15
SURE = 1.2  # a held-out relief that the water-layer terms alone seldom reach
CLEAN = 0.3  # the share explained: chance gives up to 0.26, and modelled lines without noise 0.35 or more
PRESENT = 0.04  # the held-out relief of one model, to which chance gives none
LEAD = 1.25  # by which the water-layer terms must fit better, to overrule a clean fit
SHORTEST_TRIAL = 25  # dominant periods after the first multiple; in fewer, a chance likeness can pass any test


class Sample(NamedTuple):
    """A few of a window's fullest shots."""

    chosen: np.ndarray  # their entries in its geometry
    channels: Channels
    gathers: Gathers
    peak: float

    @classmethod
    def of(cls, window: Window, backend: Backend) -> "Sample":
        geometry = window.geometry
        shots, fold = np.unique(geometry.shot, return_counts=True)
        shots = shots[fold >= 0.8 * fold.max()]
        chosen = np.flatnonzero(np.isin(geometry.shot, shots[evenly(len(shots), EXAMINED_SHOTS)]))
        channels = Channels(geometry.select(chosen), window.samples, window.dt)
        return cls(
            chosen, channels, channels.gathers(backend, window.reader(geometry.trace[chosen]), window.peak), window.peak
        )

    def volume(self, traces: np.ndarray) -> Array:
        return self.channels.gathers(self.gathers.backend, traces, self.peak).traces


def evident_nature(gathers: Gathers, geometry: Geometry, settings: Settings) -> Nature:
    """What can be told before any prediction, from a few shots after the low cut."""
    if settings.field:
        return Nature.FORCED
    level = direct_wave_level(gathers, signal_band(gathers), settings.water_velocity or VELOCITY)
    if level > (DIRECT_WAVE_IN_A_GATHER if geometry.flat else DIRECT_WAVE_IN_A_LINE):
        return Nature.DIRECT_WAVE
    return Nature.TOWED_GUN if settings.source_depth or geometry.depths.source.any() else Nature.CLEAN


class Verdict(NamedTuple):
    raw: bool  # the water-layer terms describe the data better
    present: bool  # the multiples are in the data
    unreversed: bool = False  # they seem to be, but have the polarity of primaries


def _picked_water(gathers: Gathers, band: Band) -> Water:
    return Water(np.array([reflection_window(gathers, shot, band, VELOCITY)[1] for shot in range(len(gathers.live))]))


def examine(gathers: Gathers, multiples: Array, with_rival: bool) -> Verdict:
    """`gathers` are a few shots, and `multiples` their prediction as clean data."""
    band = signal_band(gathers)
    water = _picked_water(gathers, band)
    model = Model("clean", multiples, tap_lags(-3, 3, band, gathers.dt))
    weight = where_multiples_can_be(gathers, water, band) * gathers.backend.upload(gathers.live[..., None])
    fit = JointFit(gathers, [model], weight, band, 2)
    explained = fit.held_out_share()
    if with_rival and gathers.time[-1] > 2 * water.floor[0] + SHORTEST_TRIAL * band.period:
        first = np.zeros(1, int)
        gather, water_there = gathers.shots(first), water.shots(first)
        near = nearest_part(gather, water.floor[0], band)
        own = relief_of(near, [model._replace(traces=near.part_of(multiples[:1], gather))], water_there, band)
        if own < SURE:
            near = low_cut(near)
            found = find_floor(near, water_there, band)
            rival = relief_of(near, water_layer(dense_gathers(near, found, band)), water_there, band)
            if rival >= LEAST_RELIEF and (explained < CLEAN or rival > LEAD * own):
                return Verdict(True, True)
    present = explained >= CLEAN or fit.held_out_relief() >= PRESENT
    unreversed = present and takes_primaries(gathers, multiples, replace(water, point_source=False), band)
    return Verdict(False, present and not unreversed, unreversed)


def kept_by_polish(gathers: Gathers, multiples: Array, upgoing: Upgoing, misfit: str) -> float:
    """The least share of a planted primary that survives the last filter of clean data."""
    backend, band = gathers.backend, signal_band(gathers)
    water, weight = _picked_water(gathers, band), backend.upload(gathers.live[..., None])
    events = reflections(gathers, water, band, where_multiples_can_be(gathers, water, band) * weight, np.inf)
    without, with_events = backend.map(
        lambda data: shape(upgoing, (data, multiples, weight), misfit)[0],
        (gathers.traces, gathers.traces + sum(events)),
    )
    return float(shares_kept(events, with_events - without).min())
