"""What the first reflection says of the sea floor."""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import box_mean
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import onsets
from gpu_epsi.wavefield.scene import CLEAR_OF_THE_GUN, Scene

PICKED_SPAN = 8.0  # dominant wavelengths of offset; farther, waves from below the floor overtake its reflection
FEWEST_CHANNELS, MOST_CHANNELS = 4, 12
ONSET = 0.2  # of the strongest arrival
BUBBLE = 5.0  # dominant periods
STILL = 0.05  # of the direct wave: water over a shallow floor never gets so quiet before a stronger arrival
SHORTEST = 1.1  # dominant periods: a shallower floor cannot be told from the ghosts
EARLY, LATE = 1.3, 1.3  # dominant periods by which the floor's time may lie before and after the pick
HIDDEN = 3.8  # dominant periods of floor time, if the reflection leaves more open than that


def picked_channels(gathers: Gathers, scene: Scene) -> Gathers:
    """Equally many of each gather's nearest live channels, clear of the gun if it has enough."""
    distance = np.where(gathers.live, gathers.distances, np.inf)
    order = np.argsort(distance, axis=1, kind="stable")
    distance, fold = np.take_along_axis(distance, order, axis=1), np.maximum(gathers.live.sum(axis=1, keepdims=True), 1)
    first = np.minimum(
        (distance < CLEAR_OF_THE_GUN * scene.wavelength).sum(axis=1, keepdims=True), (fold // 2 - 1).clip(0)
    )
    span = np.take_along_axis(distance, first, axis=1) + PICKED_SPAN * scene.wavelength
    last = np.minimum(np.maximum((distance < span).sum(axis=1, keepdims=True), first + FEWEST_CHANNELS), fold) - 1
    shares = np.linspace(0, 1, int(min(np.median(last - first) + 1, MOST_CHANNELS)))
    return gathers.channels(np.take_along_axis(order, np.round(first + shares * (last - first)).astype(int), axis=1))


def _after_the_direct_wave(backend: Backend, level: Array, period: float) -> Array:
    """Like `level[gather, time]`: zero up to a stillness from which something stronger rises. `period` is in samples.

    A gain, or a soft floor, can bring the direct wave near to the reflection's strength.
    """
    sample, span = backend.xp.arange(level.shape[1]), round(BUBBLE * period)
    direct = level[:, :span].max(axis=1)[:, None]
    rise = (level > direct).argmax(axis=1)[:, None]
    still = (level < STILL * direct) & (sample < rise) & (sample > (rise - span).clip(span, None))
    return sample >= (still * sample).max(axis=1)[:, None]


def reflection_windows(picked: Gathers, scene: Scene) -> np.ndarray:
    """`[gather, 3]`: the earliest, the likeliest and the latest floor time that these `picked_channels` allow, s.

    In shallow water that reflection arrives with the direct wave, whatever the depth, so the window is wide.
    """
    backend, xp, dt, period = picked.backend, picked.backend.xp, picked.dt, scene.period
    power = box_mean(backend, picked.traces * picked.traces, 1, max(1, round(period / 2 / dt)))
    envelopes = xp.sqrt(abs(power) * backend.constant(np.arange(picked.samples)))
    flattened = backend.warp(envelopes, (picked.offsets / (scene.velocity * dt)) ** 2)
    # The median along the floor's hyperbola ignores the direct wave, which crosses it, and any bad trace.
    levels = xp.stack([xp.median(part, axis=1) for part in (flattened, flattened[:, 2 * flattened.shape[1] // 3 :])])
    if scene.direct_wave:
        levels *= _after_the_direct_wave(backend, levels[0], period / dt)
    pick, farther = dt * (onsets(backend, levels, ONSET) % picked.samples)
    # The direct wave fades as the square of the offset, and reflections do not.
    pick, travel = np.where(farther > pick + BUBBLE * period, farther, pick), picked.distances[:, :1] / scene.velocity
    arrival = np.hypot(pick[:, None], travel) + period * np.array([-EARLY, 0.4, 0.4 + LATE])
    return np.maximum(np.sqrt(np.maximum(arrival.clip(0) ** 2 - travel**2, 0)), SHORTEST * period * np.array([1, 1, 2]))


def is_hidden(windows: np.ndarray, scene: Scene) -> np.ndarray:
    return windows[:, 2] - windows[:, 0] > HIDDEN * scene.period
