"""Evidence of time zero. The direct wave and the floor's first multiple take twice as long to go twice as far.

So a trace convolved with itself matches the one at twice its offset, but is late by any delay that both of them hold.
"""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.measures import onsets
from gpu_epsi.wavefield.water import VELOCITY

LONGEST_DELAY = 0.3  # s, either way
NEAREST, SPAN, MOST_PAIRS = 40.0, 400.0, 24  # m, m beyond that, and pairs of traces in each shot
PICKED_SPAN = 300.0  # m; farther, waves from below the floor overtake its reflection
FIRST_ARRIVAL = 2.5  # dominant periods
WATERS = np.linspace(1470, 1530, 5)  # m/s
LEVEL = 5.0  # dominant periods over which amplitudes are evened out


def _pairs(gathers: Gathers) -> tuple[np.ndarray, np.ndarray]:
    """Channels, and those at about twice their offsets."""
    offsets, distance = gathers.offsets, np.abs(gathers.offsets)
    doubled = np.abs(2 * offsets[:, None] - offsets).argmin(axis=1)
    usable = (np.abs(offsets[doubled] - 2 * offsets) <= 0.51 * gathers.spacing) & (distance >= NEAREST)
    near = np.flatnonzero(usable & (distance <= distance[usable].min(initial=np.inf) + SPAN))
    near = near[:: max(1, -(-len(near) // MOST_PAIRS))]
    return near, doubled[near]


def delay_scan(gathers: Gathers, band: Band, reach: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Delays in seconds, of up to `reach` samples, and the coherence that each gives the pairs."""
    (near, far), dt, samples = _pairs(gathers), gathers.dt, len(gathers.time)
    reach = reach or min(round(LONGEST_DELAY / dt), samples // 3)
    lags = np.arange(-reach, reach + 1)
    if len(near) < 3:
        return dt * lags, np.zeros(len(lags))
    backend, period = gathers.backend, band.period / dt
    first, second = (gathers.traces[:, backend.index(channels)] for channels in (near, far))
    onset = onsets(backend, first, 0.3)[..., None]
    first, second = (backend.download(part).astype(float) for part in (first, second))
    first *= np.clip((onset + FIRST_ARRIVAL * period - np.arange(samples)) / period, 0, 1)
    level = np.abs(uniform_filter1d(second**2, max(round(LEVEL * period), 1)))
    second /= np.sqrt(level + 1e-4 * level.max(axis=2, keepdims=True) + 1e-300)
    padded = scipy.fft.next_fast_len(samples + max(samples, 2 * reach), real=True)
    model, data = scipy.fft.rfft(first, padded) ** 2, scipy.fft.rfft(second, padded)
    model /= np.linalg.norm(model, axis=2, keepdims=True) + 1e-300
    # The far trace lies a little off twice the offset, which the floor's moveout makes up for.
    slowness = np.abs(gathers.offsets[near, None]) / (VELOCITY**2 * dt * np.maximum(onset, 1))
    late = (
        np.minimum(slowness, 1 / VELOCITY) * (np.abs(gathers.offsets[far]) - 2 * np.abs(gathers.offsets[near]))[:, None]
    )
    cross = model * data.conj() * np.exp(-2j * np.pi * np.fft.rfftfreq(padded, dt) * late)
    analytic = scipy.fft.ifft(cross.sum(axis=1), padded)[:, lags]
    return dt * lags, np.abs(analytic).mean(axis=0) * np.sqrt(padded / (2 * period)) / len(near)


def first_arrival_misfit(gathers: Gathers, band: Band) -> float:
    """Seconds by which the near traces' first strong arrivals miss the best hyperbola that water allows."""
    distance, misfits = np.abs(gathers.offsets), []
    for traces, live in zip(gathers.traces, gathers.live):
        near = live & (distance <= distance[live].min(initial=np.inf) + PICKED_SPAN)
        period = max(round(band.period / gathers.dt), 1)
        traces = traces[gathers.backend.index(np.flatnonzero(near))]
        first = np.arange(traces.shape[1]) < onsets(gathers.backend, traces, 0.5)[:, None] + period
        energy = uniform_filter1d(gathers.backend.download(traces).astype(float) ** 2, period)
        picks, travel = gathers.dt * (energy * first).argmax(axis=1), distance[near] / WATERS[:, None]
        floors = np.sqrt(np.median(picks**2 - travel**2, axis=1, keepdims=True).clip(0))
        misfits.append(np.abs(np.hypot(floors, travel) - picks).mean(axis=1).min())
    return float(np.mean(misfits))
