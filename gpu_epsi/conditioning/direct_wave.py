"""The wave that runs straight from the gun to the hydrophones, which only raw records hold."""

import numpy as np

from gpu_epsi.wavefield.gathers import Band, Gathers

NEAREST = 4
CLEAR_OF_THE_GUN = 90.0  # m; nearer, the direct wave and its bubble can outdo any reflection
PULSE = 0.02  # s
SWAMPING = 3.0  # times the strongest reflection
HALF_WINDOW = 0.4  # dominant periods


def direct_wave_level(gathers: Gathers, band: Band, velocity: float) -> float:
    """Its peak over that of the whole trace, on the nearest traces."""
    channels = np.flatnonzero(gathers.live.any(axis=0))
    channels = channels[np.argsort(np.abs(gathers.offsets[channels]))[:NEAREST]]
    size = np.abs(gathers.backend.download(gathers.traces[:, gathers.backend.upload(channels, np.int64)]))
    on_time = np.abs(gathers.time - np.abs(gathers.offsets[channels, None]) / velocity) < HALF_WINDOW * band.period
    return float(np.median(((size * on_time).max(axis=2) / (size.max(axis=2) + 1e-30))[gathers.live[:, channels]]))


def without_swamped(gathers: Gathers, velocity: float) -> Gathers:
    """Leave out the channels so near to the gun that its bubble outlasts the reflections."""
    distance = np.abs(gathers.offsets)
    if distance.min() > CLEAR_OF_THE_GUN or (distance > CLEAR_OF_THE_GUN).sum() < NEAREST:
        return gathers
    size = np.abs(gathers.backend.download(gathers.shots(gathers.fullest(NEAREST)).traces))
    lag = gathers.time - distance[:, None] / velocity
    direct_wave = (size * (lag < PULSE)).max(axis=(0, 2))
    clear = np.flatnonzero(distance > CLEAR_OF_THE_GUN)
    clear = clear[np.argsort(distance[clear])[: 2 * NEAREST]]
    reflected = np.median((size * (lag > PULSE))[:, clear].max(axis=(0, 2)))
    swamped = (distance <= CLEAR_OF_THE_GUN) & (direct_wave > SWAMPING * reflected)
    return gathers.only(np.broadcast_to(~swamped, gathers.live.shape))
