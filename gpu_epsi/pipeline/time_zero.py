"""Find a gun delay that no header states. Every predicted multiple depends on true time zero."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.selection import host_backend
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
from gpu_epsi.survey.grid import FEWEST_SAMPLES
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import VELOCITY, Water

USUAL = (-0.018, 0.035)  # s by which a gun's signature and the recorder's filters delay its energy
SUGGESTIVE, PLAIN = 0.2, 0.35  # coherences; chance gives up to about 0.3
LEAD, PLAIN_LEAD = 1.15, 1.4  # over the coherence at the usual delays
BETTER = 1.3  # by which the multiples must fit better, unless the scan is plain
MOVEOUT_SLACK = 0.1  # dominant periods


def _delayed(line: Window, delay: float) -> Window:
    return replace(line, geometry=replace(line.geometry, delay=line.geometry.delay - delay))


def _shots(line: Window) -> Gathers:
    return low_cut(Sample.of(line, host_backend()).gathers)


def _relief(gathers: Gathers, band: Band, velocity: float) -> float:
    """How well multiples fit the last of these shots, from this time zero."""
    gather = gathers.shots(np.array([len(gathers.live) - 1]))
    water = find_floor(gather, Water(np.zeros(1), velocity), band)
    near = nearest_part(gather, float(water.floor[0]), band)
    return relief_of(near, with_deep_term(dense_gathers(near, water, band)), water, band)


def with_true_time_zero(line: Window, settings: Settings) -> tuple[Window, list[Finding]]:
    if settings.wavelet is not None or settings.wavelet_window:  # these say when the gun fires
        return line, []
    gathers, velocity = _shots(line), settings.water_velocity or VELOCITY
    band = signal_band(gathers)
    delays, match = delay_scan(gathers, band)
    delay, best = float(delays[match.argmax()]), match.max()
    usual = (delays >= USUAL[0]) & (delays <= USUAL[1])
    # The flank of the highest peak is no rival to it.
    rival = match[usual & (np.abs(delays - delay) > 0.75 * band.period)].max(initial=0)
    left = line.samples + (line.geometry.delay.max() - delay) / line.dt
    if usual[match.argmax()] or best < max(SUGGESTIVE, LEAD * rival) or left < 2 * FEWEST_SAMPLES:
        return line, []
    moved = _shots(_delayed(line, delay))
    if first_arrival_misfit(moved) > first_arrival_misfit(gathers) + MOVEOUT_SLACK * band.period:
        return line, []  # a primary lies where the multiple would
    plain = best > max(PLAIN, PLAIN_LEAD * rival)
    witness = (
        "the direct wave" if direct_wave_level(moved, band, velocity) > DIRECT_WAVE_IN_A_GATHER else "the multiples"
    )
    before, after = (_relief(shots, band, velocity) for shots in (gathers, moved))
    if after > max(LEAST_RELIEF, before * (0.9 if plain else BETTER)) and settings.mute is None:
        return _delayed(line, delay), [
            Finding(Kind.GUN_DELAY, (1e3 * abs(delay), "after" if delay > 0 else "before", witness))
        ]
    return line, [Finding(Kind.TIME_ZERO_DOUBTED, (1e3 * delay, witness))] * bool(plain and after >= 0.9 * before)
