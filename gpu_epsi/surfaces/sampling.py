"""From the stations of a surface back to where traces were truly recorded."""

from collections.abc import Callable

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.sides import ALIGNED
from gpu_epsi.operators.kriging import kriging, resample
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene

SHOT_NEIGHBOURS = 4
SHOT_TOLERANCE = 4  # times `ALIGNED`: along the line, events are that much flatter than along a gather
BEYOND = 3  # stations past the first and the last offset, for the stencils there


def at_true_offsets(volume: Array, offsets: np.ndarray, gathers: Gathers, scene: Scene) -> Array:
    """From `volume[gather, offset, time]`, at the even signed `offsets`, to a volume like the gathers."""
    backend, step = gathers.backend, offsets[1] - offsets[0]
    nearest = np.round((gathers.offsets - offsets[0]) / step).astype(int).clip(0, len(offsets) - 1)
    if np.abs(offsets[nearest] - gathers.offsets)[gathers.exists].max(initial=0) < ALIGNED * scene.wavelength:
        return volume[backend.index(np.arange(len(gathers))[:, None]), backend.index(nearest)]
    rows = gathers.offsets if np.ptp(gathers.offsets, axis=0).any() else gathers.offsets[:1]
    weights = backend.upload(np.stack([kriging(offsets, row) for row in rows]))
    known, wanted = (np.abs(part) / (scene.velocity * gathers.dt) for part in (offsets, gathers.offsets))
    return resample(backend, volume, weights, (known, wanted))


class Sampler:
    """The pairs of stations that some gathers need: `shots[row]`, and `receivers[row, column]`.

    Gathers that lie on the stations need only their own. Others are interpolated, at common offset and then in offset.
    """

    def __init__(self, gathers: Gathers, stations: np.ndarray, scene: Scene, nearest: bool = False) -> None:
        """With `nearest`, each trace is taken as lying on its nearest stations."""
        self._gathers, self._scene, step, last = gathers, scene, stations[1] - stations[0], len(stations) - 1
        shots, offsets = (gathers.positions - stations[0]) / step, gathers.offsets / step
        tolerance = np.inf if nearest else ALIGNED * scene.wavelength / step
        self.shots, self._weights, self._offsets = np.round(shots).astype(int).clip(0, last), None, None
        steps = np.round(offsets).astype(int)
        between = np.abs(shots - self.shots).max() > SHOT_TOLERANCE * tolerance
        if between:
            weights = kriging(np.arange(last + 1.0), shots, SHOT_NEIGHBOURS)
            self.shots = np.flatnonzero(weights.any(axis=0))
            self._weights = weights[:, self.shots]
        if between or np.abs(offsets - steps)[gathers.exists].max(initial=0) > tolerance:
            steps = np.arange(steps.min() - BEYOND, steps.max() + BEYOND + 1)
            self._offsets = step * steps
        self.receivers = (self.shots[:, None] - steps).clip(0, last)

    def traces(self, rows: Callable[[slice], Array], in_time: Callable[[Array], Array]) -> Array:
        """A volume like the gathers. `rows` gives a run as `[row, column, any]`; `in_time` makes those traces."""
        gathers, backend, weights = self._gathers, self._gathers.backend, self._weights
        out = backend.zeros(gathers.traces.shape)

        def sample(batch: slice) -> None:
            if weights is None:
                values = rows(batch)
            else:
                used = np.flatnonzero(weights[batch].any(axis=0))
                run = slice(used[0], used[-1] + 1)
                values = backend.xp.ascontiguousarray(rows(run))
                mixed = backend.upload(weights[batch, run]) @ values.reshape(len(values), -1).view(backend.real)
                values = mixed.view(values.dtype).reshape(-1, *values.shape[1:])
            traces = in_time(values)[..., : gathers.samples]
            if self._offsets is not None:
                traces = at_true_offsets(traces, self._offsets, gathers.select(batch), self._scene)
            out[batch] = traces

        backend.for_each(gathers.batches(), sample)
        return out
