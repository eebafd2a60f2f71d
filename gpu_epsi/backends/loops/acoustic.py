"""The 2D variable-density acoustic wave equation on a staggered grid: eighth order in space, second in time."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled

C1, C2, C3, C4 = (np.float32(c) for c in (1225 / 1024, -245 / 3072, 49 / 5120, -5 / 7168))
HALO, CHUNK = 4, 2048
FLOOR = np.float32(1e-18)  # keeps the field ahead of the wavefront out of the slow subnormal range


@compiled
def _difference(field: Array, start: int, stride: int, out: Array) -> None:
    """At the points midway between `start + i` and `start + i + stride` of the flattened grid."""
    a = field[start + stride :]
    b = field[start + 2 * stride :]
    c = field[start + 3 * stride :]
    d = field[start + 4 * stride :]
    e = field[start:]
    f = field[start - stride :]
    g = field[start - 2 * stride :]
    h = field[start - 3 * stride :]
    for i in range(len(out)):
        out[i] = C1 * (a[i] - e[i]) + C2 * (b[i] - f[i]) + C3 * (c[i] - g[i]) + C4 * (d[i] - h[i])


@compiled
def _update(field: Array, factor: Array, change: Array, damping: Array) -> None:
    for i in range(len(change)):
        value = damping[i] * (field[i] - factor[i] * change[i])
        field[i] = value if abs(value) > FLOOR else 0


@compiled
def propagate(media: Array, source: Array, column: int, surface: int, free: bool, every: int, out: Array) -> None:
    """Fire a dipole about the row `surface`, and record the five rows around it in `out[time, row, column]`.

    `media[4, row, column]` holds the bulk modulus and the two buoyancies, each times dt / spacing, and the damping.
    """
    rows, width = media.shape[1:]
    modulus = media[0].ravel()
    across = media[1].ravel()
    down = media[2].ravel()
    damping = media[3].ravel()
    fields = np.zeros((3, rows * width), np.float32)
    p, vx, vz = fields[0], fields[1], fields[2]
    work = np.zeros((2, CHUNK), np.float32)
    top, end = surface if free else HALO, (rows - HALO) * width
    for step in range(len(source)):
        if step % every == 0:
            for i in range(5 * width):
                out[step // every, i // width, i % width] = p[(surface - 2) * width + i]
        for start in range(top * width, end, CHUNK):
            change = work[0, : end - start]
            _difference(p, start, 1, change)
            _update(vx[start:], across[start:], change, damping[start:])
            _difference(p, start, width, change)
            _update(vz[start:], down[start:], change, damping[start:])
        for k in range(HALO * free):  # at a free surface, vertical velocity is even and pressure is odd
            for i in range(width):
                vz[(surface - 1 - k) * width + i] = vz[(surface + k) * width + i]
        for start in range((top + free) * width, end, CHUNK):
            change, second = work[0, : end - start], work[1, : end - start]
            _difference(vx, start - 1, 1, change)
            _difference(vz, start - width, width, second)
            for i in range(len(change)):
                change[i] += second[i]
            _update(p[start:], modulus[start:], change, damping[start:])
        p[(surface + 1) * width + column] += source[step]
        p[(surface - 1) * width + column] -= source[step]
        for k in range(1, 1 + HALO * free):
            for i in range(width):
                p[(surface - k) * width + i] = -p[(surface + k) * width + i]
