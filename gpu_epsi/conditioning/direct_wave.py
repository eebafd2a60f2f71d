"""The wave that runs straight from the gun to the hydrophones."""

import numpy as np

from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import relative_noise
from gpu_epsi.wavefield.scene import CLEAR_OF_THE_GUN, Scene

NEAREST = 4
PULSE = 0.7  # dominant periods
SWAMPING = 3.0  # times the strongest reflection
ON_TIME = 0.4  # dominant periods to each side of its arrival
PRESENT = 0.04  # of a trace's peak; modelling without a direct wave leaves up to about 0.03 there
SIGNIFICANT = 4.5  # standard deviations, which noise seldom reaches
STACKED = 8  # channels of each gather


def _shows_in_a_stack(near: Gathers, scene: Scene) -> bool:
    """Whether the traces agree along the direct wave's moveout."""
    backend, half = near.backend, max(1, round(ON_TIME * scene.period / near.dt))
    start = near.distances / (scene.velocity * near.dt) - half
    traces = near.traces / (abs(near.traces).max(axis=2)[..., None] + backend.tiny)
    pulses = backend.download(backend.warp(traces, 0.0, start, 2 * half + 1))[near.live].astype(float)
    return bool(np.abs(pulses.mean(axis=0)).max() > SIGNIFICANT * np.sqrt(pulses.var(axis=0).mean() / len(pulses)))


def has_direct_wave(gathers: Gathers, scene: Scene) -> bool:
    """On the nearest traces, and when time zero says that it should come."""
    backend, order = gathers.backend, np.argsort(np.where(gathers.live, gathers.distances, np.inf), axis=1)
    near = gathers.channels(order[:, :NEAREST])
    on_time = np.abs(near.time - near.distances[..., None] / scene.velocity) < ON_TIME * scene.period
    size = abs(near.traces)
    pulse, peak = (backend.download(part.max(axis=2))[near.live] for part in (size * backend.upload(on_time), size))
    if np.median(pulse / (peak + backend.tiny)) <= PRESENT:
        return False
    traces = near.traces.reshape(-1, near.samples)[backend.index(np.flatnonzero(near.live))]
    noise = relative_noise(backend, traces) * np.sqrt(backend.dot(traces, traces) / traces.size)
    # In shallow water it arrives among guided waves, which do not stack; and a faint one shows only in the stack.
    return bool(np.median(pulse) > SIGNIFICANT * noise) or _shows_in_a_stack(
        gathers.channels(order[:, :STACKED]), scene
    )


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
