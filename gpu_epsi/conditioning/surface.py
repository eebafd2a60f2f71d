"""Make raw records look like what EPSI's model describes: 2D upgoing pressure at the surface, with no direct wave."""

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.wavefield.line import WATER_VELOCITY, Line
from gpu_epsi.wavefield.measures import dominant_period, power_spectrum
from gpu_epsi.wavefield.water import spreading_gain

FASTEST_MOVEOUT = 4000.0  # m/s; nothing from below the sea floor arrives before this hyperbola
GHOST_LEVEL = 0.4  # stabilises the division at the notches; the ghost's peak is two


def as_reflections(line: Line, floor: np.ndarray) -> Line:
    """Gained, and muted above the sea floor, whose time in seconds below each station is `floor`.

    Refractions that overtake the direct wave are kept: their multiples are real.
    """
    backend, samples = line.backend, line.data.shape[2]
    line = line.holding(line.data * backend.constant(spreading_gain(samples)))
    period = dominant_period(power_spectrum(backend, line.sample(500)), samples)
    onset = np.broadcast_to(np.minimum(*line.at_both_ends(floor / line.dt - period / 2)), line.known.shape).ravel()
    water, fastest = (
        np.sqrt(onset**2 + line.moveout(line.offsets.ravel(), velocity)) - period / 2
        for velocity in (WATER_VELOCITY, FASTEST_MOVEOUT)
    )
    direct_wave = np.sqrt(line.moveout(line.offsets.ravel())) - period

    def mute(part: slice) -> None:
        reflected, refracted, direct = (
            ramp(backend, np.arange(samples), edge[part] - period / 2, period / 2)
            for edge in (water, fastest, direct_wave)
        )
        line.rows[part] *= refracted * backend.xp.maximum(reflected, 1 - direct)

    backend.for_each(backend.batches(len(onset), 8 * samples), mute)
    return line


def ghosted(line: Line, cube: Array, depth: float, remove: bool, out: Array = None) -> Array:
    """Without, or again with, the part of the receiver ghost that changes with angle. `out` may be `cube`."""
    backend = line.backend
    out = backend.zeros(cube.shape) if out is None else out
    gathers = line.as_gathers(cube)
    size = tuple(scipy.fft.next_fast_len(count + count // 4 + 16, real=True) for count in gathers.shape[1:])
    total = np.fft.rfftfreq(size[1], line.dt) / WATER_VELOCITY
    along = np.fft.fftfreq(size[0], line.dx)
    squared = total**2 - along[:, None] ** 2
    # Near grazing the ghost vanishes, and beyond it there are no waves: hold it at its value for 70 degrees.
    ghost = 2 * np.sin(2 * np.pi * depth * np.sqrt(np.maximum(squared, 0.12 * squared[:1])))
    # The wavelet absorbs the ghost of vertical waves. Dividing that out too would only raise noise at its notches.
    divisor, multiplier = (ghost, ghost[:1]) if remove else (ghost[:1], ghost)
    factor = backend.upload((divisor * multiplier + GHOST_LEVEL**2) / (divisor**2 + GHOST_LEVEL**2))
    spread, (count, traces, samples) = backend.upload(line.as_gathers(line.spread)[..., None]), gathers.shape

    def apply(gather: int) -> None:
        waves = backend.zeros((1, *factor.shape), backend.complex)
        waves[0, :traces] = backend.rfft(gathers[gather], size[1])
        waves = backend.fft2(backend.fft2(waves, (0, 1)) * factor, (0, 1), inverse=True)
        line.as_gathers(out)[gather] = backend.irfft(waves[0, :traces], size[1])[:, :samples] * spread[gather]

    backend.for_each(range(count), apply)
    return out
