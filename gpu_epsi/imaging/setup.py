"""From a line and a velocity model to the grid, band and depth window of an image, and back."""

import math

import numpy as np
import scipy.fft
from scipy.interpolate import RegularGridInterpolator

from gpu_epsi.errors import EpsiError
from gpu_epsi.imaging.born import SURFACE, Medium
from gpu_epsi.imaging.inversion import Experiment
from gpu_epsi.prediction.epsi.traits import measure
from gpu_epsi.settings import Settings
from gpu_epsi.wavefield.measures import power_spectrum
from gpu_epsi.wavefield.square import Square

BAND_POWER = 0.12  # of the peak; weaker frequencies are not worth their wave solves
POINTS_PER_WAVELENGTH = 3.8
DEPTH_GAIN = 0.25  # more would leave the sea floor, which makes the multiples, to be fitted last
DEEPEST = 5  # times the depth from which the fastest wave could return
FASTEST_WATER = 3000.0  # m/s; in feet it is about 4900
LARGEST_GRID = 4_000_000  # cells


def check_velocity(velocity: np.ndarray, stations: int, dx: float) -> None:
    if velocity.ndim != 2 or velocity.shape[1] < 4:
        raise EpsiError(f"The velocity model must be [station, depth], not of shape {velocity.shape}.")
    if not (np.isfinite(velocity) & (velocity > 0)).all():
        raise EpsiError("The velocity model must be positive and finite everywhere.")
    if velocity.min() < 300 or velocity.max() > 12000:
        unit = "It seems to be in km/s: multiply it by 1000" if velocity.max() < 20 else "It must be in m/s"
        raise EpsiError(f"The velocity model runs from {velocity.min():g} to {velocity.max():g}. {unit}.")
    if velocity[:, 0].min() > FASTEST_WATER:
        raise EpsiError(
            f"The velocity model begins at {velocity[:, 0].min():g}, too fast for water. If it is in feet a second, "
            "convert it to m/s."
        )
    if len(velocity) < stations:
        raise EpsiError(
            f"The velocity model does not cover the line: it has {len(velocity)} traces, "
            f"and the line {stations} stations of {dx:g} m."
        )


def resample(
    values: np.ndarray, axes: tuple[np.ndarray, np.ndarray], onto: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    points = np.meshgrid(*(np.clip(new, old.min(), old.max()) for new, old in zip(onto, axes)), indexing="ij")
    return RegularGridInterpolator(axes, values)(np.stack(points, axis=-1))


def grid_axes(medium: Medium) -> tuple[np.ndarray, np.ndarray]:
    return medium.h * (np.arange(medium.model.shape[0]) - SURFACE), medium.h * np.arange(medium.model.shape[1])


def experiment(line: Square, velocity: np.ndarray, dz: float, max_frequency: float | None) -> Experiment:
    samples, stations, _ = line.cube.shape
    frequencies = np.fft.rfftfreq(samples, line.dt)
    power = power_spectrum(line.backend, line.sample(600))
    strong = np.flatnonzero((power >= BAND_POWER * power.max()) & (frequencies > 0))
    band = np.flatnonzero(
        (frequencies >= frequencies[strong[0]] / 1.5) & (frequencies <= (max_frequency or frequencies[strong[-1]]))
    )
    if len(band) < 2:
        raise EpsiError(
            f"The data hold too little below {max_frequency or frequencies[strong[-1]]:g} Hz to image. "
            "Raise max_frequency."
        )
    cells = math.ceil(line.step * POINTS_PER_WAVELENGTH * frequencies[band[-1]] / velocity.min())
    h, depth = line.step / cells, dz * (velocity.shape[1] - 1)
    if depth > DEEPEST * samples * line.dt * velocity.max() / 2:
        raise EpsiError(
            f"With --dz {dz:g} the velocity model ends at {depth:g} m, far below what a record of "
            f"{samples * line.dt:g} s reaches. Check it, or cut the model."
        )
    shape = int(depth / h) + SURFACE + 1, cells * (stations - 1) + 1
    if shape[0] * shape[1] > LARGEST_GRID:
        raise EpsiError(
            f"The image would need {shape[0]} x {shape[1]} cells of {h:g} m. Check dz, lower max_frequency, "
            "or image part of the line."
        )
    medium = Medium(np.empty(shape), h, cells)
    z, _ = axes = grid_axes(medium)
    medium.model = resample(
        velocity.T.astype(float) ** -2, (dz * np.arange(velocity.shape[1]), line.step * np.arange(len(velocity))), axes
    )

    # As with EPSI's mute: a reflector at the surface could explain any data.
    water = measure(line, Settings()).first.min() * line.dt * velocity[:, 0].mean() / 2
    if depth <= water + 2 * h:
        raise EpsiError(
            f"The velocity model does not cover the line: it ends at {depth:g} m, above the first reflector. Check dz."
        )
    ramp = np.clip((z - 0.6 * water) / (0.3 * water), 0, 1) * (np.maximum(z, 0) / depth) ** DEPTH_GAIN * (z > h)
    spectra = np.stack([scipy.fft.rfft(line.cube[:, shot], axis=0)[band] for shot in range(stations)], axis=1)
    return Experiment(medium, 2 * np.pi * frequencies[band], spectra, line.spread, ramp[:, None] * medium.model)
