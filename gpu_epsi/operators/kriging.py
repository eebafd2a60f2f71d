"""Traces between the recorded ones, without aliasing.

At the time t and the offset x, a reflection has a slowness from 0 to x / (c^2 t). Moveout at sqrt(2) c centres that
range on zero, which at least doubles the frequency at which groups alias. What remains is interpolated by kriging,
which also takes uneven offsets and dead traces.
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import mix

NEIGHBOURS = 12
BANDS = ((0.3, 0.95), (1.0, 0.4), (3.0, 0.1))  # the prior: powers, and shares of the unaliased wavenumbers they fill
NOISE = 0.01


def kriging(known: np.ndarray, wanted: np.ndarray, neighbours: int = NEIGHBOURS) -> np.ndarray:
    """`[wanted, known]`. Weights sum to one, so beyond the ends it repeats what lies there."""
    count = min(neighbours, len(known))
    first = np.clip(np.searchsorted(known, wanted) - count // 2, 0, len(known) - count)
    index = first[:, None] + np.arange(count)
    places = known[index]
    steps = np.diff(places) if count > 1 else np.ones((len(wanted), 1))
    spacing = np.maximum(np.median(steps, axis=1), steps.mean(axis=1) / 2) + 1e-9  # places may come in pairs
    places = (places - np.clip(wanted, known[0], known[-1])[:, None]) / spacing[:, None]

    def covariance(distance: np.ndarray) -> np.ndarray:
        return sum(power * np.sinc(share * distance) for power, share in BANDS) * np.exp(-((distance / 9) ** 2)) + 10

    among = covariance(places[:, :, None] - places[:, None, :]) + NOISE * np.eye(count)
    weights = np.linalg.solve(among, covariance(places)[..., None])[..., 0]
    matrix = np.zeros((len(wanted), len(known)))
    np.put_along_axis(matrix, index, weights / (weights.sum(axis=1, keepdims=True) + 1e-12), axis=1)
    return matrix


def resample(backend: Backend, traces: Array, weights: Array, moveouts: tuple[np.ndarray, np.ndarray]) -> Array:
    """Apply kriging `weights` under moveout. `moveouts` are the given and the wanted offsets over c, in samples."""
    xp, time = backend.xp, backend.upload(np.arange(traces.shape[2]) ** 2)
    given, wanted = (backend.upload(moveout[:, None] ** 2 / 2) for moveout in moveouts)
    flat = mix(backend, weights, backend.interpolate(traces, xp.sqrt(time + given)))
    return backend.interpolate(flat, xp.sqrt((time - wanted).clip(0, None)) - 99 * (time < wanted).astype(backend.real))
