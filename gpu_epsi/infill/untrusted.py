"""Values for the traces that were recorded but left out of the fit."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.kriging import kriging, resample
from gpu_epsi.wavefield.gathers import Gathers


def across_untrusted(gathers: Gathers, volume: Array, velocity: float, reach: float) -> Array:
    """A volume like the gathers. Untrusted traces within `reach` metres come from their live neighbours."""
    backend, offsets, out = gathers.backend, gathers.offsets, volume
    untrusted = gathers.exists & ~gathers.live & gathers.live.any(axis=1, keepdims=True) & (np.abs(offsets) <= reach)
    moveout = np.abs(offsets) / (velocity * gathers.dt)
    for shot in np.flatnonzero(untrusted.any(axis=1)).tolist():
        live, wanted = gathers.live[shot], np.flatnonzero(untrusted[shot])
        weights = np.zeros((len(wanted), len(offsets)))
        weights[:, live] = kriging(offsets[live], offsets[wanted])
        out = volume.copy() if out is volume else out
        traces = resample(backend, volume[shot : shot + 1], backend.upload(weights), (moveout, moveout[wanted]))
        out[shot, backend.index(wanted)] = traces[0]
    return out
