"""Holes in a gather, across which kriging would alias. Trial moveouts are blended by how well each fits."""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import smooth
from gpu_epsi.wavefield.gathers import Band, Gathers

VELOCITIES = np.linspace(1450.0**-2, 3000.0**-2, 14) ** -0.5  # even steps in moveout
HOLE = 1.5  # group intervals between two live channels
BESIDE = 2  # traces to each side of a hole


def fit_weights(backend: Backend, mismatches: list[Array]) -> Array:
    """For each trial; they sum to one."""
    weights = backend.xp.stack(mismatches)
    weights = backend.xp.maximum(weights, 1e-9 * weights.max() + 1e-30)
    weights = (weights.min(axis=0) / weights) ** 2
    weights /= weights.sum(axis=0)
    return weights


def _holes(gathers: Gathers, used: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shot and the place of each wanted trace in a hole; and `[trace, 2 BESIDE]`, the channels around it."""
    shot, channel = np.nonzero(used)
    before = np.flatnonzero((np.diff(gathers.offsets[channel]) > HOLE * gathers.spacing) & (np.diff(shot) == 0))
    first, last = np.searchsorted(shot, shot[before]), np.searchsorted(shot, shot[before], "right") - 1
    around = channel[(before[:, None] + np.arange(1 - BESIDE, 1 + BESIDE)).clip(first[:, None], last[:, None])]
    low, high = (gathers.offsets[channel[before + end], None] for end in (0, 1))
    hole, place = np.nonzero((wanted > low + gathers.spacing / 4) & (wanted < high - gathers.spacing / 4))
    return shot[before][hole], place, around[hole]


def bridge(gathers: Gathers, used: np.ndarray, band: Band, wanted: np.ndarray, out: Array) -> None:
    """Overwrites the traces of `out[shot, wanted offset, time]` that lie in holes among the `used` channels."""
    backend, (shot, place, around) = gathers.backend, _holes(gathers, used, wanted)
    given, own = gathers.offsets[around], wanted[place, None]
    nearness = np.isin(np.arange(2 * BESIDE), (BESIDE - 1, BESIDE)) / np.abs(given - own)
    shares, squares = nearness / nearness.sum(axis=1, keepdims=True), (given**2 - own**2) / gathers.dt**2

    def fill(part: slice) -> None:
        beside = gathers.traces[backend.index(shot[part, None]), backend.index(around[part])]
        share, trials, mismatches = backend.upload(shares[part, :, None]), [], []
        for velocity in VELOCITIES:
            moved = backend.warp(beside, squares[part] / velocity**2)
            trials.append((moved * share).sum(axis=1))
            mismatch = ((moved - trials[-1][:, None]) ** 2).sum(axis=1)
            mismatches.append(smooth(backend, mismatch[:, None], 0, band.period / gathers.dt)[:, 0])
        blend = (fit_weights(backend, mismatches) * backend.xp.stack(trials)).sum(axis=0)
        out[backend.index(shot[part]), backend.index(place[part])] = blend

    if len(shot):
        backend.for_each(backend.batches(len(shot), 4 * len(VELOCITIES) * out.shape[2]), fill)
