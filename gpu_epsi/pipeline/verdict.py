"""Whether data are raw records, or as clean as EPSI's model: from a few shots."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.direct_wave import direct_wave_level, stands_alone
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
from gpu_epsi.subtraction.polish import Polish
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.sea_floor import reflection_windows
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Gathers, Model, tap_lags
from gpu_epsi.wavefield.measures import fullest
from gpu_epsi.wavefield.water import VELOCITY, Water

EXAMINED_SHOTS = 2
# A direct wave this strong shows raw data. Modelling leaves up to about 0.03; between the two, a line is worth a trial.
DIRECT_WAVE_IN_A_GATHER, DIRECT_WAVE_IN_A_LINE = 0.04, 0.15
LONE_DIRECT_WAVE = 0.05  # which is enough in a line, if it stands alone
SURE = 1.2  # a held-out relief that the water-layer terms alone seldom reach
CLEAN = 0.3  # the share explained: chance gives up to 0.26, and modelled lines without noise 0.35 or more
PRESENT = 0.04  # the held-out relief of one model, to which chance gives none
LEAD = 1.25  # by which the water-layer terms must fit better, to overrule a clean fit
SHORTEST_TRIAL = 25  # dominant periods after the first multiple; in fewer, a chance likeness can pass any test


class Sample(NamedTuple):
    """A few of a window's fullest shots, on its innermost streamer."""

    chosen: np.ndarray  # their entries in its geometry
    channels: Channels
    gathers: Gathers
    peak: float

    @classmethod
    def of(cls, window: Window, backend: Backend) -> "Sample":
        geometry, trusted = window.geometry, window.trusted
        usable = next((own[trusted[own]] for own in geometry.sublines if trusted[own].any()), geometry.sublines[0][:0])
        shots, fold = np.unique(geometry.shot[usable], return_counts=True)
        chosen = usable[np.isin(geometry.shot[usable], shots[fullest(fold, EXAMINED_SHOTS)])]
        channels = Channels(backend, geometry.select(chosen), window.samples, window.dt)
        return cls(chosen, channels, channels.gathers(window.read(backend, chosen), window.peak), window.peak)

    def volume(self, traces: Array) -> Array:
        return self.channels.gathers(traces, self.peak).traces


def evident_nature(gathers: Gathers, geometry: Geometry, settings: Settings) -> Nature | None:
    """What can be told before any prediction, from a few shots after the low cut. None if the signs are weak."""
    if settings.field:
        return Nature.FORCED
    if geometry.abreast:
        return Nature.SAIL_LINE
    measured = gathers, signal_band(gathers), settings.water_velocity or VELOCITY
    level = direct_wave_level(*measured)
    if level > (DIRECT_WAVE_IN_A_GATHER if geometry.flat else DIRECT_WAVE_IN_A_LINE) or (
        level > LONE_DIRECT_WAVE and stands_alone(*measured)
    ):
        return Nature.DIRECT_WAVE
    if settings.source_depth or geometry.depths.source.any():
        return Nature.TOWED_GUN
    return None if level > DIRECT_WAVE_IN_A_GATHER else Nature.CLEAN


class Verdict(NamedTuple):
    raw: bool  # the water-layer terms describe the data better
    present: bool  # the multiples are in the data
    unreversed: bool = False  # they seem to be, but have the polarity of primaries


class CleanTrial:
    """A few shots, and their multiples as they were predicted for clean data."""

    def __init__(self, gathers: Gathers, multiples: Array) -> None:
        self._gathers, self._multiples = gathers, multiples
        self._band = band = signal_band(gathers)
        picks = reflection_windows(gathers, np.arange(len(gathers.live)), band, VELOCITY)[:, 1]
        self._water, self._live = Water(picks), gathers.backend.upload(gathers.live[..., None])
        self._weight = where_multiples_can_be(gathers, self._water, band) * self._live
        self._model = Model("clean", multiples, tap_lags(-3, 3, band, gathers.dt))

    def _is_overruled(self, explained: float) -> bool:
        """By the water-layer terms, on the first shot's nearest traces."""
        first, band = np.zeros(1, int), self._band
        gather, water = self._gathers.shots(first), self._water.shots(first)
        if gather.time[-1] <= 2 * water.floor[0] + SHORTEST_TRIAL * band.period:
            return False
        near = nearest_part(gather, water.floor[0], band)
        own = relief_of(near, [self._model._replace(traces=near.part_of(self._multiples[:1], gather))], water, band)
        if own >= SURE:
            return False
        near = low_cut(near)
        rival = relief_of(near, water_layer(dense_gathers(near, find_floor(near, water, band), band)), water, band)
        return rival >= LEAST_RELIEF and (explained < CLEAN or rival > LEAD * own)

    def verdict(self, may_be_raw: bool) -> Verdict:
        fit = JointFit(self._gathers, [self._model], self._weight, self._band, 2)
        explained = fit.held_out_share()
        if may_be_raw and self._is_overruled(explained):
            return Verdict(True, True)
        present = explained >= CLEAN or fit.held_out_relief() >= PRESENT
        line_source = replace(self._water, point_source=False)
        unreversed = present and takes_primaries(self._gathers, self._multiples, line_source, self._band)
        return Verdict(False, present and not unreversed, unreversed)

    def kept(self, polish: Polish | None) -> float:
        """The least share of a planted primary that survives the subtraction."""
        gathers, model = self._gathers, self._multiples
        events = reflections(gathers, self._water, self._band, self._weight, np.inf)
        without, with_events = gathers.backend.map(
            lambda data: polish.shaped(data, model, self._live)[0] if polish else model,
            (gathers.traces, gathers.traces + sum(events)),
        )
        return float(shares_kept(events, with_events - without).min())
