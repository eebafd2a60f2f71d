"""Complex functions from real ones. NumPy vectorises those, which makes these several times faster than its own.

A card takes its own functions, each of which is one kernel.
"""

from typing import Any

import numpy as np

from gpu_epsi.backends.interface import Array

UNDERFLOW = -60.0  # a smaller exponent would only give subnormal numbers, which are slow


def exp(xp: Any, z: Array) -> Array:
    if xp is not np:
        return xp.exp(z)
    size, phase, out = xp.exp(z.real.clip(UNDERFLOW, None)), xp.ascontiguousarray(z.imag), xp.empty_like(z)
    out.real[...], out.imag[...] = size * xp.cos(phase), size * xp.sin(phase)
    return out


def sqrt(xp: Any, z: Array) -> Array:
    """The root with a positive real part, for values whose squares do not overflow."""
    if xp is not np:
        return xp.sqrt(z)
    x, y, out = xp.ascontiguousarray(z.real), xp.ascontiguousarray(z.imag), xp.empty_like(z)
    larger = xp.sqrt((xp.sqrt(x * x + y * y) + abs(x)) * 0.5)
    smaller = y / (2 * larger + 1e-30)
    out.real[...], out.imag[...] = (
        xp.where(x >= 0, larger, abs(smaller)),
        xp.where(x >= 0, smaller, xp.copysign(larger, y)),
    )
    return out
