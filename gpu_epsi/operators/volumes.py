"""Small linear maps on volumes `[gather, trace, time]`."""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend

WIDEST_FILTER = 9  # taps; a wider smoothing costs less as products on a coarse grid


def mix(backend: Backend, matrix: Array, volume: Array) -> Array:
    """Weighted sums of each gather's traces, real or complex. `matrix[out, trace]` is real, and may vary by gather."""
    volume = backend.xp.ascontiguousarray(volume)
    real = volume.view(backend.real)
    out = backend.zeros((len(volume), matrix.shape[-2], real.shape[2]))
    backend.matmul(backend.xp.broadcast_to(matrix, (len(volume), *matrix.shape[-2:])), real, out)
    return out.view(volume.dtype)


def convolve(backend: Backend, volume: Array, taps: np.ndarray, lags: np.ndarray, axis: int = 2) -> Array:
    """One filter along one axis."""
    box, out = np.zeros((len(lags), 3), int), backend.zeros(volume.shape)
    box[:, axis] = lags
    bank = backend.upload(taps.reshape(1, 1, 1, -1))
    backend.filter(backend.xp.ascontiguousarray(volume), bank, backend.upload(box, np.int32), volume.shape, out)
    return out


def ramp(backend: Backend, time: np.ndarray, start: np.ndarray, length: float) -> Array:
    """`[..., time]`: zero up to `start[...]`, and one from `length` later."""
    return (backend.upload(time / length) - backend.upload(start[..., None] / length)).clip(0, 1)


def gaussians(centres: np.ndarray, places: np.ndarray, width: float) -> np.ndarray:
    """`[centre, place]`: the weights of local means."""
    distance = (centres[:, None] - places) / width
    weights = np.exp(-0.5 * (distance**2 - (distance**2).min(axis=1, keepdims=True)))
    weights[weights < 1e-4] = 0  # subnormal numbers would slow the products
    return weights / weights.sum(axis=1, keepdims=True)


def hats(places: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """`[place, node]`: the weights of linear interpolation, constant beyond the ends."""
    return np.stack([np.interp(places, nodes, row) for row in np.eye(len(nodes))], axis=1)


def nodes_over(count: int, width: float) -> np.ndarray:
    """Enough points among `range(count)` to carry what is smooth over `width`."""
    return np.linspace(0, count - 1, min(count, int(np.ceil((count - 1) / width)) + 1))


def smooth(backend: Backend, volume: Array, traces: float, samples: float) -> Array:
    """The local mean under a Gaussian with these standard deviations."""
    for axis, width in ((2, samples), (1, traces)):
        half = round(2 * width)
        if axis == 2 and half > 2 * WIDEST_FILTER:
            places = np.arange(volume.shape[2])
            nodes = nodes_over(len(places), width)
            coarse = volume.reshape(-1, len(places)) @ backend.upload(gaussians(nodes, places, 0.9 * width).T)
            volume = (coarse @ backend.upload(hats(places, nodes).T)).reshape(volume.shape)
        elif half:
            lags = np.arange(-half, half + 1)
            volume = convolve(backend, volume, gaussians(np.zeros(1), lags, width), lags, axis)
    return volume
