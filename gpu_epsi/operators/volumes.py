"""Small linear maps on volumes `[gather, trace, time]`."""

from functools import lru_cache

import numpy as np

from gpu_epsi.backends.interface import Array, Backend

WIDEST_FILTER = 9  # taps; a wider smoothing costs less as products on a coarse grid
FAINTEST = -9.2  # the exponent below which a Gaussian is zero, since subnormal numbers are slow


def mix(backend: Backend, matrix: Array, volume: Array) -> Array:
    """Weighted sums of each gather's traces, real or complex. `matrix[out, trace]` is real, and may vary by gather."""
    volume = backend.xp.ascontiguousarray(volume)
    real = volume.view(backend.real)
    out = backend.zeros((len(volume), matrix.shape[-2], real.shape[2]))
    backend.matmul(backend.xp.broadcast_to(matrix, (len(volume), *matrix.shape[-2:])), real, out)
    return out.view(volume.dtype)


def add_at(backend: Backend, target: Array, places: np.ndarray, rows: Array) -> None:
    """target[places] += rows, where places may repeat. A card would keep only one of the repeats, and any one."""
    left = np.arange(len(places))
    while len(left):
        first = np.unique(places[left], return_index=True)[1]
        target[backend.index(places[left[first]])] += rows[backend.index(left[first])]
        left = np.delete(left, first)


def convolve(backend: Backend, volume: Array, taps: np.ndarray, lags: np.ndarray, axis: int = 2) -> Array:
    """One filter along one axis."""
    box, out = np.zeros((len(lags), 3), int), backend.zeros(volume.shape)
    box[:, axis] = lags
    bank = backend.constant(taps.reshape(1, 1, 1, -1))
    backend.filter(backend.xp.ascontiguousarray(volume), bank, backend.constant(box, np.int32), volume.shape, out)
    return out


def ramp(backend: Backend, time: np.ndarray, start: np.ndarray, length: float) -> Array:
    """`[..., time]`: zero up to `start[...]`, and one from `length` later."""
    return (backend.constant(time / length) - backend.constant(start[..., None] / length)).clip(0, 1)


def filtered(backend: Backend, traces: Array, spectrum: np.ndarray, padded: int) -> Array:
    """`traces[..., time]` through a filter, given as its spectrum at the length `padded`."""
    spectra = backend.rfft(traces, padded)
    spectra *= backend.constant(spectrum)
    return backend.xp.ascontiguousarray(backend.irfft(spectra, padded)[..., : traces.shape[-1]])


def gaussians(centres: np.ndarray, places: np.ndarray, width: float) -> np.ndarray:
    """`[centre, place]`: the weights of local means."""
    distance = (centres[:, None] - places) / width
    exponent = -0.5 * (distance**2 - (distance**2).min(axis=1, keepdims=True))
    weights = np.exp(exponent, out=np.zeros(exponent.shape), where=exponent > FAINTEST)
    return weights / weights.sum(axis=1, keepdims=True)


def hats(places: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """`[place, node]`: the weights of linear interpolation, constant beyond the ends."""
    position, weights = np.interp(places, nodes, np.arange(len(nodes))), np.zeros((len(places), len(nodes) + 1))
    rows, left = np.arange(len(places)), position.astype(int)
    weights[rows, left], weights[rows, left + 1] = 1 - (position - left), position - left
    return weights[:, :-1]


def nodes_over(count: int, width: float) -> np.ndarray:
    """Enough points among `range(count)` to carry what is smooth over `width`."""
    return np.linspace(0, count - 1, min(count, int(np.ceil((count - 1) / width)) + 1))


@lru_cache(maxsize=16)
def _through_nodes(backend: Backend, samples: int, width: float) -> tuple[Array, Array]:
    """Two matrices: to local means at a few nodes, and back."""
    xp, nodes = backend.xp, nodes_over(samples, width)
    distance = backend.constant(np.arange(samples)) - backend.upload(nodes[:, None])
    exponent = -0.5 * (distance / float(0.9 * width)) ** 2
    means = xp.exp(exponent.clip(-10, 0)) * (exponent > FAINTEST)
    back = (1 - abs(distance) / float(nodes[1] if len(nodes) > 1 else 1)).clip(0, 1)
    return backend.transposed(means / means.sum(axis=1)[:, None]), back


@lru_cache(maxsize=64)
def _gaussian(half: int, width: float) -> np.ndarray:
    return gaussians(np.zeros(1), np.arange(-half, half + 1), width)


def smooth(backend: Backend, volume: Array, traces: float, samples: float) -> Array:
    """The local mean under a Gaussian with these standard deviations."""
    for axis, width in ((2, samples), (1, traces)):
        half = round(2 * width)
        if axis == 2 and half > 2 * WIDEST_FILTER:
            to_nodes, back = _through_nodes(backend, volume.shape[2], width)
            volume = (volume.reshape(-1, volume.shape[2]) @ to_nodes @ back).reshape(volume.shape)
        elif half:
            volume = convolve(backend, volume, _gaussian(half, width), np.arange(-half, half + 1), axis)
    return volume


def box_mean(backend: Backend, volume: Array, traces: int, samples: int) -> Array:
    """The local mean over so many traces and samples, of one gather or several."""
    shape, volume = volume.shape, volume.reshape(-1, *volume.shape[-2:])
    for axis, width in ((2, samples), (1, traces)):
        if width > 1:
            volume = convolve(backend, volume, np.full(width, 1 / width), np.arange(width) - (width - 1) // 2, axis)
    return volume.reshape(shape)


def time_first(backend: Backend, traces: Array) -> Array:
    return backend.transposed(traces.reshape(-1, traces.shape[-1])).reshape(traces.shape[-1], *traces.shape[:-1])


def traces_at(backend: Backend, cube: Array, cells: np.ndarray) -> Array:
    """`[trace, time]`, at these of the flattened cells of `cube[time, ...]`."""
    return backend.transposed(cube.reshape(len(cube), -1).take(backend.index(cells), axis=1))


def time_last(backend: Backend, cube: Array) -> Array:
    return backend.transposed(cube.reshape(len(cube), -1)).reshape(*cube.shape[1:], len(cube))
