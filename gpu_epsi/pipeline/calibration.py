"""What is found once for a whole line, from a few of its gathers and from one short stretch."""

from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Backend
from gpu_epsi.conditioning.direct_wave import has_direct_wave
from gpu_epsi.pipeline.conditioning import Calibration, Recorded, condition, low_cut_gathers
from gpu_epsi.pipeline.driver import first_fill, updated
from gpu_epsi.pipeline.sampling import first_scene, sample_of
from gpu_epsi.prediction.convolved import convolutions
from gpu_epsi.seafloor.sounding import sound
from gpu_epsi.settings import Settings
from gpu_epsi.subtraction.stationary import JointFit, best_trial
from gpu_epsi.survey.channels import Channels
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.state import State

SOUNDED_GATHERS = 3
PILOT_SHOTS, PILOT_OFFSETS = 34.0, 14.0  # dominant wavelengths: along the line, and beyond the near gap
FEWEST_SHOTS, FEWEST_CHANNELS = 8, 24
ONE_GATHER = 2  # times those offsets, where a single gather must say all
PILOT_PERIODS = 55.0  # after the first multiple
TRIAL_GATHERS = 3
POINT_SOURCE_ODDS = 1.03  # on its score: every real source is one


def sounded(line: Window, settings: Settings, backend: Backend) -> Calibration:
    """The first part of a calibration, which is enough to plan the windows: the passband, the tow and the depth."""
    scene, sample = first_scene(line, settings), sample_of(line, SOUNDED_GATHERS)
    channels = Channels(backend, sample)
    gathers = low_cut_gathers(channels, scene, line.peak)
    scene = replace(scene, direct_wave=has_direct_wave(gathers, scene))
    headers = 2 * channels.by_gather(sample.geometry.depths.water) / scene.velocity
    soundings = backend.map(
        lambda shot: sound(gathers.select(slice(shot, shot + 1)), scene, headers[shot]), range(len(gathers))
    )
    return Calibration(scene.level_at(float(np.median([own.time for own in soundings]))), line.peak, soundings)


def _pilot_window(line: Window, calibration: Calibration, settings: Settings) -> Window:
    """The near offsets and early times of a stretch of the innermost subline, where its gathers are fullest."""
    geometry, scene = line.geometry.select(line.geometry.sublines[0]), calibration.scene
    middle = sample_of(line, 1).geometry.position[0]
    shots = np.unique(geometry.position)
    apart = np.sort(np.abs(shots - middle))
    span = 0.0 if geometry.flat else max(PILOT_SHOTS * scene.wavelength / 2, apart[:FEWEST_SHOTS][-1])
    beyond = max(PILOT_OFFSETS * scene.wavelength * ONE_GATHER**geometry.flat, FEWEST_CHANNELS * geometry.dx)
    chosen = (np.abs(geometry.position - middle) <= span) & (geometry.distance <= geometry.distance.min() + beyond)
    if not geometry.flat:  # a square of stations
        chosen &= np.abs(geometry.position - geometry.signed_distance - middle) <= span + geometry.dx / 2
    floor = max(max(own.time for own in calibration.soundings), 2 * (settings.water_depth or 0) / scene.velocity)
    end = max(
        2 * floor + PILOT_PERIODS * ONE_GATHER**geometry.flat * scene.period, 2 * _longest_wavelet(settings, line.dt)
    )
    return replace(line, geometry=replace(geometry.select(chosen), straight=True), wanted=None, end=end)


def _longest_wavelet(settings: Settings, dt: float) -> float:
    given = 0 if settings.wavelet is None else abs(settings.wavelet_start) + dt * len(settings.wavelet)
    return max(given, *map(abs, settings.wavelet_window or (0,)), settings.mute or 0)


def _with_its_spreading(recorded: Recorded, scene: Scene, job: Job, is_point: bool) -> State:
    """The data's convolutions predict their multiples only with the right spreading taken out."""
    import os
    if os.environ.get('PT'): return first_fill(recorded, replace(scene, point_source=os.environ['PT']=='1'), None, job)
    states = [
        first_fill(recorded, replace(scene, point_source=point), None, job) for point in (True, False)[: 2 - is_point]
    ]
    if len(states) == 1:
        return states[0]
    trial = recorded.wanted.select(recorded.wanted.fullest(TRIAL_GATHERS))
    fits = (JointFit.of_models(trial, [convolutions(own.surface, legs) for legs in (2, 3)], scene) for own in states)
    scores = np.concatenate([fit.held_out() for fit in fits])
    import os

    if os.environ.get("DBG"):
        print(
            "  spreading",
            scores,
            scene.passband,
            scene.floor.time.min(),
            scene.floor.time.max(),
            type(states[0].surface).__name__,
        )
    return states[best_trial(np.maximum(scores, 0) * [POINT_SOURCE_ODDS, 1])]


def calibrate(line: Window, start: Calibration, job: Job) -> Calibration:
    """`start` with the source's spreading and, if the method has a use for one, a first wavelet."""
    job.logbook.begin("calibration", 0.0)
    recorded, scene = condition(_pilot_window(line, start, job.settings), start, job.settings, job.backend)
    state = _with_its_spreading(recorded, scene, job, job.settings.field or line.geometry.abreast)
    state = updated(state, job.method.calibration, job)
    return start._replace(
        scene=replace(start.scene, point_source=state.surface.scene.point_source), wavelet=state.wavelet
    )
