"""Which samples a prediction uses, and which a fit trusts."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water

GUIDED_SPEED = 0.77  # of the water's: guided waves and refractions arrive before this line
GUIDED_TAIL = 3.0  # dominant periods
FIRST_MULTIPLE = 1.8  # of the sea floor's time; earlier samples hold only primaries
FITTED_PERIODS = 110  # after the first multiple; later samples are mostly noise, which would weaken every filter


def _between(gathers: Gathers, start: np.ndarray, rise: float, end: np.ndarray | float = 1e6) -> Array:
    """`[shot, channel, time]`: one between these times, where the traces were recorded."""
    backend, time = gathers.backend, gathers.time
    if gathers.ends is not None:
        start, end = np.maximum(start, gathers.ends[..., 0]), np.minimum(end, gathers.ends[..., 1])
    window = ramp(backend, time, start, rise)
    if np.min(end) < time[-1]:
        window *= ramp(backend, -time, -np.broadcast_to(end, gathers.live.shape), rise)
    return window


def fit_end(water: Water, band: Band) -> float:
    return 2 * float(water.floor.max()) + FITTED_PERIODS * band.period


def guided_end(gathers: Gathers, water: Water, band: Band) -> np.ndarray:
    """`[shot, channel]`, s."""
    return water.arrival(gathers, velocity=GUIDED_SPEED * water.velocity) + GUIDED_TAIL * band.period


def fit_weight(gathers: Gathers, water: Water, band: Band) -> Array:
    """One where multiples are reflections, which the models describe."""
    guided = guided_end(gathers, water, band)
    start = np.where(gathers.live, np.maximum(guided, water.arrival(gathers, FIRST_MULTIPLE)), 1e6)
    return _between(gathers, start, 1.5 * band.period, min(fit_end(water, band), gathers.time[-1] - band.period))


def where_multiples_can_be(gathers: Gathers, water: Water, band: Band) -> Array:
    """Zero before any surface multiple can arrive, and where the input is muted or padded."""
    fastest = water.arrival(gathers, 1.9, 3 * water.velocity) - 2 * band.period
    return _between(gathers, np.maximum(fastest, water.under_midpoints(gathers)), band.period / 2)
