"""The filter engine: lagged copies of some volumes, their normal equations, and the weights that spare primaries.

`stationary` solves these once for a whole volume, and `varying` at many nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import smooth

ROUNDS = 3  # of reweighting; one is least squares after a gain
DAMPING = 1e-4  # of each tap's own energy, near the precision of a single-precision sum
LIGHT_DAMPING = 1e-6  # the same for one filter, whose sum is made in double precision


class Term(NamedTuple):
    """A volume `[gather, trace, time]`, and the lags `[tap, 3]` along those axes at which it may be taken."""

    traces: Array
    lags: np.ndarray

    @classmethod
    def in_time(cls, traces: Array, lags: np.ndarray) -> "Term":
        return cls(traces, np.outer(lags, (0, 0, 1)))


def lag_box(time: int, traces: int = 0, gathers: int = 0) -> np.ndarray:
    """All lags up to these many to each side."""
    return np.mgrid[-gathers : gathers + 1, -traces : traces + 1, -time : time + 1].reshape(3, -1).T


def lagged(backend: Backend, terms: list[Term], chosen: np.ndarray, length: int) -> Array:
    """`[tap, gather, trace, time]`: each term at each of its lags, on the `chosen` gathers; zero beyond its edges."""
    count, width, samples = terms[0].traces.shape
    columns, tap = backend.zeros((sum(len(term.lags) for term in terms), len(chosen), width, length)), 0
    for traces, lags in terms:
        taken: dict[int, Array] = {}
        for along, across, lag in lags.tolist():
            if along not in taken:
                source = chosen - along
                taken[along] = traces[backend.index(source.clip(0, count - 1))]
                if along:
                    taken[along] *= backend.upload(((source >= 0) & (source < count))[:, None, None])
            first, last = max(across, 0), min(width, width + across)
            low, high = max(lag, 0), min(length, samples + lag)
            if low < high:
                columns[tap, :, first:last, low:high] = taken[along][
                    :, first - across : last - across, low - lag : high - lag
                ]
            tap += 1
    return columns


def moments(backend: Backend, columns: Array, weight: Array, patch: int) -> Array:
    """`[patch, column, column]`: the weighted products of `columns[column, ...]`, over each run of `patch` samples."""
    plain = columns.reshape(len(columns), -1, patch).swapaxes(0, 1)
    weights, sums = weight.reshape(-1, 1, patch), backend.zeros((len(plain), len(columns), len(columns)))

    def add(part: slice) -> None:
        backend.matmul(plain[part] * weights[part], plain[part], sums[part], "b")

    backend.for_each(backend.batches(len(plain), 4 * len(columns) * patch), add)
    return sums


def solved(backend: Backend, sums: Array, damping: float = DAMPING, used: Array | None = None) -> Array:
    """The taps `[..., tap]` from `moments` whose last column is the data's. Those that are not `used` are zero."""
    sums, count = sums.astype(np.float64), sums.shape[-1] - 1
    energy = sums.reshape(*sums.shape[:-2], -1)[..., : -1 : count + 2]
    scale = (energy + (1e-12 * energy.max(axis=-1, keepdims=True) + 1e-300)) ** -0.5
    scale = (scale if used is None else scale * used)[..., None]
    scaled = sums[..., :-1, :] * scale
    system = scaled[..., :-1] * scale.swapaxes(-1, -2) + backend.constant(damping * np.eye(count), np.float64)
    return (backend.solve(system, scaled[..., -1:]) * scale)[..., 0].astype(backend.real)


def reweighted(
    backend: Backend, columns: Array, weights_of: Callable[[Array, int], Array], rounds: int, stride: float = 1.0
) -> tuple[Array, Array]:
    """The taps that fit the last of `columns[column, ..., time]` by the others, and what they leave.

    `weights_of` takes what is left and the round's number. Each round goes `stride` times as far as its fit.
    """
    left, taps = columns[-1], backend.zeros((len(columns) - 1,))
    for number in range(rounds):
        sums = moments(backend, columns, backend.xp.ascontiguousarray(weights_of(left, number)), columns.shape[-1])
        taps += stride * (solved(backend, sums.sum(axis=0, dtype=np.float64), LIGHT_DAMPING) - taps)
        left = columns[-1] - (taps[None] @ columns[:-1].reshape(len(taps), -1)).reshape(left.shape)
    return taps, left


def local_power(backend: Backend, volume: Array, window: tuple[float, float], period: float) -> Array:
    """The mean square under a Gaussian of so many traces and dominant periods. `period` is in samples."""
    flat = volume.reshape(-1, *volume.shape[-2:])
    return abs(smooth(backend, flat * flat, window[0], window[1] * period)).reshape(volume.shape)


def applied(backend: Backend, term: Term, taps: np.ndarray) -> Array:
    """The term through one filter."""
    out, bank = backend.zeros(term.traces.shape), backend.upload(taps.reshape(1, 1, 1, -1))
    backend.filter(
        backend.xp.ascontiguousarray(term.traces), bank, backend.constant(term.lags, np.int32), out.shape, out
    )
    return out
