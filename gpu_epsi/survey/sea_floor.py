"""What the first reflection says of the sea floor."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpu_epsi.conditioning.direct_wave import CLEAR_OF_THE_GUN
from gpu_epsi.wavefield.gathers import Band, Gathers

PICKED_SPAN = 300.0  # m of offsets
ONSET = 0.2  # of the strongest arrival
BUBBLE = 5.0  # dominant periods
SHORTEST = 1.1  # dominant periods: a shallower floor cannot be told from the ghosts
EARLY, LATE = 1.3, 1.3  # dominant periods by which the floor's time may lie before and after the pick


def reflection_window(gathers: Gathers, shot: int, band: Band, velocity: float) -> tuple[float, float, float]:
    """The earliest, the likeliest and the latest floor time that the first reflection of a shot allows.

    In shallow water that reflection arrives with the direct wave, whatever the depth, so the window is wide.
    """
    channels = np.flatnonzero(gathers.live[shot])
    channels = channels[np.argsort(np.abs(gathers.offsets[channels]))]
    distance = np.abs(gathers.offsets[channels])
    first = min(int(np.searchsorted(distance, CLEAR_OF_THE_GUN)), max(len(channels) // 2 - 1, 0))
    chosen = slice(first, max(first + 4, int(np.searchsorted(distance, distance[first] + PICKED_SPAN))))
    traces = gathers.backend.download(gathers.traces[shot])[channels[chosen]].astype(float)
    time, travel = gathers.time, distance[chosen] / velocity
    envelopes = np.sqrt(np.abs(uniform_filter1d(traces**2, max(1, round(band.period / 2 / gathers.dt)))))
    envelopes *= np.sqrt(time)
    # The median along the floor's hyperbola ignores the direct wave, which crosses it, and any bad trace.
    flattened = np.array([np.interp(np.hypot(time, t), time, row, right=0) for t, row in zip(travel, envelopes)])
    pick, farther = (
        float(time[np.argmax(level > ONSET * level.max())])
        for level in (np.median(part, axis=0) for part in (flattened, flattened[2 * len(flattened) // 3 :]))
    )
    if (
        farther > pick + BUBBLE * band.period
    ):  # the direct wave fades as the square of the offset, and reflections do not
        pick = farther
    arrival = np.hypot(pick, travel[0]) + band.period * np.array([-EARLY, 0.4, 0.4 + LATE])
    earliest, likeliest, latest = np.sqrt(np.maximum(arrival.clip(0) ** 2 - travel[0] ** 2, 0)).tolist()
    shortest = SHORTEST * band.period
    return max(earliest, shortest), max(likeliest, shortest), max(latest, 2 * shortest)
