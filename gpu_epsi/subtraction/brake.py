"""Where no fit has checked the models, only as much is subtracted as lowers the local energy."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import ramp, smooth
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene

WINDOW = (5.0, 5.0)  # traces and dominant periods


def held_back(gathers: Gathers, multiples: Array, scene: Scene, shot_range: tuple[float, float], out: Array) -> Array:
    """That is among the guided waves, and at receivers beyond `shot_range`, m, where the surface was only guessed."""
    backend, receivers = gathers.backend, gathers.receivers.real
    outside = (receivers < shot_range[0] - scene.wavelength) | (receivers > shot_range[1] + scene.wavelength)
    until = np.where(outside, gathers.time[-1], scene.guided_end(gathers))
    until = np.where(gathers.exists & (until > scene.earliest_multiple(gathers)), until, 0)

    def hold_back(batch: slice) -> None:
        end = min(gathers.samples, int((until[batch].max() + 3 * scene.period) / gathers.dt))
        own, data = (backend.xp.ascontiguousarray(part[batch, :, :end]) for part in (multiples, gathers.traces))
        cross, power = (
            smooth(backend, own * part, WINDOW[0], WINDOW[1] * scene.period / gathers.dt) for part in (data, own)
        )
        unchecked = 1 - ramp(backend, gathers.time[:end], until[batch], scene.period)
        unchecked *= backend.upload(gathers.live[batch, :, None])
        out[batch] = multiples[batch]
        out[batch, :, :end] *= 1 - unchecked * (1 - (2 * cross / (power + backend.tiny)).clip(0, 1))

    backend.for_each(gathers.batches(8), hold_back)
    return out
