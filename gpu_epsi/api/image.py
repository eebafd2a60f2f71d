"""A depth image from arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_epsi.api.arrays import real_array, surveyed
from gpu_epsi.backends import host
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.findings import Finding
from gpu_epsi.imaging import setup
from gpu_epsi.imaging.inversion import Imaging, invert, migrate
from gpu_epsi.pipeline.calibration import sounded
from gpu_epsi.pipeline.conditioning import condition
from gpu_epsi.pipeline.driver import first_fill, updated
from gpu_epsi.pipeline.flags import no_effect
from gpu_epsi.pipeline.preparation import prepared
from gpu_epsi.progress import Progress, log, silent
from gpu_epsi.settings import Settings, require_positive
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job
from gpu_epsi.wavefield.state import State

DEPTH_STEPS = (0.1, 100.0)  # m


@dataclass(frozen=True, eq=False)
class Image:
    image: Any
    """The change in slowness squared (s^2/m^2), `[station, depth]` like the velocity. RTM's scale is arbitrary."""
    frequencies: np.ndarray
    """In hertz."""
    source: np.ndarray
    """The source's spectrum at those frequencies, as NumPy's rfft of its samples."""
    cost: float
    """Wave solves, in units of one RTM."""


def _filled(line: Window, job: Job) -> State:
    """The whole line on its own stations. Born modelling is two-dimensional, so no spreading is taken out."""
    calibration = sounded(line, job.settings, job.backend)
    calibration = calibration._replace(scene=replace(calibration.scene, point_source=False))
    recorded, scene = condition(line, calibration, job.settings, job.backend)
    return first_fill(recorded, replace(scene, on_map=None), None, job)


def _starting_source(state: State, job: Job, omegas: np.ndarray) -> np.ndarray:
    """The spectrum of Robust EPSI's wavelet, which costs no wave solve."""
    wavelet = updated(state, job.method.calibration, job).wavelet
    assert wavelet
    return wavelet.spectrum(1j * omegas, state.surface.recorded.dt)


def line_image(
    recorded: Window,
    doubts: list[Finding],
    velocity: np.ndarray,
    dz: float,
    options: Imaging,
    progress: Progress,
) -> Image:
    window, doubts = prepared(recorded, Settings(), doubts)
    geometry, dt = window.geometry, window.dt
    doubts += [no_effect("--iterations", "with --method rtm")] * bool(options.iterations and options.method == "rtm")
    for doubt in doubts:
        log.warning("%s", doubt)
    if not DEPTH_STEPS[0] <= dz <= DEPTH_STEPS[1]:
        raise EpsiError(
            "--dz is the velocity model's depth step, from {:g} to {:g} m, not {:g}.".format(*DEPTH_STEPS, dz)
        )
    if (options.max_frequency or 0) > 0.5 / dt:
        raise EpsiError(f"--max-frequency {options.max_frequency:g} Hz lies above the data's highest, {0.5 / dt:g} Hz.")
    if geometry.flat:
        raise EpsiError("Imaging needs a line of closely spaced shots, not single gathers.")
    setup.check_velocity(velocity, geometry.stations, geometry.dx)
    needed = 8 * geometry.stations**2 * window.samples_from_zero
    if needed > host.free_bytes():
        raise EpsiError(
            f"Imaging this line needs {format_bytes(needed)} and {format_bytes(host.free_bytes())} is free. "
            "Image a part of it."
        )
    job, scale = Job(Settings(), host_backend(), wants_response=True), window.peak
    origin = int(min(geometry.shot.min(), geometry.receiver.min()))
    with single_threaded_blas():
        line = next((state := _filled(window, job)).surface.parts()).square()
        experiment = setup.experiment(line, velocity[origin:], dz, options.max_frequency)
        frequencies = experiment.omegas / (2 * np.pi)
        log.info("Imaging %.1f to %.1f Hz on a grid of %g m.", frequencies[0], frequencies[-1], experiment.medium.h)
        source = np.ones(len(frequencies), complex)
        if options.method == "rtm":
            picture = migrate(experiment, source, progress)
        else:
            start = (
                _starting_source(state, job, experiment.omegas) / line.step if options.method == "multiples" else source
            )
            picture, source = invert(experiment, options, start, progress)
    picture = setup.resample(
        picture,
        setup.grid_axes(experiment.medium),
        (dz * np.arange(velocity.shape[1]), geometry.dx * (np.arange(len(velocity)) - origin)),
    )
    picture[:, :origin] = picture[:, geometry.stations :] = 0
    return Image(
        np.ascontiguousarray(picture.T, np.float32),
        frequencies,
        scale * source,
        sum(experiment.medium.solves) / experiment.rtm_solves,
    )


def image(
    data: Any,
    velocity: Any,
    dt: float | None = None,
    dx: float | None = None,
    dz: float | None = None,
    *,
    recorded: Any = None,
    method: str = "multiples",
    iterations: int | None = None,
    max_frequency: float | None = None,
    progress: Progress | None = None,
) -> Image:
    """Make a depth image from data that still hold their surface multiples, with no known source.

    Parameters
    ----------
    data : array [shot, receiver, time]
        NumPy or CuPy, in any unit, with shots and receivers on the same stations.
    velocity : array [station, depth]
        Smooth, in m/s, from the surface down.
    dt, dx, dz : float
        The sample interval, s; the distance between stations, m; and the depth step of `velocity`, m. Required.
    recorded : bool array [shot, receiver], optional
        The traces that exist.
    method : str
        "multiples" inverts for the image and the source; "primaries" does so for data without multiples, up to a
        scale; "rtm" is plain reverse-time migration with a zero-phase source.
    iterations : int, optional
        Gradient steps.
    max_frequency : float, optional
        In hertz; by default it comes from the data.
    progress : callable, optional
        Called often, with the fraction done and the stage's name.

    Returns
    -------
    Image
        Its `image[station, depth]` is the change in slowness squared, s^2/m^2. It also holds the `frequencies`, the
        `source`'s spectrum at them, and the `cost` in RTMs.

    Examples
    --------
    >>> data = gpu_epsi.read("line.sgy").samples.reshape(20, 20, -1)
    >>> velocity = np.full((20, 50), 1500.0)
    >>> gpu_epsi.image(data, velocity, dt=0.004, dx=15.0, dz=5.0, method="rtm").image.shape
    (20, 50)

    References
    ----------
    Tu, Aravkin, van Leeuwen, Lin and Herrmann (2016), Source estimation with surface-related multiples: fast
    ambiguity-resolved seismic imaging, Geophysical Journal International.
    """
    options = Imaging(method, iterations, max_frequency)
    dz = require_positive("dz", dz, "metres")
    cube = surveyed(data, dt, dx, recorded, keep_faint=True)
    geometry, model = cube.line.geometry, real_array(velocity, "velocity")[0]
    setup.check_velocity(model, cube.shape[0], geometry.dx)
    first = int(geometry.trace[0] // cube.shape[1] - geometry.shot[0])  # stations before the first live one
    result = line_image(cube.line, list(geometry.provenance.doubts), model[first:], dz, options, progress or silent)
    return Image(
        cube.restore(np.pad(result.image, ((first, 0), (0, 0)))), result.frequencies, result.source, result.cost
    )
