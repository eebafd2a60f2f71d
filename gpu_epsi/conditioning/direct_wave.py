"""The wave that runs straight from the gun to the hydrophones."""

import numpy as np

from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import CLEAR_OF_THE_GUN, Scene

NEAREST = 4
PULSE = 0.7  # dominant periods
SWAMPING = 3.0  # times the strongest reflection
ON_TIME = 0.4  # dominant periods to each side of its arrival
PRESENT = 0.04  # of a trace's peak; modelling without a direct wave leaves up to about 0.03 there


def has_direct_wave(gathers: Gathers, scene: Scene) -> bool:
    """On the nearest traces, and when time zero says that it should come."""
    backend, order = gathers.backend, np.argsort(np.where(gathers.live, gathers.distances, np.inf), axis=1)
    near = gathers.channels(order[:, :NEAREST])
    on_time = np.abs(near.time - near.distances[..., None] / scene.velocity) < ON_TIME * scene.period
    size = abs(near.traces)
    levels = backend.download((size * backend.upload(on_time)).max(axis=2) / (size.max(axis=2) + backend.tiny))
    return bool(np.median(levels[near.live]) > PRESENT)


def without_swamped(gathers: Gathers, scene: Scene) -> Gathers:
    """Distrust the channels so near to the gun that its bubble outlasts the reflections."""
    some, clearance = gathers.select(gathers.fullest(NEAREST)), CLEAR_OF_THE_GUN * scene.wavelength
    clear = some.live & (some.distances > clearance)
    if gathers.nearest > clearance or clear.sum() < NEAREST * len(some):
        return gathers
    backend, size = gathers.backend, abs(some.traces)
    early = backend.constant(some.time) < backend.upload(
        some.distances[..., None] / scene.velocity + PULSE * scene.period
    )
    direct_wave, later = (backend.download((size * part).max(axis=2)) for part in (early, ~early))
    reflected = np.median(later[clear][np.argsort(some.distances[clear])[: 2 * NEAREST * len(some)]])
    swamped = some.distances[~clear & (direct_wave > SWAMPING * reflected)]
    return gathers.trusting(gathers.distances > swamped.max(initial=-np.inf) + gathers.spacing / 2)
