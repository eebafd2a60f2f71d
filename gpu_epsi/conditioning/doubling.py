"""Evidence of time zero. The direct wave and the floor's first multiple take twice as long to go twice as far.

So a trace convolved with itself matches the one at twice its offset, but is late by any delay that both of them hold.
"""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from gpu_epsi.operators.volumes import box_mean
from gpu_epsi.seafloor.picking import PICKED_SPAN
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import onsets
from gpu_epsi.wavefield.scene import Scene

LONGEST_DELAY = 12.0  # dominant periods, either way
NEAREST, SPAN, MOST_PAIRS = 1.0, 10.0, 24  # dominant wavelengths, those beyond that, and pairs of traces in each shot
FIRST_ARRIVAL = 2.5  # dominant periods
WATERS = np.linspace(1470, 1530, 5)  # m/s
LEVEL = 5.0  # dominant periods over which amplitudes are evened out


def _pairs(gathers: Gathers, wavelength: float) -> tuple[Gathers, Gathers] | None:
    """Some channels, and those at about twice their offsets."""
    offsets = gathers.offsets[0]
    usable = np.abs(2 * offsets[:, None] - offsets).min(axis=1) <= 0.51 * gathers.spacing
    near = offsets[usable & (np.abs(offsets) >= NEAREST * wavelength)]
    near = near[np.abs(near) <= np.abs(near).min(initial=np.inf) + SPAN * wavelength]
    near = near[:: max(1, -(-len(near) // MOST_PAIRS))]
    return (gathers.at_offsets(near), gathers.at_offsets(2 * near)) if len(near) >= 3 else None


def delay_scan(gathers: Gathers, scene: Scene, reach: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Delays in seconds, of up to `reach` samples, and the coherence that each gives the pairs."""
    backend, dt, samples, period = gathers.backend, gathers.dt, gathers.samples, scene.period / gathers.dt
    reach = reach or min(round(LONGEST_DELAY * period), samples // 3)
    lags = np.arange(-reach, reach + 1)
    if not (pairs := _pairs(gathers, scene.wavelength)):
        return dt * lags, np.zeros(len(lags))
    near, far = pairs
    onset = onsets(backend, near.traces, 0.3)[..., None]
    first, second = (backend.download(part.traces).astype(float) for part in pairs)
    first *= np.clip((onset + FIRST_ARRIVAL * period - np.arange(samples)) / period, 0, 1)
    level = np.abs(uniform_filter1d(second**2, max(round(LEVEL * period), 1)))
    second /= np.sqrt(level + 1e-4 * level.max(axis=2, keepdims=True) + 1e-300)
    padded = scipy.fft.next_fast_len(samples + max(samples, 2 * reach), real=True)
    model, data = scipy.fft.rfft(first, padded) ** 2, scipy.fft.rfft(second, padded)
    model /= np.linalg.norm(model, axis=2, keepdims=True) + 1e-300
    # The far trace lies a little off twice the offset, which the floor's moveout makes up for.
    slowness = near.distances[..., None] / (scene.velocity**2 * dt * np.maximum(onset, 1))
    late = np.minimum(slowness, 1 / scene.velocity) * (far.distances - 2 * near.distances)[..., None]
    cross = model * data.conj() * np.exp(-2j * np.pi * np.fft.rfftfreq(padded, dt) * late)
    analytic = scipy.fft.ifft(cross.sum(axis=1), padded)[:, lags]
    return dt * lags, np.abs(analytic).mean(axis=0) * np.sqrt(padded / (2 * period)) / first.shape[1]


def first_arrivals(gather: Gathers, scene: Scene, channels: np.ndarray) -> np.ndarray:
    """The times of the first strong arrivals on these channels of one gather, s."""
    backend, period = gather.backend, max(round(scene.period / gather.dt), 1)
    traces = gather.traces[0][backend.index(channels)]
    first = backend.xp.arange(gather.samples) < backend.index(onsets(backend, traces, 0.5)[:, None] + period)
    return gather.dt * backend.download((box_mean(backend, traces * traces, 1, period) * first).argmax(axis=1))


def first_arrival_misfit(gathers: Gathers, scene: Scene) -> float:
    """Seconds by which the near traces' first strong arrivals miss the best hyperbola that water allows."""
    misfits = []
    for gather in (gathers.select(slice(shot, shot + 1)) for shot in range(len(gathers))):
        near = np.flatnonzero(gather.live & (gather.distances <= gather.nearest + PICKED_SPAN * scene.wavelength))
        picks, travel = first_arrivals(gather, scene, near), gather.distances[0, near] / WATERS[:, None]
        floors = np.sqrt(np.median(picks**2 - travel**2, axis=1, keepdims=True).clip(0))
        misfits.append(np.abs(np.hypot(floors, travel) - picks).mean(axis=1).min())
    return float(np.mean(misfits))
