"""Judge the route from outside, on a sample of the line with primaries planted in it."""

from dataclasses import replace

import numpy as np

from gpu_epsi.assessment.planted import audit_events, shares_kept
from gpu_epsi.backends.interface import Array
from gpu_epsi.pipeline.calibration import calibrate, soundings_of
from gpu_epsi.pipeline.conditioning import Calibration
from gpu_epsi.pipeline.output import Output
from gpu_epsi.pipeline.products import Solved, usable_part
from gpu_epsi.pipeline.records import Record
from gpu_epsi.pipeline.sampling import near_part
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job, Logbook
from gpu_epsi.wavefield.measures import evenly, fullest
from gpu_epsi.wavefield.scene import FITTED_PERIODS, Scene
from gpu_epsi.wavefield.wavelet import Wavelet

SAMPLE_SHOTS, SAMPLE_OFFSETS = 24.0, 12.0  # dominant wavelengths: along the line, and beyond the near gap
LARGEST_SHARE = 0.4  # of a short line's length, and of its offsets
FEWEST_SHOTS, FEWEST_CHANNELS = 16, 28
SAMPLE_PERIODS, WHOLE_PERIODS = 48.0, FITTED_PERIODS + 10  # after the first multiple
JUDGED_SHOTS = 6


def audited_part(output: Output, scene: Scene) -> Output:
    """The middle shots of a window, at the near offsets and early times, where primaries are most like multiples.

    A few shots are their own sample, and a Radon filter needs all offsets.
    """
    geometry, record, wavelength = output.window.geometry, output.record, scene.wavelength
    shots, fold = np.unique(geometry.position, return_counts=True)
    middle, whole = shots[fullest(fold, 1)[0]], len(shots) < FEWEST_SHOTS or record.by_moveout
    length = min(SAMPLE_SHOTS * wavelength, LARGEST_SHARE * np.ptp(shots))
    span = max(length / 2, np.sort(np.abs(shots - middle))[:FEWEST_SHOTS][-1])
    beyond = min(SAMPLE_OFFSETS * wavelength, LARGEST_SHARE * np.ptp(geometry.distance))
    square = not whole and geometry.offset.min() < 0 < geometry.offset.max()  # as a spread on both sides is solved
    beyond = np.inf if whole or square else max(beyond, FEWEST_CHANNELS * geometry.dx)
    part = output.part(np.flatnonzero(near_part(geometry, middle, span, beyond, square)))
    floor = 2 * record.water_depths[1] / scene.velocity if record.water_depths else float(scene.floor.time.max())
    end = 2 * floor + (WHOLE_PERIODS if whole else SAMPLE_PERIODS) * scene.period
    return part._replace(window=replace(part.window, end=end))


def _judged(sample: Window) -> np.ndarray:
    """The entries of a few shots, from the half whose multiples bounce well inside the sample."""
    geometry, shots = sample.geometry, np.unique(sample.geometry.position)
    apart = np.abs(shots - np.median(geometry.signed_distance) / 2 - shots.mean())
    inner = shots[apart <= np.median(apart)]
    return np.flatnonzero(np.isin(geometry.position, inner[evenly(len(inner), JUDGED_SHOTS)]))


def _fresh(window: Window, record: Record, calibration: Calibration, job: Job) -> Calibration:
    """The run's own floor and wavelet are only first guesses here."""
    wavelet = Wavelet(np.array(record.wavelet) * window.geometry.dx / calibration.peak, record.first_lag)
    soundings = soundings_of(window, calibration.scene, calibration.peak, job.backend, 1) + calibration.soundings
    guess = wavelet if job.method.calibration and wavelet.samples.any() else None
    return calibrate(window, calibration._replace(soundings=soundings, wavelet=None, first_guess=guess), job)


def assess(sample: Output, calibration: Calibration, job: Job) -> list[float]:
    """The share of each planted primary that survives the whole route: it is run again, and its outputs compared."""
    backend, window, job = job.backend, sample.window, job.writing_to(Logbook())
    if not usable_part(window)[0]:
        return []
    channels, gathers, multiples, scene = sample.working_copy(calibration, backend)
    events, judged = audit_events(gathers, gathers.traces - multiples, scene), _judged(window)
    if not events:
        return []
    every, order = np.arange(len(window.trusted)), np.argsort(window.geometry.trace)
    total = channels.traces_of(sum(events[1:], events[0]), every)
    added = [channels.traces_of(event, judged) for event in events]
    del gathers, multiples, events

    def planted(indices: np.ndarray) -> Array:
        return total[backend.index(order[np.searchsorted(sample.window.geometry.trace[order], indices)])]

    window = replace(window, planted=planted, wanted=None if sample.record.by_moveout else judged)
    solved = Solved.of(window, _fresh(window, sample.record, calibration, job), job)
    removed_more = solved.multiples(judged) - sample.multiples[judged]
    gain = window.edits.gain[window.geometry.trace[judged], None] / calibration.peak
    return shares_kept(backend, added, backend.upload(removed_more * gain))
