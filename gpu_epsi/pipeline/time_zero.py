"""Find a gun delay that no header states. Every predicted multiple depends on true time zero."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from gpu_epsi.backends.interface import Backend
from gpu_epsi.conditioning.direct_wave import has_direct_wave
from gpu_epsi.conditioning.doubling import delay_scan, first_arrival_misfit
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.conditioning import low_cut_gathers
from gpu_epsi.pipeline.sampling import first_scene, sample_of
from gpu_epsi.seafloor.sounding import water_layer_score
from gpu_epsi.settings import Settings
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene

EXAMINED_SHOTS = 2
USUAL = (-0.2, 1.3)  # dominant periods by which a gun's signature and the recorder's filters delay its energy
SIGNATURE = 0.3  # dominant periods of a delay that the multiples show are left to the wavelet, which must not be early
SUGGESTIVE, PLAIN, CERTAIN = 0.2, 0.35, 0.75  # coherences; chance gives up to about 0.3
LEAD = 1.35  # over the coherence at the usual delays
BETTER = 1.3  # by which the multiples must fit better, unless the scan is plain
MOVEOUT_SLACK = 0.25  # dominant periods, since a dipping floor changes its moveout too
PROPOSALS, FAVOUR = 3, 1.1  # of the scan, and the factor on the score of its best
FEWEST_PERIODS = 6  # after the first multiple
CHANCE, CONVINCING = 0.12, 0.2  # held-out scores
STRAIGHTER = (0.4, 0.7)  # of the first arrivals' misfit, for a gun that fires early, which is rare, and late


def _delayed(line: Window, delay: float) -> Window:
    return replace(line, geometry=replace(line.geometry, delay=line.geometry.delay - delay))


def examined_shots(line: Window, backend: Backend, scene: Scene) -> Gathers:
    return low_cut_gathers(Channels(backend, sample_of(line, EXAMINED_SHOTS)), scene, line.peak)


class Trial(NamedTuple):
    delay: float
    score: float  # of the multiples, from that time zero
    moveout: float  # by which the first arrivals then miss the water's, s
    direct_wave: bool
    is_cut: bool  # a mute has taken the start of the floor's reflection


def _is_muted(gathers: Gathers, scene: Scene, arrival: np.ndarray) -> bool:
    """Up to this arrival, on most traces. The edge of such a mute would pass for it."""
    before = np.maximum(arrival - scene.period, scene.period / 2)
    return bool(np.median((gathers.mask.start > before)[gathers.live]) > 0.5)


def _trial(line: Window, backend: Backend, delay: float, scene: Scene) -> Trial:
    gathers = examined_shots(_delayed(line, delay), backend, scene)
    score, floor = water_layer_score(gathers.select(slice(-1, None)), scene)
    too_few_events = gathers.time[-1] < 2 * floor + FEWEST_PERIODS * scene.period  # they can be paired in other ways
    direct_wave = has_direct_wave(gathers, scene) and floor > FEWEST_PERIODS * scene.period / 2
    direct_wave &= not _is_muted(gathers, scene, gathers.distances / scene.velocity)
    is_cut = _is_muted(gathers, scene, scene.level_at(floor).arrival(gathers))
    return Trial(delay, 0.0 if too_few_events else score, first_arrival_misfit(gathers, scene), direct_wave, is_cut)


def _proposals(delays: np.ndarray, match: np.ndarray, scene: Scene) -> tuple[list[float], bool]:
    """The scan's best peaks, unless it finds nothing amiss; and whether the first is plain."""
    usual, best = (delays >= USUAL[0] * scene.period) & (delays <= USUAL[1] * scene.period), match.argmax()
    plain = bool(match[best] > PLAIN)
    # The flank of a plain peak is no rival to it.
    rival = match[usual & (np.abs(delays - delays[best]) > 0.75 * scene.period * plain)].max(initial=0)
    if usual[best] or match[best] < max(SUGGESTIVE, LEAD * rival):
        return [], False
    width = 1 + 2 * round(0.5 * scene.period / (delays[1] - delays[0]))
    peaks = (match == maximum_filter1d(match, width)) & (match > 0.6 * match[best]) & ~usual
    return delays[peaks][np.argsort(-match[peaks])][: PROPOSALS if plain else 1].tolist(), plain


def _is_ruled_out(found: Trial, stated: Trial, scene: Scene) -> bool:
    if abs(found.delay) < 0.5 * scene.period and not found.direct_wave:  # a dip can make it seem so
        return True
    on_time = stated.direct_wave and abs(found.delay) > scene.period
    return on_time or found.moveout > stated.moveout + MOVEOUT_SLACK * scene.period


def with_true_time_zero(line: Window, backend: Backend, settings: Settings) -> tuple[Window, list[Finding]]:
    """A quick scan proposes delays. Since a primary may lie where a multiple would, other signs must bear one out."""
    if settings.wavelet is not None or settings.wavelet_window:  # these say when the gun fires
        return line, []
    scene = first_scene(line, settings)
    delays, match = delay_scan(examined_shots(line, backend, scene), scene)
    proposed, plain = _proposals(delays, match, scene)
    if not proposed:
        return line, []
    stated, first, *others = (_trial(line, backend, delay, scene) for delay in (0.0, *proposed))
    found = max(
        [first, *(other for other in others if other.score > max(FAVOUR * first.score, CONVINCING))],
        key=lambda trial: trial.score,
    )
    if _is_ruled_out(found, stated, scene) or (stated.is_cut and found.is_cut):
        return line, []
    straighter = found.moveout < STRAIGHTER[found.delay > 0] * stated.moveout - line.dt / 4 * (found.delay < 0)
    fits = found.score > max(CONVINCING, stated.score * (BETTER if not plain else 1 if match.max() < CERTAIN else 0.5))
    borne_out = found.direct_wave or straighter or (stated.score > CHANCE and found is first)
    # In shallow water the near gap spoils the trial's fit, but there the moveout is most telling.
    by_moveout = (
        plain
        and found is first
        and found.moveout < min(STRAIGHTER[0] * stated.moveout, stated.moveout - 0.08 * scene.period)
    )
    witness = "the direct wave" if found.direct_wave else "the multiples"
    if ((fits and borne_out) or by_moveout) and settings.mute is None:
        delay = found.delay - (0 if found.direct_wave else line.dt * round(SIGNATURE * scene.period / line.dt))
        figures = 1e3 * abs(delay), "after" if delay > 0 else "before", witness
        return _delayed(line, delay), [Finding(Kind.GUN_DELAY, figures)]
    doubted = plain and (found.direct_wave or fits or straighter)
    return line, [Finding(Kind.TIME_ZERO_DOUBTED, (1e3 * found.delay, witness))] * bool(doubted)
