"""Make raw records look like what EPSI's model describes: 2D upgoing pressure at the surface, with no direct wave."""

import numpy as np
import scipy.fft

from gpu_epsi.wavefield.line import WATER_VELOCITY, Line
from gpu_epsi.wavefield.measures import dominant_period
from gpu_epsi.wavefield.water import spreading_gain

FASTEST_MOVEOUT = 4000.0  # m/s; nothing from below the sea floor arrives before this hyperbola
GHOST_LEVEL = 0.4  # stabilises the division at the notches; the ghost's peak is two


def as_reflections(line: Line, floor: np.ndarray) -> Line:
    """Gained, and muted above the sea floor, whose time in seconds below each station is `floor`.

    Refractions that overtake the direct wave are kept: their multiples are real.
    """
    data = line.data * spreading_gain(line.data.shape[2])
    period = dominant_period(data[line.sample(500)])
    onset = np.broadcast_to(np.minimum(*line.at_both_ends(floor / line.dt - period / 2)), line.known.shape)
    time = np.arange(data.shape[2], dtype=np.float32)

    def rise(edge: np.ndarray) -> np.ndarray:
        return np.clip((time - edge[:, None].astype(np.float32)) / np.float32(period / 2) + 1, 0, 1)

    for gather, known, vertical, offsets in zip(*map(line.as_gathers, (data, line.known, onset, line.offsets))):
        water, fastest = (
            np.sqrt(vertical[known] ** 2 + line.moveout(offsets[known], velocity)) - period / 2
            for velocity in (WATER_VELOCITY, FASTEST_MOVEOUT)
        )
        gather[known] *= rise(fastest) * np.maximum(
            rise(water), 1 - rise(np.sqrt(line.moveout(offsets[known])) - period)
        )
    return line.holding(data)


def ghosted(line: Line, cube: np.ndarray, depth: float, remove: bool, out: np.ndarray | None = None) -> np.ndarray:
    """Without, or again with, the part of the receiver ghost that changes with angle. `out` may be `cube`."""
    out = np.zeros_like(cube) if out is None else out
    gathers = line.as_gathers(cube)
    size = tuple(scipy.fft.next_fast_len(count + count // 4 + 16, real=True) for count in gathers.shape[1:])
    total = np.fft.rfftfreq(size[1], line.dt) / WATER_VELOCITY
    along = np.fft.fftfreq(size[0], line.dx)
    squared = total**2 - along[:, None] ** 2
    # Near grazing the ghost vanishes, and beyond it there are no waves: hold it at its value for 70 degrees.
    ghost = 2 * np.sin(2 * np.pi * depth * np.sqrt(np.maximum(squared, 0.12 * squared[:1])))
    # The wavelet absorbs the ghost of vertical waves. Dividing that out too would only raise noise at its notches.
    divisor, multiplier = (ghost, ghost[:1]) if remove else (ghost[:1], ghost)
    factor = ((divisor * multiplier + GHOST_LEVEL**2) / (divisor**2 + GHOST_LEVEL**2)).astype(np.float32)
    for gather, result, spread in zip(gathers, line.as_gathers(out), line.as_gathers(line.spread)):
        filtered = scipy.fft.irfft2(scipy.fft.rfft2(gather, size) * factor, size)
        result[spread] = filtered[: len(gather), : gather.shape[1]][spread]
    return out
