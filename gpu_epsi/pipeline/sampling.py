"""A few gathers that stand for a line, and what they say before anything else is known."""

from dataclasses import replace

import numpy as np

from gpu_epsi.conditioning.band import signal_band
from gpu_epsi.settings import Settings
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.measures import evenly, fullest
from gpu_epsi.wavefield.scene import WATER_VELOCITY, Scene, SeaFloor, Tow

BAND_GATHERS, BAND_TRACES = 4, 120


def sample_of(line: Window, count: int) -> Window:
    """Up to so many of the fullest gathers, spread along the innermost subline that has trusted traces."""
    geometry, trusted = line.geometry, line.trusted
    own = next((own for own in geometry.sublines if trusted[own].any()), geometry.sublines[0])
    shot = np.unique(geometry.position[own], return_inverse=True)[1]
    chosen = own[np.isin(shot, fullest(np.bincount(shot, trusted[own]), count))]
    return replace(line, geometry=replace(geometry.select(chosen), straight=True), wanted=None)


def near_part(geometry: Geometry, middle: float, span: float, beyond: float, square: bool) -> np.ndarray:
    """For each entry: whether its shot is within `span` of the `middle`, and its offset so far `beyond` the gap, m.

    On a `square` of stations, the receivers lie within that span too.
    """
    chosen = (np.abs(geometry.position - middle) <= span) & (geometry.distance <= geometry.distance.min() + beyond)
    inside = np.abs(geometry.position - geometry.signed_distance - middle) <= span + geometry.dx / 2
    return np.asarray(chosen & inside if square else chosen)


def first_scene(line: Window, settings: Settings) -> Scene:
    """With the passband, from the nearer half of the spread; and the tow. Its floor is not known yet."""
    sample, depths = sample_of(line, BAND_GATHERS), line.geometry.depths
    near = np.flatnonzero(sample.trusted)
    near = near[sample.geometry.distance[near] <= np.median(sample.geometry.distance[near])]
    lost = int(np.clip(round(np.median(sample.geometry.delay) / line.dt), 0, line.samples_from_zero))
    passband = signal_band(np.pad(sample.on_host(near[evenly(len(near), BAND_TRACES)]), ((0, 0), (lost, 0))), line.dt)
    if settings.band:
        passband = passband._replace(low=max(passband.low, settings.band[0]), top=min(settings.band[1], 0.5 / line.dt))
    tow = Tow(
        settings.source_depth or float(np.median(depths.source)),
        settings.receiver_depth or float(np.median(depths.receiver)),
    )
    return Scene(passband, SeaFloor.plane(0.0, passband.period), settings.water_velocity or WATER_VELOCITY, tow=tow)
