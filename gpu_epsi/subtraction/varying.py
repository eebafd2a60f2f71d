"""Filters that vary smoothly with time, offset and shot, to follow what one filter cannot."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import gaussians, hats, mix, nodes_over, smooth
from gpu_epsi.subtraction.joint import lagged
from gpu_epsi.wavefield.gathers import Band, Gathers, Model

PATCH = 2.0  # dominant periods whose samples are summed before the windows are applied
FINE_LEVEL, BROAD_LEVEL = (1.0, 0.4), (4.0, 5.0)  # traces and dominant periods
BROAD_SHARE = 0.1  # of the data's level is added to the residual's, so that no sample gets all the weight
DAMPING = 1e-3


class Stiffness(NamedTuple):
    traces: float  # the standard deviations of the window that a filter is fitted to
    periods: float


def refine(gathers: Gathers, models: list[Model], band: Band, stiffness: Stiffness, rounds: int) -> Array:
    """The sum of `models`, which fit the data already, after each is reshaped. A primary counts as an outlier."""
    backend, xp = gathers.backend, gathers.backend.xp
    _, channels, samples = gathers.traces.shape
    period = band.period / gathers.dt
    height = max(4, round(PATCH * period))
    rows = -(-samples // height)
    nodes = nodes_over(channels, stiffness.traces), nodes_over(samples, stiffness.periods * period)
    across = backend.upload(gaussians(nodes[0], np.arange(channels), stiffness.traces))
    down = backend.upload(gaussians(nodes[1], height * (np.arange(rows) + 0.5), stiffness.periods * period))
    spread = backend.upload(hats(np.arange(channels), nodes[0])), backend.upload(hats(np.arange(samples), nodes[1]).T)
    start: Array = sum(model.traces for model in models)
    out = backend.zeros(gathers.traces.shape)

    def padded(volume: Array) -> Array:
        whole = backend.zeros((volume.shape[2], channels, rows * height))
        whole[..., :samples] = volume[0].swapaxes(0, 1)
        return whole

    def patches(volume: Array) -> Array:
        return volume.reshape(len(volume), -1, height).swapaxes(0, 1)

    def refine_shot(shot: int) -> None:
        data, fitted = gathers.traces[shot : shot + 1], start[shot : shot + 1]
        left = Model("left", data - fitted, np.zeros(1, int))
        own = [model._replace(traces=model.traces[shot : shot + 1]) for model in models]
        columns = padded(lagged(backend, [*own, left], backend.zeros((1,), np.int64), samples))
        size = len(columns)
        live = backend.upload(gathers.live[shot][:, None])
        broad = smooth(backend, data * data, BROAD_LEVEL[0], BROAD_LEVEL[1] * period)
        broad = BROAD_SHARE * broad + 1e-12 * broad.max() + 1e-30
        moments = backend.zeros((channels * rows, size, size))
        for _ in range(rounds):
            weight = live / (smooth(backend, (data - fitted) ** 2, FINE_LEVEL[0], FINE_LEVEL[1] * period) + broad)
            backend.matmul(patches(columns * padded(weight[:, :, None])), patches(columns), moments, "b")
            local = (across @ moments.reshape(channels, -1)).reshape(len(across), rows, -1)
            local = mix(backend, down, local).reshape(-1, size, size).astype(np.float64)
            normal, right = local[:, :-1, :-1], local[:, :-1, -1:]
            damping = DAMPING * xp.trace(normal, axis1=1, axis2=2) + 1e-9
            system = normal + damping[:, None, None] * xp.eye(size - 1)
            change = xp.linalg.solve(system, right).astype(backend.real).reshape(len(across), len(down), -1)
            filters = mix(backend, spread[0], change.transpose(2, 0, 1)).reshape(-1, len(down)) @ spread[1]
            fitted = start[shot : shot + 1] + (filters.reshape(-1, channels, samples) * columns[:-1, :, :samples]).sum(
                axis=0
            )
        out[shot] = fitted[0]

    backend.for_each(np.flatnonzero(gathers.live.any(axis=1)).tolist(), refine_shot)
    return out
