"""Holes in a gather, across which kriging would alias. Trial moveouts are blended by how well each fits."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import smooth
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene

VELOCITIES = np.linspace(1450.0**-2, 3000.0**-2, 14) ** -0.5  # m/s, in even steps of moveout
HOLE = 1.5  # group intervals between two live channels
BESIDE = 2  # traces to each side of a hole


def _holes(gathers: Gathers, used: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gather and the place of each wanted trace in a hole; and `[trace, 2 BESIDE]`, the channels around it."""
    gather, channel = np.nonzero(used)
    offsets = gathers.offsets[gather, channel]
    skips = (np.diff(offsets) > HOLE * gathers.spacing) & (np.diff(gather) == 0)
    before = np.flatnonzero(skips & ((np.diff(channel) > 1) | (np.diff(offsets) > 1.9 * gathers.spacing)))
    first, last = np.searchsorted(gather, gather[before]), np.searchsorted(gather, gather[before], "right") - 1
    around = channel[(before[:, None] + np.arange(1 - BESIDE, 1 + BESIDE)).clip(first[:, None], last[:, None])]
    low, high = offsets[before, None] + gathers.spacing / 4, offsets[before + 1, None] - gathers.spacing / 4
    hole, place = np.nonzero((wanted > low) & (wanted < high))
    return gather[before][hole], place, around[hole]


def bridge(gathers: Gathers, used: np.ndarray, scene: Scene, wanted: np.ndarray, out: Array) -> None:
    """Overwrite the traces of `out[gather, wanted offset, time]` that lie in holes among the `used` channels."""
    backend, xp, (gather, place, around) = gathers.backend, gathers.backend.xp, _holes(gathers, used, wanted)
    given, own = gathers.offsets[gather[:, None], around], wanted[place, None]
    nearness = np.isin(np.arange(2 * BESIDE), (BESIDE - 1, BESIDE)) / np.abs(given - own)
    shares = nearness / nearness.sum(axis=1, keepdims=True)
    squares = (given**2 - own**2) / (gathers.dt * VELOCITIES[:, None, None]) ** 2

    def fill(part: slice) -> None:
        beside = gathers.traces[backend.index(gather[part, None]), backend.index(around[part])]
        moved = backend.warp(xp.broadcast_to(beside, (len(VELOCITIES), *beside.shape)), squares[:, part])
        trials = (moved * backend.upload(shares[part, :, None])).sum(axis=2)
        mismatch = smooth(backend, ((moved - trials[:, :, None]) ** 2).sum(axis=2), 0, scene.period / gathers.dt)
        mismatch = xp.maximum(mismatch, 1e-9 * mismatch.max() + backend.tiny)
        weights = (mismatch.min(axis=0) / mismatch) ** 2
        out[backend.index(gather[part]), backend.index(place[part])] = (weights * trials).sum(axis=0) / weights.sum(0)

    backend.for_each(backend.batches(len(gather), 4 * len(VELOCITIES) * out.shape[2]), fill)
