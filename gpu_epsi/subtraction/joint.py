"""One fit of all the models together, each through its own short filter.

Samples are weighted by one over the local power of what is left, so that strong primaries decide nothing.
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import convolve, smooth
from gpu_epsi.wavefield.gathers import Band, Gathers, Model

ROUNDS, NO_FILTER = 3, 0  # of weighting; with none, the models are taken as they are
LEVEL_WINDOW = (2.0, 1.3)  # traces and dominant periods
DAMPING = 1e-4
QUIET = 1e-4  # of the typical power: exact zeros must not get all the weight
FAINT, BROAD_WINDOW = 0.03, (2.0, 8.0)  # samples count little far below the level of this many traces and periods
FITTED_SHOTS = 6
BLOCK = 4  # neighbouring traces are held out together
STRIPE, STRIPES = 5.0, 3  # so are the events of this many dominant periods, in this many turns
EVENT_VELOCITY = 1800.0  # m/s; the stripes follow its moveout


def lagged(backend: Backend, models: list[Model], index: Array, samples: int) -> Array:
    """`[shot, channel, tap, time]`: the first samples of the shots `index`."""
    _, channels, length = models[0].traces.shape
    design = backend.zeros((len(index), channels, sum(len(model.lags) for model in models), samples))
    tap = 0
    for model in models:
        traces = model.traces[index]
        for lag in np.clip(model.lags, -samples, samples).tolist():
            low, high = max(lag, 0), min(samples, length + lag)
            design[:, :, tap, low:high] = traces[..., low - lag : high - lag]
            tap += 1
    return design


def _solve(backend: Backend, moments: Array) -> Array:
    """`[..., tap]`, with a zero last. `moments` are those of the taps' columns and, last, of the data."""
    xp, count = backend.xp, moments.shape[-1] - 1
    normal, taps = moments[..., :-1, :-1], backend.zeros(moments.shape[:-1])
    scale = xp.sqrt((normal * xp.eye(count)).sum(axis=-1))[..., None] + 1e-150
    system = normal / (scale * scale.swapaxes(-1, -2)) + DAMPING * xp.eye(count)
    taps[..., :-1] = (backend.solve(system, moments[..., :-1, -1:] / scale) / scale)[..., 0]
    return taps


def shaped(backend: Backend, model: Model, taps: np.ndarray) -> Array:
    return convolve(backend, model.traces, taps, model.lags)


def fitted_taps(
    gathers: Gathers, models: list[Model], weight: Array, band: Band, rounds: int, shots: int = FITTED_SHOTS
) -> list[np.ndarray]:
    if rounds == NO_FILTER:
        return [1.0 * (model.lags == 0) for model in models]
    return JointFit(gathers, models, weight, band, rounds, shots).taps


class JointFit:
    """`weight` is like the traces, and says where the models hold. A few shots are enough to fit."""

    def __init__(
        self,
        gathers: Gathers,
        models: list[Model],
        weight: Array,
        band: Band,
        rounds: int = ROUNDS,
        shots: int = FITTED_SHOTS,
    ) -> None:
        self._backend = backend = gathers.backend
        self._gathers, self._band = gathers, band
        self._index = index = backend.index(gathers.fullest(shots))
        weight = weight[index]
        samples = 1 + int(np.flatnonzero(np.r_[True, backend.download(weight.any(axis=(0, 1)))[1:]])[-1])
        self._data, self._weight = gathers.traces[index, :, :samples], weight[..., :samples] ** 2
        columns = lagged(backend, [*models, Model("data", gathers.traces, np.zeros(1, int))], index, samples)
        self._columns = columns.reshape(-1, *columns.shape[2:])
        self._sizes = abs(self._columns[:: max(1, len(self._columns) // 32)]).max(axis=(0, 2)) + 1e-30
        self._columns /= self._sizes[:, None]  # single precision cannot hold the squares of any units
        shots, channels, _ = self._data.shape
        self._halves = backend.constant(np.tile(np.arange(channels) // BLOCK % 2 == np.arange(2)[:, None], shots))
        self._total = self._weight.sum() + 1e-30
        self._level = self._before = self._power(self._data)
        typical = (self._weight * backend.xp.log(self._before + 1e-30)).sum() / self._total
        broad = smooth(backend, self._before, BROAD_WINDOW[0], BROAD_WINDOW[1] * band.period / gathers.dt)
        self._quiet = FAINT * broad + (QUIET * backend.xp.exp(typical) + 1e-30)
        for _ in range(rounds):
            taps = _solve(backend, self._moments(self._weight).sum(axis=0))
            self._level = self._power(self._data - self._predicted(backend.xp.stack([taps, taps])))
        self._taps, self._edges = taps, np.cumsum([len(model.lags) for model in models])

    @property
    def taps(self) -> list[np.ndarray]:
        """For each model."""
        taps = self._taps.astype(np.float64) * self._sizes[-1] / self._sizes
        return np.split(self._backend.download(taps), self._edges)[:-1]

    def _power(self, volume: Array) -> Array:
        traces, periods = LEVEL_WINDOW
        return smooth(self._backend, volume * volume, traces, periods * self._band.period / self._gathers.dt)

    def _moments(self, weight: Array) -> Array:
        """`[half, column, column]`, for the two halves of the traces."""
        backend, columns = self._backend, self._columns
        weight = (weight / (self._level + self._quiet)).reshape(len(columns), 1, -1)
        moments = backend.zeros((len(columns), columns.shape[1], columns.shape[1]))
        step = max(1, backend.batch_elements * len(columns) // columns.size)

        def add(part: slice) -> None:
            backend.matmul(columns[part] * weight[part], columns[part], moments[part], "b")

        backend.for_each([slice(start, start + step) for start in range(0, len(columns), step)], add)
        sums = self._halves.astype(np.float64) @ moments.reshape(len(moments), -1).astype(np.float64)
        return sums.reshape(2, *moments.shape[1:])

    def _predicted(self, taps: Array) -> Array:
        """`taps[half, tap]`."""
        backend = self._backend
        out = backend.zeros((len(self._columns), 1, self._columns.shape[2]))
        by_trace = self._halves.swapaxes(0, 1) @ (taps * self._sizes[-1])
        backend.matmul(backend.xp.ascontiguousarray(by_trace)[:, None], self._columns, out)
        return out.reshape(self._data.shape)

    def _relief(self, level: Array) -> float:
        fall = self._backend.xp.log((self._before + self._quiet) / (level + self._quiet))
        return float((self._weight * fall).sum() / self._total)

    def relief(self) -> float:
        """The mean fall of the logarithm of the local power."""
        return self._relief(self._level)

    def relief_by(self, multiples: Array) -> float:
        """The same for `multiples`, like the traces, as they are."""
        return self._relief(self._power(self._data - multiples[self._index, :, : self._data.shape[2]]))

    def held_out_share(self) -> float:
        """Of the energy where multiples are predicted to be strong, the share that filters from other traces remove."""
        unseen = self._predicted(_solve(self._backend, self._moments(self._weight)[::-1]))
        strength = self._power(unseen)
        emphasis = self._weight * (strength / (self._before + strength + self._quiet)) ** 2
        energy, left = (float((emphasis * part * part).sum()) for part in (self._data, self._data - unseen))
        return 1 - left / energy if energy > 0 else 0.0

    def held_out_relief(self) -> float:
        """The same, where each sample's filters come from other traces and other events.

        Other traces alone would prove little: they hold the same reflectors, whose chance likeness a filter can fit.
        """
        gathers, samples = self._gathers, self._data.shape[2]
        backend = self._backend
        squares = backend.constant(gathers.time[:samples] ** 2) - backend.constant(
            (gathers.offsets[:, None] / EVENT_VELOCITY) ** 2
        )
        span = gathers.dt * float(self._weight.sum(axis=2).max())
        width = min(STRIPE * self._band.period, span / (2 * STRIPES) + gathers.dt)
        stripes = (backend.xp.sqrt(squares.clip(0, None)) / width).astype(np.int32) % STRIPES
        masks = [(stripes == stripe).astype(backend.real) for stripe in range(STRIPES)]
        cells = backend.xp.stack([self._moments(self._weight * mask) for mask in masks])
        left = self._data.copy()
        for taps, mask in zip(_solve(backend, (cells.sum(axis=0) - cells)[:, ::-1]), masks):
            left -= mask * self._predicted(taps)
        return self._relief(self._power(left))
