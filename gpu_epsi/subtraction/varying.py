"""Filters that vary smoothly with time, offset and shot, to follow what one filter cannot."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Shape3
from gpu_epsi.operators.volumes import gaussians, hats, mix, nodes_over
from gpu_epsi.subtraction.matching import ROUNDS, Term, lagged, local_power, moments, solved
from gpu_epsi.wavefield.gathers import Gathers

PATCH = 2.0  # dominant periods whose samples are summed before the windows are applied
FINE_LEVEL, BROAD_LEVEL = (1.0, 0.4), (4.0, 5.0)  # traces and dominant periods
BROAD_SHARE = 0.1  # of the data's level is added to the residual's, so that no sample gets all the weight
DAMPING = 5e-3  # a window holds few samples


class Stiffness(NamedTuple):
    """The standard deviations of the window that a filter is fitted to."""

    traces: float
    periods: float
    along: float = 0.0  # m of the line


class VaryingFilters:
    """They shape the `terms`, which are like the gathers' traces, to what `start` leaves of those."""

    def __init__(self, gathers: Gathers, terms: list[Term], start: Array, period: float, stiffness: Stiffness) -> None:
        self._backend, self._gathers, self._terms, self._start = gathers.backend, gathers, terms, start
        backend, (_, channels, samples), positions = gathers.backend, gathers.traces.shape, gathers.positions
        self._period = period = period / gathers.dt
        self._height = height = max(4, round(min(PATCH, stiffness.periods) * period))
        self._rows = -(-samples // height)
        self._nodes = across, down = (
            nodes_over(channels, stiffness.traces),
            nodes_over(samples, stiffness.periods * period),
        )
        self._across = backend.constant(gaussians(across, np.arange(channels), stiffness.traces))
        self._down = backend.constant(
            gaussians(down, height * (np.arange(self._rows) + 0.5), stiffness.periods * period)
        )
        self._to_channels = backend.constant(hats(np.arange(channels), across))
        self._to_samples = backend.constant(hats(np.arange(samples), down).T)
        self._taps = sum(len(term.lags) for term in terms)
        apart = float(np.median(np.diff(positions))) if len(positions) > 1 else np.inf
        # Neighbouring shots say much the same, so wide windows need only some of them.
        self._fitted = np.unique(np.round(nodes_over(len(positions), max(1.0, stiffness.along / apart))).astype(int))
        places = positions[self._fitted]
        self._along = backend.upload(
            gaussians(places, places, stiffness.along) if stiffness.along else np.eye(len(places))
        )
        self._filters: Array | None = None  # [fitted gather, node and tap]

    def _change(self, columns: Array, filters: Array) -> Array:
        (nodes, samples), count = self._to_samples.shape, len(filters)
        by_tap = (
            filters.reshape(count, -1, nodes, self._taps).transpose(3, 0, 1, 2).reshape(count * self._taps, -1, nodes)
        )
        by_channel = mix(self._backend, self._to_channels, by_tap).reshape(self._taps, -1, nodes)
        total = self._backend.zeros((count, len(self._to_channels), samples))
        for column, tap in zip(columns, by_channel):
            total += column[..., :samples] * (tap @ self._to_samples).reshape(total.shape)
        return total

    def _moments(self, nodes: slice, weight: Array | None, robust: bool) -> Array:
        """The normal equations of some fitted gathers, at each of their nodes."""
        backend, chosen, period, samples = self._backend, self._fitted[nodes], self._period, self._gathers.samples
        index, zero = backend.index(chosen), np.zeros(1, int)
        data = self._gathers.traces[index]
        columns = lagged(
            backend, [*self._terms, Term.in_time(self._gathers.traces, zero)], chosen, self._rows * self._height
        )
        columns[-1, ..., :samples] -= self._start[index]
        weights = backend.zeros(columns.shape[1:])
        if weight is None:
            level = local_power(backend, data, BROAD_LEVEL, period) * BROAD_SHARE
            level += 1e-11 * level.max(axis=(1, 2))[:, None, None] + backend.tiny
            if robust:
                change = 0 if self._filters is None else self._change(columns, self._filters[nodes])
                level += local_power(backend, columns[-1, ..., :samples] - change, FINE_LEVEL, period)
            weights[..., :samples] = backend.constant(self._gathers.live[chosen, :, None]) / level
        else:
            weights[..., :samples] = weight[index]
        sums = moments(backend, columns, weights, self._height)
        local = mix(backend, self._across, sums.reshape(len(chosen), len(self._to_channels), -1))
        return mix(backend, self._down, local.reshape(-1, self._rows, sums[0].size)).reshape(len(chosen), -1)

    def fit(self, rounds: int = ROUNDS, weight: Array | None = None, damping: float = DAMPING) -> "VaryingFilters":
        """Without a `weight`, a primary counts as an outlier, unless there is only one round."""
        backend, size = self._backend, self._taps + 1
        sums = backend.zeros((len(self._fitted), len(self._across) * len(self._down) * size**2))

        def measure(nodes: slice) -> None:
            sums[nodes] = self._moments(nodes, weight, rounds > 1)

        for _ in range(rounds):
            backend.for_each(backend.batches(len(sums), size * self._gathers.traces[0].size), measure)
            local = (self._along @ sums).reshape(-1, size, size)
            # Where a term has next to no energy, the damping of its own would leave its filter free.
            energy = (local * backend.xp.eye(size, dtype=local.dtype)).sum(axis=2)[:, :-1].mean(axis=1)
            energy += 1e-12 * energy.max()
            local += damping * energy[:, None, None] * backend.xp.eye(size, dtype=local.dtype)
            self._filters = solved(backend, local, 1e-9).reshape(len(sums), -1)
        return self

    def _at(self, positions: np.ndarray) -> Array:
        return self._backend.constant(hats(positions, self._gathers.positions[self._fitted])) @ self._filters

    def result(self) -> Array:
        """The start, and the terms through their filters."""
        backend, gathers = self._backend, self._gathers
        by_gather, out = self._at(gathers.positions), backend.zeros(gathers.traces.shape)

        def apply(batch: slice) -> None:
            columns = lagged(backend, self._terms, np.arange(len(gathers))[batch], gathers.samples)
            out[batch] = self._start[batch] + self._change(columns, by_gather[batch])

        backend.for_each(gathers.batches(self._taps + 1), apply)
        return out

    def bank(self, patch: Shape3) -> Array:
        """`[gather patch, trace patch, time patch, tap]`, for `Backend.filter`."""
        backend = self._backend
        gathers, *centres = (np.arange(0, size, step) + (step - 1) / 2 for size, step in zip(self._start.shape, patch))
        filters = self._at(np.interp(gathers, np.arange(len(self._gathers)), self._gathers.positions))
        across, down = (backend.upload(hats(places, nodes)) for places, nodes in zip(centres, self._nodes))
        filters = mix(backend, across, filters.reshape(len(gathers), len(self._nodes[0]), -1))
        return mix(backend, down, filters.reshape(-1, len(self._nodes[1]), self._taps)).reshape(
            len(gathers), len(across), len(down), -1
        )
