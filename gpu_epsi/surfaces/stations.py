"""What all surfaces share: how finely they are sampled, their tapers, and the reflection at the sea surface."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.wavelet import Wavelet

COARSEST = 0.42  # dominant wavelengths between stations; on a coarser grid the sum over the surface aliases
MOST_SUBDIVISIONS = 3
FAR_TAPER = 2.5  # dominant wavelengths
NEARLY_VERTICAL, ALIAS_FADE = 0.3, 0.5  # sines: waves that are kept though aliased, and the width of the fade
STEEP = (0.8, 1.0)  # sines over which waves fade out
GHOST_LEVEL = 0.15  # of the ghosts' peak, when dividing by them


class Grid(NamedTuple):
    step: float  # m between stations
    gaps: str = "auto"  # how the near gap is filled
    padding: float | None = None  # of the records, for their FFTs
    continued: bool = True  # stations go on past the ends of a towed line


def subdivisions(spacing: float, wavelength: float) -> int:
    """How many stations each group interval needs."""
    return int(np.clip(np.ceil(spacing / (COARSEST * wavelength)), 1, MOST_SUBDIVISIONS))


def stations_under(gathers: Gathers, step: float, margin: float) -> np.ndarray:
    """Metres along the line: under every shot and receiver, and `margin` metres more. Most shots lie on one."""
    shots, receivers = gathers.positions, (gathers.positions[:, None] - gathers.offsets)[gathers.exists]
    origin = shots[0] + step * np.angle(np.exp(2j * np.pi * (shots - shots[0]) / step).sum()) / (2 * np.pi)
    first, last = min(shots[0], receivers.min()) - margin, max(shots[-1], receivers.max()) + margin
    return origin + step * np.arange(round((first - origin) / step), round((last - origin) / step) + 1)


def smooth_step(rise: Array) -> Array:
    rise = rise.clip(0, 1)
    return rise * rise * (3 - 2 * rise)


def steep_waves(sine: Array) -> Array:
    """One, but near grazing. There a delay is no model of the floor, and a gain makes no line source of a point."""
    return smooth_step((STEEP[1] - sine) / (STEEP[1] - STEEP[0]))


def far_taper(offsets: np.ndarray, reach: int, step: float) -> np.ndarray:
    """For offsets in stations that end at `reach`, and lie `step` dominant wavelengths apart."""
    return np.clip((reach + 1 - np.abs(offsets)) / (min(round(FAR_TAPER / step), reach // 4) + 1), 0, 1)


def surface_reflection(
    backend: Backend, scene: Scene, wavelet: Wavelet, laplace: np.ndarray, dt: float, wavenumbers: np.ndarray
) -> Array:
    """`[frequency, wavenumber]`: -1 / q, and what takes one pair of ghosts' change with angle out of a product.

    `wavenumbers` are radians a metre. Where nothing depends on them, there is one column.
    """
    xp, frequencies = backend.xp, laplace.imag / (2 * np.pi)
    factor = backend.upload(-(wavelet.inverse(laplace, dt) * scene.passband.low_cut(frequencies))[:, None])
    total, along = backend.constant(np.abs(laplace)[:, None] / scene.velocity), backend.constant(np.abs(wavenumbers))
    if scene.point_source:
        factor = factor * steep_waves(along / total)
    if not scene.tow.receiver:
        return factor
    vertical = xp.sqrt(xp.maximum(total**2 - along**2, 1e-4 * total**2))
    ghosts = xp.sin(vertical * scene.tow.receiver)
    if scene.tow.source:
        ghosts *= xp.sin(vertical * scene.tow.source) / vertical
    ghosts /= abs(ghosts).max(axis=1)[:, None]
    return factor * ghosts * (1 + GHOST_LEVEL**2) / (ghosts**2 + GHOST_LEVEL**2)


def unambiguous(backend: Backend, laplace: np.ndarray, wavenumbers: np.ndarray, step: float, velocity: float) -> Array:
    """`[frequency, wavenumber]`: one, but for waves that stations `step` metres apart cannot tell from steeper ones.

    Those would come back from the surface in the wrong direction, again and again.
    """
    total = backend.constant(np.abs(laplace)[:, None] / velocity)
    edge = backend.xp.maximum(float(2 * np.pi / step) - total, NEARLY_VERTICAL * total)
    return smooth_step((edge - backend.constant(np.abs(wavenumbers))) / (ALIAS_FADE * total) + 0.5)
