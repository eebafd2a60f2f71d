"""Traces between the recorded ones, without aliasing.

At the time t and the offset x, a reflection has a slowness from 0 to x / (c^2 t). Moveout at sqrt(2) c centres that
range on zero, which at least doubles the frequency at which groups alias. What remains is interpolated by kriging,
which also takes uneven offsets.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import mix

NEIGHBOURS = 12
BANDS = ((0.3, 0.95), (1.0, 0.4), (3.0, 0.1))  # the prior: powers, and shares of the unaliased wavenumbers they fill
NOISE = 0.01
RANGE = 9  # steps over which the covariance dies away
FINEST = 256  # places to a step that are told apart


class Stencils(NamedTuple):
    """Each wanted place takes a run of known ones. Evenly spaced places share a few kinds of weights."""

    first: np.ndarray  # [wanted]
    kind: np.ndarray
    weights: np.ndarray  # [kind, neighbour]

    @property
    def cells(self) -> np.ndarray:
        """`[wanted, neighbour]`: the known places that each takes."""
        return self.first[:, None] + np.arange(self.weights.shape[1])


@cache
def _covariance() -> np.ndarray:
    """At each `FINEST` part of a step, as far as it changes."""
    distance = np.arange(4 * RANGE * FINEST) / FINEST
    waves = sum(power * np.sinc(share * distance) for power, share in BANDS)
    return np.asarray(waves * np.exp(-((distance / RANGE) ** 2)) + 10)


def _weights(places: np.ndarray) -> np.ndarray:
    """For `places[stencil, neighbour]`, in such parts from the wanted one. One that lies there is taken as it is."""
    between, to_wanted = (
        _covariance().take(np.abs(own), mode="clip") for own in (places[:, None] - places[..., None], places)
    )
    weights = np.linalg.solve(between + NOISE * np.eye(places.shape[1]), to_wanted[..., None])[..., 0]
    exact = places == 0
    weights = np.where(exact.any(axis=1, keepdims=True), exact, weights)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@lru_cache(maxsize=256)
def _stencils(known_bytes: bytes, wanted_bytes: bytes, neighbours: int) -> Stencils:
    known, wanted = np.frombuffer(known_bytes), np.frombuffer(wanted_bytes)
    count = min(neighbours, len(known))
    first = np.clip(np.searchsorted(known, wanted) - count // 2, 0, len(known) - count)
    places = known[first[:, None] + np.arange(count)]
    steps = np.diff(places) if count > 1 else np.ones((len(wanted), 1))
    middle = np.sort(steps)[:, (steps.shape[1] - 1) // 2 : steps.shape[1] // 2 + 1].mean(axis=1)
    spacing = np.maximum(middle, steps.mean(axis=1) / 2) + 1e-9  # places may come in pairs
    places = np.round(FINEST * (places - np.clip(wanted, known[0], known[-1])[:, None]) / spacing[:, None]).astype(int)
    _, examples, kind = np.unique(places.view(f"V{places[0].nbytes}")[:, 0], return_index=True, return_inverse=True)
    return Stencils(first, kind, _weights(places[examples]))


def stencils(known: np.ndarray, wanted: np.ndarray, neighbours: int = NEIGHBOURS) -> Stencils:
    """`known` increases. Weights sum to one, so beyond the ends they repeat what lies there."""
    return _stencils(*(np.asarray(places, float).tobytes() for places in (known, wanted)), neighbours)


def kriging(known: np.ndarray, wanted: np.ndarray, neighbours: int = NEIGHBOURS) -> np.ndarray:
    """`[wanted, known]`, on the host."""
    found, matrix = stencils(known, wanted, neighbours), np.zeros((len(wanted), len(known)))
    np.put_along_axis(matrix, found.cells, found.weights[found.kind], axis=1)
    return matrix


def kriging_on_device(backend: Backend, rows: list[list[np.ndarray]], neighbours: int) -> Array:
    """`[row, wanted, known]`, for each row's known places, NaN for none, and its wanted ones.

    That is nearly all zeros, so only the stencils cross the bus. Short ones run on into spare columns.
    """
    (count, targets), xp, tables = map(len, rows[0]), backend.xp, [np.zeros((1, neighbours))]
    width = count + neighbours
    columns, (first, kind) = np.tile(np.arange(width), (len(rows), 1)), np.zeros((2, len(rows), targets), int)
    for number, (known, wanted) in enumerate(rows):
        columns[number, :count] = order = np.argsort(known, kind="stable")
        if len(used := order[: np.isfinite(known).sum()]):
            found = stencils(known[used], wanted, neighbours)
            first[number], kind[number] = found.first, sum(map(len, tables)) + found.kind
            tables.append(np.pad(found.weights, ((0, 0), (0, neighbours - found.weights.shape[1]))))
    runs = backend.index(first)[..., None] + xp.arange(neighbours) + width * xp.arange(len(rows))[:, None, None]
    cells = backend.index(columns).take(runs) + width * xp.arange(first.size).reshape(*first.shape, 1)
    matrices = backend.zeros((len(rows), targets, width))
    matrices.reshape(-1)[cells] = backend.constant(np.concatenate(tables))[backend.index(kind)]
    return xp.ascontiguousarray(matrices[..., :count])


def resample(backend: Backend, traces: Array, weights: Array, moveouts: tuple[np.ndarray, np.ndarray]) -> Array:
    """Apply kriging `weights` to `traces[gather, trace, time]` under moveout.

    `moveouts` are the given and the wanted offsets over c, in samples, for all gathers or for each.
    """
    given, wanted = (moveout**2 / 2 for moveout in moveouts)
    return backend.warp(mix(backend, weights, backend.warp(traces, given)), -wanted)
