"""The wave that runs straight from the gun to the hydrophones, which only raw records hold."""

import numpy as np

from gpu_epsi.wavefield.gathers import Band, Gathers

NEAREST = 4
HALF_WINDOW = 0.4  # dominant periods


def direct_wave_level(gathers: Gathers, band: Band, velocity: float) -> float:
    """Its peak over that of the whole trace, on the nearest traces."""
    channels = np.flatnonzero(gathers.live.any(axis=0))
    channels = channels[np.argsort(np.abs(gathers.offsets[channels]))[:NEAREST]]
    size = np.abs(gathers.backend.download(gathers.traces[:, gathers.backend.upload(channels, np.int64)]))
    on_time = np.abs(gathers.time - np.abs(gathers.offsets[channels, None]) / velocity) < HALF_WINDOW * band.period
    return float(np.median(((size * on_time).max(axis=2) / (size.max(axis=2) + 1e-30))[gathers.live[:, channels]]))
