"""What is found once for a whole line, from a few of its gathers and from one short stretch."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.conditioning.direct_wave import has_direct_wave
from gpu_epsi.pipeline.conditioning import Calibration, condition, low_cut_gathers
from gpu_epsi.pipeline.driver import first_fill, updated
from gpu_epsi.pipeline.sampling import first_scene, near_part, sample_of
from gpu_epsi.seafloor.sounding import Sounding, sound
from gpu_epsi.settings import Settings
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.wavelet import Wavelet

SOUNDED_GATHERS = 3
PILOT_SHOTS, PILOT_OFFSETS = 34.0, 14.0  # dominant wavelengths: along the line, and beyond the near gap
FEWEST_SHOTS, FEWEST_CHANNELS = 8, 24
ONE_GATHER = 2  # times those offsets, where a single gather must say all
PILOT_PERIODS = 55.0  # after the first multiple
# Shares of the samples of a gather, a small line and any other: a larger pilot saves less than its conditioning costs.
LARGEST_PILOT, SMALL_LINE = (0.7, 0.25, 0.5), 2e6


def _sampled(line: Window, scene: Scene, peak: float, backend: Backend, count: int) -> tuple[Gathers, np.ndarray]:
    """So many of its gathers, and the floor's times that their headers give."""
    channels = Channels(backend, sample := sample_of(line, count))
    return low_cut_gathers(channels, scene, peak), 2 * channels.by_gather(sample.geometry.depths.water) / scene.velocity


def _soundings(gathers: Gathers, headers: np.ndarray, scene: Scene) -> list[Sounding]:
    return gathers.backend.map(
        lambda shot: sound(gathers.select(slice(shot, shot + 1)), scene, headers[shot]), range(len(gathers))
    )


def soundings_of(line: Window, scene: Scene, peak: float, backend: Backend, count: int) -> list[Sounding]:
    """Under so many of its gathers."""
    return _soundings(*_sampled(line, scene, peak, backend, count), scene)


def sounded(line: Window, settings: Settings, backend: Backend) -> Calibration:
    """The first part of a calibration, which is enough to plan the windows: the scene, but for its relief."""
    scene = first_scene(line, settings)
    gathers, headers = _sampled(line, scene, line.peak, backend, SOUNDED_GATHERS)
    direct_wave = has_direct_wave(gathers, scene)
    # Filters absorb most of the spreading, so no fit can tell it. But only 2D modelling leaves no sign of a gun.
    towed = scene.tow.source or line.geometry.depths.receiver.any() or line.geometry.abreast
    scene = replace(scene, direct_wave=direct_wave, point_source=bool(settings.field or direct_wave or towed))
    soundings = _soundings(gathers, headers, scene)
    return Calibration(scene.level_at(float(np.median([own.time for own in soundings]))), line.peak, soundings)


def pilot_window(line: Window, calibration: Calibration, settings: Settings) -> Window | None:
    """The near offsets and early times of a stretch of the innermost subline; None if that is much of the line."""
    geometry, scene = line.geometry.select(line.geometry.sublines[0]), calibration.scene
    middle = sample_of(line, 1).geometry.position[0]
    shots = np.unique(geometry.position)
    apart = np.sort(np.abs(shots - middle))
    span = 0.0 if geometry.flat else max(PILOT_SHOTS * scene.wavelength / 2, apart[:FEWEST_SHOTS][-1])
    beyond = max(PILOT_OFFSETS * scene.wavelength * ONE_GATHER**geometry.flat, FEWEST_CHANNELS * geometry.dx)
    chosen = near_part(geometry, middle, span, beyond, square=not geometry.flat)
    floor = max(max(own.time for own in calibration.soundings), 2 * (settings.water_depth or 0) / scene.velocity)
    end = max(
        2 * floor + PILOT_PERIODS * ONE_GATHER**geometry.flat * scene.period, 2 * _longest_wavelet(settings, line.dt)
    )
    pilot = replace(line, geometry=replace(geometry.select(chosen), straight=True), wanted=None, end=min(end, line.end))
    share = LARGEST_PILOT[0 if geometry.flat else 1 if _samples_in(line) < SMALL_LINE else 2]
    return pilot if _samples_in(pilot) <= share * _samples_in(line) else None


def _samples_in(window: Window) -> float:
    return len(window.geometry.trace) * min(window.end / window.dt, window.samples_from_zero)


def _longest_wavelet(settings: Settings, dt: float) -> float:
    given = 0 if settings.wavelet is None else abs(settings.wavelet_start) + dt * len(settings.wavelet)
    return max(given, *map(abs, settings.wavelet_window or (0,)), settings.mute or 0)


def held_wavelet(line: Window, peak: float, settings: Settings) -> Wavelet | None:
    """The one that the settings hold, if any, in the working copy's units."""
    if not settings.hold_wavelet or settings.wavelet is None:
        return None
    return Wavelet(settings.wavelet * line.geometry.dx / peak, round(settings.wavelet_start / line.dt))


def calibrate(line: Window, start: Calibration, job: Job) -> Calibration:
    """`start` with a first wavelet, if the method has a use for one and the line is too long to be its own pilot."""
    job.logbook.begin("calibration", 0.0)
    if held := held_wavelet(line, start.peak, job.settings):
        return start._replace(wavelet=held)
    if not job.method.calibration or not (pilot := pilot_window(line, start, job.settings)):
        return start
    state = first_fill(*condition(pilot, start, job.settings, job.backend), start.first_guess, job)
    return start._replace(wavelet=updated(state, job.method.calibration, job).wavelet)
