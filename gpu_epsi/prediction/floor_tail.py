"""What follows the sea floor's reflection at every offset and shot alike: above all, the gun's bubble.

The reflection is cut out by a short window, which must leave the beds below it. Its tail is found as a filter.
"""

import numpy as np

from gpu_epsi.operators.volumes import ramp
from gpu_epsi.subtraction.joint import JointFit
from gpu_epsi.wavefield.gathers import Band, Gathers, Model, tap_lags
from gpu_epsi.wavefield.water import FLOOR_WINDOW

LONGEST, STEEPEST = 0.36, 0.75  # s; and the sine beyond which the direct wave is too near
SHOTS = 8


def floor_tail(gathers: Gathers, floor: np.ndarray, velocity: float, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """Taps and their lags. `floor[shot, channel]` is its time at zero offset."""
    shots, backend, period = gathers.fullest(SHOTS), gathers.backend, band.period
    some, floor = gathers.shots(shots), floor[shots]
    arrival, length = np.hypot(floor, some.offsets / velocity), min(LONGEST, 0.8 * float(floor.min()))
    end = arrival + np.minimum(FLOOR_WINDOW * period, floor / 2)
    start = np.where(some.live & (np.abs(some.offsets) < STEEPEST * velocity * arrival), arrival - period, 1e6)
    inside, late = ramp(backend, some.time, start, period / 2), ramp(backend, some.time, end, 0.65 * period)
    step = tap_lags(0, 1, band, some.dt)[1]
    lags = np.arange(max(1, round(period / some.dt)), max(length, 2 * period) / some.dt, step).astype(int)
    head = Model("reflection", some.traces * inside * (1 - late), lags)
    weight = inside * (1 - ramp(backend, some.time, end + length, period))
    return JointFit(some.holding(some.traces * late), [head], weight, band, 1, SHOTS).taps[0], lags
