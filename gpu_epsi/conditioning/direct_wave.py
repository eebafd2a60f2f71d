"""The wave that runs straight from the gun to the hydrophones, which only raw records hold."""

import numpy as np

from gpu_epsi.wavefield.gathers import Band, Gathers

NEAREST = 4
CLEAR_OF_THE_GUN = 90.0  # m; nearer, the direct wave and its bubble can outdo any reflection
PULSE = 0.02  # s
SWAMPING = 3.0  # times the strongest reflection
BEFORE, ON_TIME, JUST_AFTER = (-2.0, -1.0), (-0.4, 0.4), (0.4, 0.9)  # dominant periods
ABOVE_NOISE, RISING = 6.0, 2.5  # ratios of those levels


def direct_wave_level(gathers: Gathers, band: Band, velocity: float, lags: tuple[float, float] = ON_TIME) -> float:
    """The peak between these lags after its arrival, over that of the whole trace, on the nearest traces."""
    channels = np.flatnonzero(gathers.live.any(axis=0))
    channels = channels[np.argsort(np.abs(gathers.offsets[channels]))[:NEAREST]]
    backend = gathers.backend
    size = abs(gathers.traces[:, backend.index(channels)])
    lag = (gathers.time - np.abs(gathers.offsets[channels, None]) / velocity) / band.period
    within = backend.constant((lag > lags[0]) & (lag < lags[1]))
    levels = backend.download((size * within).max(axis=2) / (size.max(axis=2) + 1e-30))
    return float(np.median(levels[gathers.live[:, channels]]))


def stands_alone(gathers: Gathers, band: Band, velocity: float) -> bool:
    """Whether what arrives at its time is a pulse of its own: neither noise, nor the flank of a reflection."""
    if np.abs(gathers.offsets[gathers.live.any(axis=0)]).min() / velocity < -BEFORE[0] * band.period:
        return False  # nothing was recorded before it, to show the noise
    before, level, after = (direct_wave_level(gathers, band, velocity, lags) for lags in (BEFORE, ON_TIME, JUST_AFTER))
    return level > max(ABOVE_NOISE * before, after / RISING)


def without_swamped(gathers: Gathers, velocity: float) -> Gathers:
    """Leave out the channels so near to the gun that its bubble outlasts the reflections."""
    distance = np.abs(gathers.offsets)
    if distance.min() > CLEAR_OF_THE_GUN or (distance > CLEAR_OF_THE_GUN).sum() < NEAREST:
        return gathers
    backend, size = gathers.backend, abs(gathers.shots(gathers.fullest(NEAREST)).traces)
    early = backend.constant(gathers.time) < backend.upload(distance[:, None] / velocity + PULSE)
    direct_wave, later = (backend.download((size * part).max(axis=(0, 2))) for part in (early, ~early))
    clear = np.flatnonzero(distance > CLEAR_OF_THE_GUN)
    clear = clear[np.argsort(distance[clear])[: 2 * NEAREST]]
    reflected = np.median(later[clear])
    swamped = (distance <= CLEAR_OF_THE_GUN) & (direct_wave > SWAMPING * reflected)
    return gathers.only(np.broadcast_to(~swamped, gathers.live.shape))
