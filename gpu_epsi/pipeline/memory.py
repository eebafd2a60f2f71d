"""The windows of a line, and the memory that one needs. The counts are checked by the `raw` benchmark."""

import numpy as np

from gpu_epsi.choices import SCATTERING_SOLVERS
from gpu_epsi.infill.sides import CONTINUED
from gpu_epsi.pipeline.calibration import PILOT_SHOTS, pilot_window
from gpu_epsi.pipeline.conditioning import Calibration
from gpu_epsi.pipeline.subtraction import PATTERN_COPIES
from gpu_epsi.runtime.memory import Needs
from gpu_epsi.runtime.plan import Plan, windows
from gpu_epsi.surfaces.line import CONTINUED_LINE, stray
from gpu_epsi.surfaces.stations import subdivisions
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job

LEAST_MARGIN = 13.0  # dominant wavelengths: the beds below the floor may dip where it does not
USUAL_SLOPE = 4e-5  # s/m of the floor's time, about two degrees
# Each of these counts arrays of some size that are held at once.
WORKING_COPIES = 2.0  # of the gathers, all through a solve
SUBTRACTION_COPIES, AREAL_COPIES = 9.0, 14.0  # more of them, once the iterations are over
BAND_COPIES = 1.3
LOOP_BANDS, LOOP_COPIES = (
    4.0,
    3.0,
)  # the closed loop's solve, multiples, sections and new fill; and of the gathers
LASSO_CUBES, SCATTERING_CUBES, PILOT_CUBES, RESPONSE_CUBES = 11.5, 2.0, 2.5, 2.0
FRAME_CUBES = 28  # five arrays of curvelet coefficients, which are five times redundant, and work space
FITTED_TRACES = 700  # for each channel, in the joint fit and its trials
LAYERED_SAMPLES = 15e6
HOST_COPIES = 3  # of a window's traces beside a card: those being read, and two windows' results


def plan_of(line: Window, calibration: Calibration, job: Job) -> Plan:
    scene, times = calibration.scene, np.array([own.time for own in calibration.soundings])
    margin = max(LEAST_MARGIN * scene.wavelength, stray(times, USUAL_SLOPE + 0 * times, scene))
    return windows(line.geometry, line.samples_from_zero, margin, job.solves_every_gather)


def _lasso_cubes(job: Job) -> float:
    frame = FRAME_CUBES if job.settings.transform == "curvelet" else 0
    return LASSO_CUBES + frame + (SCATTERING_CUBES if job.settings.gaps in SCATTERING_SOLVERS else 0)


def _pilot_share(line: Window, plan: Plan, calibration: Calibration, job: Job) -> float:
    """Of a window's square, at the most. A short line is its own pilot."""
    if not (pilot := pilot_window(line, calibration, job.settings)):
        return 1.0
    span = PILOT_SHOTS * calibration.scene.wavelength / line.geometry.dx
    return min(1.0, pilot.end / (line.samples_from_zero * line.dt)) * min(1.0, span / plan.width) ** 2


def needs_of(line: Window, plan: Plan, calibration: Calibration, job: Job) -> Needs:
    geometry, samples, wavelength = plan.geometry, line.samples_from_zero, calibration.scene.wavelength
    fold, finer = np.bincount(geometry.shot).max() / plan.swaths, subdivisions(geometry.dx, wavelength)
    traces = fold * (1 if geometry.flat else min(len(geometry.shots), plan.width / geometry.shot_step))
    towed = 0 in geometry.offset_range
    stations = finer * (plan.width + (2 * CONTINUED_LINE * wavelength / geometry.dx if towed else 0))
    offsets = min(stations, finer * (geometry.reach + CONTINUED * wavelength / geometry.dx)) if towed else stations
    band, square = (0, stations) if geometry.flat else (stations * offsets, stations**2)

    copies = AREAL_COPIES if geometry.abreast else SUBTRACTION_COPIES
    copies += PATTERN_COPIES if job.settings.subtraction == "pattern" else 0
    subtracting = copies * traces + FITTED_TRACES * (np.ptp(geometry.offset) + 1)
    if job.solves_every_gather:
        iterating = _lasso_cubes(job) * square
        subtracting += RESPONSE_CUBES * square
    else:
        iterating = _pilot_share(line, plan, calibration, job) * (PILOT_CUBES * square + band)
        iterating = max(iterating, LOOP_BANDS * band + LOOP_COPIES * traces)
    held = WORKING_COPIES * traces + BAND_COPIES * band + max(iterating, subtracting)
    size = f"{plan.width} stations of {samples} samples"
    return Needs.of(samples * held + LAYERED_SAMPLES, HOST_COPIES * samples * traces, size, line.precision.itemsize)
