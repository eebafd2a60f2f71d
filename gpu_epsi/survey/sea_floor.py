"""What the first reflection says of the sea floor."""

import numpy as np

from gpu_epsi.conditioning.direct_wave import CLEAR_OF_THE_GUN
from gpu_epsi.operators.volumes import box_mean
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.measures import onsets

PICKED_SPAN = 300.0  # m of offsets
ONSET = 0.2  # of the strongest arrival
BUBBLE = 5.0  # dominant periods
SHORTEST = 1.1  # dominant periods: a shallower floor cannot be told from the ghosts
EARLY, LATE = 1.3, 1.3  # dominant periods by which the floor's time may lie before and after the pick


def _picks(gathers: Gathers, shots: np.ndarray, channels: np.ndarray, band: Band, velocity: float) -> np.ndarray:
    """The vertical time of the first reflection."""
    backend, xp, dt = gathers.backend, gathers.backend.xp, gathers.dt
    traces = gathers.traces[backend.index(shots[:, None]), backend.index(channels)]
    power = box_mean(backend, traces * traces, 1, max(1, round(band.period / 2 / dt)))
    envelopes = xp.sqrt(abs(power) * backend.constant(gathers.time))
    travel = backend.constant((gathers.offsets[channels, None] / (velocity * dt)) ** 2)
    flattened = backend.interpolate(envelopes, xp.sqrt(backend.constant((gathers.time / dt) ** 2) + travel))
    # The median along the floor's hyperbola ignores the direct wave, which crosses it, and any bad trace.
    levels = xp.stack([xp.median(part, axis=1) for part in (flattened, flattened[:, 2 * len(channels) // 3 :])])
    pick, farther = dt * (onsets(backend, levels, ONSET) % len(gathers.time))
    # The direct wave fades as the square of the offset, and reflections do not.
    return np.where(farther > pick + BUBBLE * band.period, farther, pick)


def reflection_windows(gathers: Gathers, shots: np.ndarray, band: Band, velocity: float) -> np.ndarray:
    """For each shot, the earliest, the likeliest and the latest floor time that its first reflection allows.

    In shallow water that reflection arrives with the direct wave, whatever the depth, so the window is wide.
    """
    order, alike = np.argsort(np.abs(gathers.offsets)), dict[tuple[int, ...], list[int]]()
    for row, live in enumerate(gathers.live[shots]):
        channels = order[live[order]]
        distance = np.abs(gathers.offsets[channels])
        first = min(int(np.searchsorted(distance, CLEAR_OF_THE_GUN)), max(len(channels) // 2 - 1, 0))
        last = max(first + 4, int(np.searchsorted(distance, distance[first] + PICKED_SPAN)))
        alike.setdefault(tuple(channels[first:last].tolist()), []).append(row)
    pick, travel = np.zeros((2, len(shots), 1))
    for chosen, rows in alike.items():
        pick[rows, 0] = _picks(gathers, shots[rows], np.array(chosen), band, velocity)
        travel[rows] = abs(gathers.offsets[chosen[0]]) / velocity
    arrival = np.hypot(pick, travel) + band.period * np.array([-EARLY, 0.4, 0.4 + LATE])
    vertical = np.sqrt(np.maximum(arrival.clip(0) ** 2 - travel**2, 0))
    return np.asarray(np.maximum(vertical, SHORTEST * band.period * np.array([1, 1, 2])))
