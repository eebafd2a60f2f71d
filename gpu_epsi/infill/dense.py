"""Each gather alone at even offsets from zero, which is what a flat earth's products need."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.moveout import fill_gap
from gpu_epsi.infill.sides import one_side, reflections
from gpu_epsi.operators.kriging import kriging
from gpu_epsi.operators.volumes import mix
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.wavelet import Wavelet


def dense_side(
    gathers: Gathers, scene: Scene, sign: int, grid: np.ndarray, gap: int, gaps: str, wavelet: Wavelet | None = None
) -> Array:
    """`[gather, offset, time]`: the reflections at the distances `grid`, of which the first `gap` were not recorded."""
    backend, far = gathers.backend, gathers.distances[gathers.exists].max(initial=0)
    traces = one_side(reflections(gathers, scene), scene, sign, grid[gap:], far).traces
    if not gap:
        return traces
    beside = Gathers.on_line(backend, traces, gathers.dt, grid[gap:], gathers.sources)
    return backend.xp.concatenate([fill_gap(beside, grid[:gap], scene, gaps, wavelet), traces], axis=1)


def near_zero(like: Gathers, dense: Array, grid: np.ndarray, offsets: np.ndarray) -> Array:
    """Dense gathers that begin half a step from zero, at the small `offsets[gather, offset]`."""
    weights = np.stack([kriging(np.r_[-grid[::-1], grid], np.abs(own)) for own in offsets])
    even = weights[..., len(grid) :] + weights[..., len(grid) - 1 :: -1]
    return mix(like.backend, like.backend.upload(even), dense)
