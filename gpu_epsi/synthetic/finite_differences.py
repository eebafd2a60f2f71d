"""One shot by 2D acoustic finite differences, on a grid that the caller has filled."""

import numpy as np

from gpu_epsi.backends.loops.acoustic import propagate

CELLS = 2  # to a station
ABOVE = 4  # rows between the upper sponge and the surface
COURANT = 0.5


def dipole_shot(
    earth: tuple[np.ndarray, np.ndarray],
    cell: float,
    dt: float,
    steps: int,
    sponge: tuple[int, float],
    source: np.ndarray,
    column: int,
    free: bool,
) -> np.ndarray:
    """`[time, depth, column]`: pressure one and two cells down, less that at their mirror images.

    `earth` is the velocity and density `[z, x]`. `source` has a value for each of the `steps` in a sample of `dt`.
    `sponge` is the border's width in cells, and the damping rate at its outer edge, 1/s.
    """
    (velocity, density), (width, decay), step = earth, sponge, dt / steps
    outside = [
        np.maximum(np.abs(np.arange(size) - (size - 1) / 2) - (size - 1) / 2 + width, 0) / width
        for size in velocity.shape
    ]
    buoyancy = [2 * step / cell / (density + np.roll(density, -1, axis)) for axis in (1, 0)]
    damping = np.exp(-decay * step * np.add.outer(outside[0] ** 2, outside[1] ** 2))
    media = np.ascontiguousarray([density * velocity**2 * step / cell, *buoyancy, damping], np.float32)
    out = np.zeros((len(source) // steps, 5, velocity.shape[1]), np.float32)
    propagate(media, source.astype(np.float32), column, width + ABOVE, free, steps, out)
    return np.asarray((out[:, 3:] - out[:, 1::-1]) / (1 + free))
