"""Filters that vary smoothly with time, offset and shot, to follow what one filter cannot."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import gaussians, hats, mix, nodes_over, smooth
from gpu_epsi.wavefield.gathers import Band, Gathers, Model

PATCH = 2.0  # dominant periods whose samples are summed before the windows are applied
FINE_LEVEL, BROAD_LEVEL = (1.0, 0.4), (4.0, 5.0)  # traces and dominant periods
BROAD_SHARE = 0.1  # of the data's level is added to the residual's, so that no sample gets all the weight
DAMPING = 1e-3
ALONG_LINE = 0.6  # a window's width along the line, over that along the gather


class Stiffness(NamedTuple):
    traces: float  # the standard deviations of the window that a filter is fitted to
    periods: float


class _Windows:
    """The nodes of one gather at which filters are fitted, and the sums that lead to and from them."""

    def __init__(self, gathers: Gathers, models: list[Model], band: Band, stiffness: Stiffness) -> None:
        self._backend, self._gathers, self._models = gathers.backend, gathers, models
        _, channels, samples = gathers.traces.shape
        self._period = period = band.period / gathers.dt
        self._height = height = max(4, round(PATCH * period))
        self._rows = -(-samples // height)
        across, down = nodes_over(channels, stiffness.traces), nodes_over(samples, stiffness.periods * period)
        patches = height * (np.arange(self._rows) + 0.5)
        self._across = self._backend.constant(gaussians(across, np.arange(channels), stiffness.traces))
        self._down = self._backend.constant(gaussians(down, patches, stiffness.periods * period))
        self._to_channels = self._backend.constant(hats(np.arange(channels), across))
        self._to_samples = self._backend.constant(hats(np.arange(samples), down).T)
        self.taps = sum(len(model.lags) for model in models)
        self.shape = (len(across), len(down))

    def columns(self, shots: np.ndarray) -> Array:
        """`[tap, shot, channel, time]`, padded to whole patches. The last is what the unchanged models leave."""
        (_, channels, samples), index = self._gathers.traces.shape, self._backend.index(shots)
        columns, tap = self._backend.zeros((self.taps + 1, len(shots), channels, self._rows * self._height)), 0
        columns[-1, ..., :samples] = self._gathers.traces[index]
        for model in self._models:
            traces = model.traces[index]
            columns[-1, ..., :samples] -= traces
            for lag in model.lags.tolist():
                low, high = max(lag, 0), samples + min(lag, 0)
                columns[tap, ..., low:high] = traces[..., low - lag : high - lag]
                tap += 1
        return columns

    def change(self, columns: Array, filters: Array) -> Array:
        """What `filters[shot, ...]`, as `solved` gives them, add to the models."""
        (nodes, samples), shots = self._to_samples.shape, len(filters)
        by_tap = filters.reshape(shots, *self.shape, self.taps).transpose(3, 0, 1, 2).reshape(-1, *self.shape)
        by_channel = mix(self._backend, self._to_channels, by_tap).reshape(self.taps, -1, nodes)
        total = self._backend.zeros((shots, len(self._to_channels), samples))
        for column, tap in zip(columns, by_channel):
            total += column[..., :samples] * (tap @ self._to_samples).reshape(total.shape)
        return total

    def moments(self, shots: np.ndarray, filters: Array) -> Array:
        """The normal equations at each node, weighted by one over the local power of what `filters` leave."""
        backend, period, columns = self._backend, self._period, self.columns(shots)
        data = self._gathers.traces[backend.index(shots)]
        left = columns[-1, ..., : data.shape[2]] - (0 if filters is None else self.change(columns, filters))
        broad = smooth(backend, data * data, BROAD_LEVEL[0], BROAD_LEVEL[1] * period)
        level = smooth(backend, left * left, FINE_LEVEL[0], FINE_LEVEL[1] * period)
        weight = backend.zeros(columns.shape[1:])
        weight[..., : data.shape[2]] = backend.constant(self._gathers.live[shots, :, None]) / (
            level + BROAD_SHARE * broad + (1e-12 * broad.max(axis=(1, 2))[:, None, None] + 1e-30)
        )
        weighted, plain = (x.reshape(len(x), -1, self._height).swapaxes(0, 1) for x in (columns[:-1] * weight, columns))
        sums = backend.zeros((len(plain), self.taps, self.taps + 1))
        backend.matmul(weighted, plain, sums, "b")
        local = mix(backend, self._across, sums.reshape(len(shots), len(self._to_channels), -1))
        return mix(backend, self._down, local.reshape(len(shots) * self.shape[0], self._rows, -1)).reshape(
            len(shots), -1
        )

    def solved(self, moments: Array) -> Array:
        xp = self._backend.xp
        local = moments.reshape(-1, self.taps, self.taps + 1).astype(np.float64)
        normal = local[:, :, :-1]
        damping = DAMPING * xp.trace(normal, axis1=1, axis2=2) + 1e-9
        filters = self._backend.solve(normal + damping[:, None, None] * xp.eye(self.taps), local[:, :, -1:])
        return filters.astype(self._backend.real).reshape(len(moments), -1)


def refine(gathers: Gathers, models: list[Model], band: Band, stiffness: Stiffness, rounds: int) -> Array:
    """The sum of `models`, which fit the data already, after each is reshaped. A primary counts as an outlier."""
    backend, positions = gathers.backend, gathers.positions
    windows, width = (
        _Windows(gathers, models, band, stiffness),
        ALONG_LINE * stiffness.traces * max(gathers.spacing, 25),
    )
    apart = np.median(np.diff(positions)) if len(positions) > 1 else np.inf
    # Neighbouring shots say much the same, so wide windows need only some of them.
    fitted = np.unique(np.round(nodes_over(len(positions), max(1.0, width / apart))).astype(int))
    along = backend.upload(gaussians(positions[fitted], positions[fitted], width))
    moments, filters = (
        backend.zeros((len(fitted), int(np.prod(windows.shape)) * windows.taps * (windows.taps + 1))),
        None,
    )

    size = (windows.taps + 1) * gathers.traces[0].size

    def measure(nodes: slice) -> None:
        moments[nodes] = windows.moments(fitted[nodes], None if filters is None else filters[nodes])

    for _ in range(rounds):
        backend.for_each(backend.batches(len(fitted), size), measure)
        filters = windows.solved(along @ moments)
    by_shot, out = backend.constant(hats(positions, positions[fitted])) @ filters, backend.zeros(gathers.traces.shape)

    def apply(shots: slice) -> None:
        change = windows.change(windows.columns(np.arange(shots.start, shots.stop)), by_shot[shots])
        out[shots] = change + sum(model.traces[shots] for model in models)

    backend.for_each(backend.batches(len(out), size), apply)
    return out
