"""Simple measures of traces. They are made on the device, and given on the host."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from gpu_epsi.backends.interface import Array, Backend


def evenly(count: int, wanted: int) -> np.ndarray:
    """The centres of up to `wanted` equal parts of `range(count)`."""
    wanted = min(count, wanted)
    return ((np.arange(wanted) + 0.5) * count / wanted).astype(int)


def fullest(fold: np.ndarray, wanted: int) -> np.ndarray:
    """Shots spread evenly among those with most traces; the ends of a window hold only parts of gathers."""
    candidates = np.flatnonzero(fold >= 0.8 * fold.max())
    return candidates[evenly(len(candidates), wanted)]


def periods_in(weight: Array, period: float) -> Array:
    """How many dominant periods, of so many samples, count on the longest trace. Its neighbours add no events."""
    return weight.sum(axis=-1).max() / period


def onsets(backend: Backend, traces: Array, fraction: float, floor: float = 0.0) -> np.ndarray:
    """The first sample above `fraction` of each trace's peak and above `floor`; the trace's length if there is none."""
    rows = traces.reshape(-1, traces.shape[-1])
    picks = backend.zeros((len(rows),), np.int32)

    def pick(part: slice) -> None:
        size = abs(rows[part])
        peak = size.max(axis=1)
        first = (size > (fraction * peak).clip(floor, None)[:, None]).argmax(axis=1)
        picks[part] = backend.xp.where(peak > floor, first, rows.shape[1])

    backend.for_each(backend.batches(len(rows), 8 * rows.shape[1]), pick)
    return backend.download(picks).astype(int).reshape(traces.shape[:-1])


def power_spectrum(backend: Backend, traces: Array) -> np.ndarray:
    power = backend.download((abs(backend.rfft(traces, traces.shape[1])).astype(np.float64) ** 2).mean(axis=0))
    power[0] = 0
    return uniform_filter1d(power, 1 + 2 * (traces.shape[1] // 256)) + 1e-100


def dominant_period(power: np.ndarray, samples: int) -> float:
    """In samples, from the power spectrum of traces that have so many."""
    return float((power**2).sum() / (np.fft.rfftfreq(samples) @ power**2))


def relative_noise(backend: Backend, traces: Array) -> float:
    """Over the rms of `traces[trace, time]`: that of what comes well before each one's first strong arrival."""
    quiet = onsets(backend, traces, 0.6) // 2
    usable, power = quiet >= 4, traces.astype(np.float64) ** 2
    if not usable.any():
        return 0.0
    early = backend.constant(np.arange(traces.shape[1])) < backend.upload(quiet[:, None])
    before = backend.download((power * early).sum(axis=1))
    # The lower quartile leaves out traces whose weak first arrivals fall in the window; noise alone gives 0.88 there.
    noise = np.quantile(np.sqrt(before[usable] / quiet[usable]), 0.25) / 0.88
    return float(noise / np.sqrt(float(power.mean())))
