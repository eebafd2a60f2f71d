"""Find a gun delay that no header states. Every predicted multiple depends on true time zero."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from gpu_epsi.backends.interface import Backend
from gpu_epsi.conditioning.band import low_cut, signal_band
from gpu_epsi.conditioning.direct_wave import direct_wave_level
from gpu_epsi.conditioning.doubling import delay_scan, first_arrival_misfit
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.infill.sides import dense_gathers
from gpu_epsi.pipeline.over_flat import relief_of
from gpu_epsi.pipeline.raw import LEAST_RELIEF
from gpu_epsi.pipeline.sea_floor import find_floor, nearest_part
from gpu_epsi.pipeline.verdict import DIRECT_WAVE_IN_A_GATHER, Sample
from gpu_epsi.prediction.water_layer import with_deep_term
from gpu_epsi.settings import Settings
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import VELOCITY, Water

USUAL = (-0.006, 0.035)  # s by which a gun's signature and the recorder's filters delay its energy
SUGGESTIVE, PLAIN, CERTAIN = 0.2, 0.35, 0.75  # coherences; chance gives up to about 0.3
LEAD = 1.35  # over the coherence at the usual delays
BETTER = 1.3  # by which the multiples must fit better, unless the scan is plain
MOVEOUT_SLACK = 0.25  # dominant periods, since a dipping floor changes its moveout too
PROPOSALS, FAVOUR = 3, 1.1  # of the scan, and the factor on the relief of its best
FEWEST_PERIODS = 6  # after the first multiple
CONVINCING = 0.2  # a held-out relief
STRAIGHTER = (0.4, 0.7)  # of the first arrivals' misfit, for a gun that fires early, which is rare, and late


def _delayed(line: Window, delay: float) -> Window:
    return replace(line, geometry=replace(line.geometry, delay=line.geometry.delay - delay))


def _shots(line: Window, backend: Backend) -> Gathers:
    return low_cut(Sample.of(line, backend).gathers)


class Trial(NamedTuple):
    delay: float
    relief: float  # of the multiples, from that time zero
    moveout: float  # by which the first arrivals then miss the water's, s
    direct_wave: bool


def water_layer_fit(gather: Gathers, band: Band, velocity: float) -> tuple[float, float]:
    """The held-out relief of one gather's water-layer terms, and the floor's time."""
    water = find_floor(gather, Water(np.zeros(1), velocity), band)
    near, floor = nearest_part(gather, float(water.floor[0]), band), float(water.floor[0])
    return relief_of(near, with_deep_term(dense_gathers(near, water, band)), water, band), floor


def _trial(line: Window, backend: Backend, delay: float, band: Band, velocity: float) -> Trial:
    gathers = _shots(_delayed(line, delay), backend)
    relief, floor = water_layer_fit(gathers.shots(np.array([len(gathers.live) - 1])), band, velocity)
    too_few_events = gathers.time[-1] < 2 * floor + FEWEST_PERIODS * band.period  # they can be paired in other ways
    direct_wave = (
        direct_wave_level(gathers, band, velocity) > DIRECT_WAVE_IN_A_GATHER
        and floor > FEWEST_PERIODS * band.period / 2
    )
    return Trial(delay, 0.0 if too_few_events else relief, first_arrival_misfit(gathers, band), direct_wave)


def _proposals(delays: np.ndarray, match: np.ndarray, band: Band) -> tuple[list[float], bool]:
    """The scan's best peaks, unless it finds nothing amiss; and whether the first is plain."""
    usual, best = (delays >= USUAL[0]) & (delays <= USUAL[1]), match.argmax()
    plain = bool(match[best] > PLAIN)
    # The flank of a plain peak is no rival to it.
    rival = match[usual & (np.abs(delays - delays[best]) > 0.75 * band.period * plain)].max(initial=0)
    if usual[best] or match[best] < max(SUGGESTIVE, LEAD * rival):
        return [], False
    width = 1 + 2 * round(0.5 * band.period / (delays[1] - delays[0]))
    peaks = (match == maximum_filter1d(match, width)) & (match > 0.6 * match[best]) & ~usual
    return delays[peaks][np.argsort(-match[peaks])][: PROPOSALS if plain else 1].tolist(), plain


def _is_ruled_out(found: Trial, stated: Trial, band: Band) -> bool:
    if abs(found.delay) < 0.5 * band.period and not found.direct_wave:  # a dip can make it seem so
        return True
    on_time = stated.direct_wave and abs(found.delay) > band.period
    return on_time or found.moveout > stated.moveout + MOVEOUT_SLACK * band.period


def with_true_time_zero(line: Window, backend: Backend, settings: Settings) -> tuple[Window, list[Finding]]:
    """A quick scan proposes delays. Since a primary may lie where a multiple would, other signs must bear one out."""
    if settings.wavelet is not None or settings.wavelet_window:  # these say when the gun fires
        return line, []
    gathers, velocity = _shots(line, backend), settings.water_velocity or VELOCITY
    band = signal_band(gathers)
    delays, match = delay_scan(gathers, band)
    proposed, plain = _proposals(delays, match, band)
    if not proposed:
        return line, []
    stated, first, *others = (_trial(line, backend, delay, band, velocity) for delay in (0.0, *proposed))
    found = max(
        [first, *(other for other in others if other.relief > max(FAVOUR * first.relief, CONVINCING))],
        key=lambda trial: trial.relief,
    )
    if _is_ruled_out(found, stated, band):
        return line, []
    straighter = found.moveout < STRAIGHTER[found.delay > 0] * stated.moveout - line.dt / 4 * (found.delay < 0)
    fits = found.relief > max(
        CONVINCING, stated.relief * (BETTER if not plain else 1 if match.max() < CERTAIN else 0.5)
    )
    borne_out = found.direct_wave or straighter or (stated.relief > LEAST_RELIEF and found is first)
    # In shallow water the near gap spoils the trial's fit, but there the moveout is most telling.
    by_moveout = (
        plain
        and found is first
        and found.moveout < min(STRAIGHTER[0] * stated.moveout, stated.moveout - 0.08 * band.period)
    )
    witness = "the direct wave" if found.direct_wave else "the multiples"
    if ((fits and borne_out) or by_moveout) and settings.mute is None:
        figures = 1e3 * abs(found.delay), "after" if found.delay > 0 else "before", witness
        return _delayed(line, found.delay), [Finding(Kind.GUN_DELAY, figures)]
    doubted = plain and (found.direct_wave or fits or straighter)
    return line, [Finding(Kind.TIME_ZERO_DOUBTED, (1e3 * found.delay, witness))] * bool(doubted)
