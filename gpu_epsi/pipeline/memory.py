"""The windows of a line, and the memory that one needs. The counts are checked by the `raw` benchmark."""

import numpy as np

from gpu_epsi.choices import SCATTERING_SOLVERS
from gpu_epsi.infill.sides import CONTINUED
from gpu_epsi.pipeline.conditioning import Calibration
from gpu_epsi.runtime.memory import Needs
from gpu_epsi.runtime.plan import Plan, windows
from gpu_epsi.surfaces.line import stray
from gpu_epsi.surfaces.stations import subdivisions
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job

LEAST_MARGIN = 13.0  # dominant wavelengths: the beds below the floor may dip where it does not
USUAL_SLOPE = 4e-5  # s/m of the floor's time, about two degrees
# Each of these counts arrays of some size that are held at once.
GATHER_COPIES, AREAL_COPIES = 11.0, 16.0
BAND_COPIES = 1.3
LASSO_CUBES, SCATTERING_CUBES, SRME_CUBES = 11.5, 4.0, 4.0
FRAME_CUBES = 28  # five arrays of curvelet coefficients, which are five times redundant, and work space
PATTERN_COPIES = 8.0
FITTED_TRACES = 700  # for each channel, in the joint fit and its trials
LAYERED_SAMPLES = 15e6
HOST_COPIES = 3  # of a window's traces beside a card: those being read, and two windows' results


def plan_of(line: Window, calibration: Calibration, job: Job) -> Plan:
    scene, times = calibration.scene, np.array([own.time for own in calibration.soundings])
    margin = max(LEAST_MARGIN * scene.wavelength, stray(times, USUAL_SLOPE + 0 * times, scene))
    return windows(line.geometry, line.samples_from_zero, margin, job.solves_every_gather)


def _cubes(job: Job) -> float:
    settings = job.settings
    more = FRAME_CUBES * (settings.transform == "curvelet") + SCATTERING_CUBES * (settings.gaps in SCATTERING_SOLVERS)
    return (LASSO_CUBES + more + SRME_CUBES * (not job.method.has_shortcut)) * job.solves_every_gather


def needs_of(line: Window, plan: Plan, calibration: Calibration, job: Job) -> Needs:
    geometry, samples, wavelength = plan.geometry, line.samples_from_zero, calibration.scene.wavelength
    fold, finer = np.bincount(geometry.shot).max() / plan.swaths, subdivisions(geometry.dx, wavelength)
    traces = fold * (1 if geometry.flat else min(len(geometry.shots), plan.width / geometry.shot_step))
    stations = finer * (plan.width + 2 * CONTINUED * wavelength / geometry.dx)
    offsets = min(stations, finer * (np.ptp(geometry.offset_range) + CONTINUED * wavelength / geometry.dx))
    band, square = (0, stations) if geometry.flat else (stations * offsets, stations**2)
    copies = (AREAL_COPIES if geometry.abreast else GATHER_COPIES) + PATTERN_COPIES * (
        job.settings.subtraction == "pattern"
    )
    held = (
        copies * traces + BAND_COPIES * band + max(_cubes(job) * square, FITTED_TRACES * (np.ptp(geometry.offset) + 1))
    )
    size = f"{plan.width} stations of {samples} samples"
    return Needs.of(samples * held + LAYERED_SAMPLES, HOST_COPIES * samples * traces, size)
