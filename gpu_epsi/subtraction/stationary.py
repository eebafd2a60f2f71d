"""One fit of several models together, each through its own short filter; and the score by which all choices are made.

Samples are weighted by one over the local power of what is left, so that strong primaries decide nothing.
"""

from collections.abc import Sequence

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import smooth
from gpu_epsi.subtraction.matching import DAMPING, ROUNDS, Term, lagged, local_power, moments, solved
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import periods_in
from gpu_epsi.wavefield.model import Model
from gpu_epsi.wavefield.scene import Scene

LEVEL_WINDOW = (2.0, 1.3)  # traces and dominant periods: about one event
# Powers of the local level by which samples are weighted. The first suits the score, which is of its logarithm. The
# second gives better filters, since it also listens to strong multiples.
FOR_SCORES, FOR_FILTERS = 1.0, 0.5
QUIET = 1e-4  # of the typical power: exact zeros must not get all the weight
FAINT, BROAD_WINDOW = 0.03, (2.0, 8.0)  # samples count little far below the level of this many traces and periods
BLOCK = 4  # neighbouring traces are held out together
STRIPE, STRIPES = 5.0, 3  # so are the events of this many dominant periods, in this many turns
EVENT_VELOCITY = 1800.0  # m/s; the stripes follow its moveout
COMPLEXITY_PENALTY = (
    0.04  # of the score, for each doubling of the taps: held out or not, they gain by fitting primaries
)


def fitted_filters(
    backend: Backend, data: Array, terms: list[Term], weight: Array, damping: float = DAMPING
) -> np.ndarray:
    """The taps of all terms, by plain least squares under a `weight` like the data."""
    sums, terms = 0.0, [*terms, Term.in_time(data, np.zeros(1, int))]
    weight = backend.xp.broadcast_to(weight, data.shape)
    for batch in backend.batches(len(data), data[0].size * sum(len(term.lags) for term in terms) // 8):
        columns = lagged(backend, terms, np.arange(len(data))[batch], data.shape[2])
        own = moments(backend, columns, backend.xp.ascontiguousarray(weight[batch]), data.shape[2])
        sums = sums + own.astype(np.float64).sum(axis=0)
    return backend.download(solved(backend, backend.xp.asarray(sums), damping)).astype(float)


def stripes(gathers: Gathers, weight: Array, period: float) -> list[Array]:
    """Masks like the `weight`, which share out the events among them in turn. `period` is in samples."""
    backend = gathers.backend
    travel = backend.upload((gathers.offsets[..., None] / (EVENT_VELOCITY * gathers.dt)) ** 2)
    vertical = backend.xp.sqrt((backend.constant(np.arange(weight.shape[2]) ** 2) - travel).clip(0, None))
    width = backend.xp.minimum(STRIPE * period, weight.sum(axis=2).max() / (2 * STRIPES) + 1)
    turns = (vertical / width).astype(np.int32) % STRIPES
    return [(turns == turn).astype(backend.real) for turn in range(STRIPES)]


class JointFit:
    """Of a few gathers. `weight` is like their traces, and says where the terms hold; `period` is in seconds."""

    def __init__(
        self,
        gathers: Gathers,
        terms: list[Term],
        weight: Array,
        period: float,
        rounds: int = ROUNDS,
        power: float = FOR_SCORES,
    ) -> None:
        self._exponent = power
        self._backend = backend = gathers.backend
        self._gathers, self._period = gathers, period / gathers.dt
        samples = 1 + int(np.flatnonzero(np.r_[True, backend.download(weight.max(axis=(0, 1)))[1:]])[-1])
        self._data, self._weight = gathers.traces[..., :samples], weight[..., :samples] ** 2
        terms = [*terms, Term.in_time(gathers.traces, np.zeros(1, int))]
        self._term = np.repeat(np.arange(len(terms)), [len(term.lags) for term in terms])[:-1]  # of each tap
        sizes = backend.xp.stack([abs(term.traces[..., :samples]).max() for term in terms]) + backend.tiny
        self._sizes = sizes[backend.index(np.r_[self._term, len(terms) - 1])]
        self._columns = lagged(backend, terms, np.arange(len(gathers)), samples)
        self._columns /= self._sizes[:, None, None, None]  # single precision cannot hold the squares of any units
        self._halves = np.tile(np.arange(self._data.shape[1]) // BLOCK % 2, len(gathers))
        self._total = self._weight.sum() + backend.tiny
        self._before = self._power(self._data)
        typical = backend.xp.exp((self._weight * backend.xp.log(self._before + backend.tiny)).sum() / self._total)
        broad = local_power(backend, self._data, BROAD_WINDOW, self._period)
        self._quiet = FAINT * broad + (QUIET * typical + backend.tiny)
        self._level = self._before if rounds > 1 else broad
        for _ in range(rounds):
            self._taps = solved(backend, self._moments(self._emphasis()).sum(axis=0))
            self._left = self._data - self._predicted(backend.xp.stack([self._taps[None]] * 2))[0]
            self._level = self._power(self._left) if rounds > 1 else self._level

    @classmethod
    def of_models(
        cls, gathers: Gathers, models: Sequence[Model], scene: Scene, rounds: int = 2, power: float = FOR_SCORES
    ) -> "JointFit":
        terms = [Term.in_time(model.traces(gathers), model.lags) for model in models]
        return cls(gathers, terms, scene.fit_weight(gathers), scene.period, rounds, power)

    @property
    def taps(self) -> list[np.ndarray]:
        """For each term."""
        taps = self._backend.download(self._taps.astype(np.float64) * self._sizes[-1] / self._sizes[:-1])
        return np.split(taps, 1 + np.flatnonzero(np.diff(self._term)))

    @property
    def periods(self) -> float:
        """How many dominant periods are fitted."""
        return float(periods_in(self._weight, self._period))

    def _power(self, volume: Array) -> Array:
        return local_power(self._backend, volume, LEVEL_WINDOW, self._period)

    def _emphasis(self) -> Array:
        """Each sample's weight. It is smoothed as the level is, or a filter could run wild just outside the zone."""
        backend, (traces, periods) = self._backend, LEVEL_WINDOW
        weight = self._weight / (self._level + self._quiet) ** self._exponent
        return abs(smooth(backend, weight, traces, periods * self._period)) * backend.upload(
            self._gathers.live[..., None]
        )

    def _moments(self, weight: Array) -> Array:
        """`[half, column, column]`, for the two halves of the traces."""
        backend = self._backend
        sums = moments(backend, self._columns, weight, self._data.shape[2])
        halves = backend.constant(self._halves == np.arange(2)[:, None], np.float64)
        return (halves @ sums.reshape(len(sums), -1).astype(np.float64)).reshape(2, *sums.shape[1:])

    def _predicted(self, taps: Array) -> Array:
        """From `taps[half, trial, tap]` to `[trial, gather, trace, time]`."""
        backend, samples = self._backend, self._data.shape[2]
        out = backend.zeros((taps.shape[1], len(self._halves), samples))
        columns = self._columns[:-1].reshape(taps.shape[2], -1, samples).swapaxes(0, 1)
        backend.matmul((taps * self._sizes[-1])[backend.index(self._halves)], columns, out.swapaxes(0, 1))
        return out.reshape(-1, *self._data.shape)

    def _reduction(self, left: Array) -> np.ndarray:
        """Of each `left[trial]`: the mean fall in the logarithm of the local power."""
        fall = self._backend.xp.log((self._before + self._quiet) / (self._power(left) + self._quiet))
        return self._backend.download((self._weight * fall).sum(axis=(1, 2, 3)) / self._total).astype(float)

    def log_power_reduction(self, multiples: Array | None = None) -> float:
        """By the fitted terms; or by `multiples`, like the traces, as they are."""
        left = self._left if multiples is None else self._data - multiples[..., : self._data.shape[2]]
        return float(self._reduction(left[None])[0])

    def held_out(self, sets: Sequence[Sequence[int]] | None = None) -> np.ndarray:
        """For each set of terms, or for all together: the reduction, with filters from other traces and other events.

        Other traces alone would prove little: they hold the same reflectors, whose chance likeness a filter can fit.
        """
        backend, masks = self._backend, stripes(self._gathers, self._weight, self._period)
        used = np.array([np.isin(self._term, own) for own in sets or [self._term.tolist()]])
        emphasis = self._emphasis()
        cells = backend.xp.stack([self._moments(emphasis * mask) for mask in masks])
        others = (cells.sum(axis=0) - cells)[:, ::-1, None]
        taps = solved(backend, others, used=backend.upload(used, np.float64))
        return self._reduction(self._data - sum(mask * self._predicted(own) for own, mask in zip(taps, masks)))


def best_trial(scores: np.ndarray, taps: Sequence[int] | None = None) -> int:
    """Every choice between predictions ends here. `scores` are held out; `taps` count what each trial had to fit."""
    return int(np.argmax(penalised(scores, taps)))


def penalised(scores: np.ndarray, taps: Sequence[int] | None = None) -> np.ndarray:
    return scores - np.abs(scores) * COMPLEXITY_PENALTY * np.log2(np.maximum(1 if taps is None else taps, 1))
