"""The one route from a window of any survey to its multiples, for every method."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any

from gpu_epsi.infill.denoise import denoised
from gpu_epsi.pipeline.conditioning import Calibration, Recorded, condition
from gpu_epsi.pipeline.separation import Separation
from gpu_epsi.pipeline.subtraction import subtract
from gpu_epsi.surfaces.choice import surface_of
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.model import Model
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.state import State
from gpu_epsi.wavefield.wavelet import Wavelet


def separate(window: Window, calibration: Calibration, job: Job) -> Separation:
    """Predict and match the multiples of the window's wanted shots."""
    recorded, state = begun(window, calibration, job)
    state = updated(state, (() if calibration.wavelet else job.method.calibration) + job.method.updates, job)
    return finished(recorded, state, job)


def begun(window: Window, calibration: Calibration, job: Job) -> tuple[Recorded, State]:
    """The working copy, and its filled surface."""
    job.logbook.begin("conditioning", 0.0)
    recorded, scene = condition(window, calibration, job.settings, job.backend)
    job.logbook.begin("infill", 0.15)
    state = first_fill(recorded, scene, calibration.wavelet or calibration.first_guess, job)
    job.logbook.begin("prediction", 0.3)
    return recorded, state


def finished(recorded: Recorded, state: State, job: Job) -> Separation:
    job.logbook.begin("subtraction", 0.7)
    return Separation(recorded, state, subtract(recorded, predictions(state, job), state.surface.scene, job), job)


def first_fill(recorded: Recorded, scene: Scene, wavelet: Wavelet | None, job: Job) -> State:
    """Put the working copy on the surface's stations, with all that was not recorded filled in."""
    # Iterations on every gather reject the noise themselves, and would lose what the filter lost.
    gathers = recorded.gathers if job.solves_every_gather else denoised(recorded.gathers, scene.passband.top)
    return State(surface_of(gathers, recorded.wanted, scene, recorded.spacing, job, wavelet), wavelet)


def updated(state: State, updates: tuple[str, ...], job: Job) -> State:
    """The last state that these updates, each in turn, make of the first."""
    for update in updates:
        for better in _registered(update)(state, job):
            state = better
    return state


def predictions(state: State, job: Job) -> Iterator[list[Model]]:
    """The models of each of the method's predictions that has any for this state."""
    return filter(None, (_registered(prediction)(state) for prediction in job.method.predictions))


def _registered(name: str) -> Callable[..., Any]:
    module, function = name.split(":")
    return getattr(importlib.import_module(f"gpu_epsi.prediction.{module}"), function)
