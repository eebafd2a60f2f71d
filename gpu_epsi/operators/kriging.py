"""Traces between the recorded ones, without aliasing.

At the time t and the offset x, a reflection has a slowness from 0 to x / (c^2 t). Moveout at sqrt(2) c centres that
range on zero, which at least doubles the frequency at which groups alias. What remains is interpolated by kriging,
which also takes uneven offsets.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import mix

NEIGHBOURS = 12
BANDS = ((0.3, 0.95), (1.0, 0.4), (3.0, 0.1))  # the prior: powers, and shares of the unaliased wavenumbers they fill
NOISE = 0.01
FINEST = 256  # places to a step that are told apart


class Stencils(NamedTuple):
    """Each wanted place takes a run of known ones. Evenly spaced places share a few kinds of weights."""

    first: np.ndarray  # [wanted]
    kind: np.ndarray
    weights: np.ndarray  # [kind, neighbour]

    def matrix(self, backend: Backend, columns: np.ndarray, count: int) -> Array:
        """`[wanted, count]`, made on the device. `columns` are those of the known places."""
        xp, out = backend.xp, backend.zeros((len(self.first), count))
        runs = backend.index(self.first)[:, None] + xp.arange(self.weights.shape[1])
        weights = backend.constant(self.weights)[backend.index(self.kind)]
        out[xp.arange(len(out))[:, None], backend.index(columns)[runs]] = weights
        return out


def _weights(places: np.ndarray) -> np.ndarray:
    """For `places[stencil, neighbour]`, in steps from the wanted one. One that lies there is taken as it is."""
    count = places.shape[1]
    distance = places[:, :, None] - np.pad(places, ((0, 0), (0, 1)))[:, None]
    covariance = sum(power * np.sinc(share * distance) for power, share in BANDS) * np.exp(-((distance / 9) ** 2)) + 10
    weights = np.linalg.solve(covariance[..., :-1] + NOISE * np.eye(count), covariance[..., -1:])[..., 0]
    exact = places == 0
    weights = np.where(exact.any(axis=1, keepdims=True), exact, weights)
    return weights / (weights.sum(axis=1, keepdims=True) + 1e-12)


@lru_cache(maxsize=256)
def _stencils(known_bytes: bytes, wanted_bytes: bytes, neighbours: int) -> Stencils:
    known, wanted = np.frombuffer(known_bytes), np.frombuffer(wanted_bytes)
    count = min(neighbours, len(known))
    first = np.clip(np.searchsorted(known, wanted) - count // 2, 0, len(known) - count)
    places = known[first[:, None] + np.arange(count)]
    steps = np.diff(places) if count > 1 else np.ones((len(wanted), 1))
    spacing = np.maximum(np.median(steps, axis=1), steps.mean(axis=1) / 2) + 1e-9  # places may come in pairs
    places = (places - np.clip(wanted, known[0], known[-1])[:, None]) / spacing[:, None]
    kinds: dict[bytes, int] = {}
    kind = [kinds.setdefault(row.tobytes(), len(kinds)) for row in np.round(FINEST * places) / FINEST + 0.0]
    return Stencils(first, np.array(kind, int), _weights(np.frombuffer(b"".join(kinds)).reshape(-1, count)))


def stencils(known: np.ndarray, wanted: np.ndarray, neighbours: int = NEIGHBOURS) -> Stencils:
    """`known` increases. Weights sum to one, so beyond the ends they repeat what lies there."""
    return _stencils(*(np.asarray(places, float).tobytes() for places in (known, wanted)), neighbours)


def kriging(known: np.ndarray, wanted: np.ndarray, neighbours: int = NEIGHBOURS) -> np.ndarray:
    """`[wanted, known]`, on the host."""
    (first, kind, weights), matrix = stencils(known, wanted, neighbours), np.zeros((len(wanted), len(known)))
    np.put_along_axis(matrix, first[:, None] + np.arange(weights.shape[1]), weights[kind], axis=1)
    return matrix


def resample(backend: Backend, traces: Array, weights: Array, moveouts: tuple[np.ndarray, np.ndarray]) -> Array:
    """Apply kriging `weights` to `traces[gather, trace, time]` under moveout.

    `moveouts` are the given and the wanted offsets over c, in samples, for all gathers or for each.
    """
    given, wanted = (moveout**2 / 2 for moveout in moveouts)
    return backend.warp(mix(backend, weights, backend.warp(traces, given)), -wanted)
