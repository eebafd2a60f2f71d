"""Simple measures of traces on the host."""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d


def evenly(count: int, wanted: int) -> np.ndarray:
    """The centres of up to `wanted` equal parts of `range(count)`."""
    wanted = min(count, wanted)
    return ((np.arange(wanted) + 0.5) * count / wanted).astype(int)


def fullest(fold: np.ndarray, wanted: int) -> np.ndarray:
    """Shots spread evenly among those with most traces; the ends of a window hold only parts of gathers."""
    candidates = np.flatnonzero(fold >= 0.8 * fold.max())
    return candidates[evenly(len(candidates), wanted)]


def onsets(traces: np.ndarray, fraction: float, floor: float = 0.0) -> np.ndarray:
    """The first sample above `fraction` of each trace's peak and above `floor`; the trace's length if there is none."""
    size = np.abs(traces)
    peak = size.max(axis=-1)
    return np.where(
        peak > floor, (size > np.maximum(fraction * peak, floor)[..., None]).argmax(axis=-1), size.shape[-1]
    )


def power_spectrum(traces: np.ndarray) -> np.ndarray:
    power = (np.abs(scipy.fft.rfft(traces)).astype(float) ** 2).mean(axis=0)
    power[0] = 0
    return uniform_filter1d(power, 1 + 2 * (traces.shape[1] // 256)) + 1e-100


def dominant_period(traces: np.ndarray) -> float:
    """In samples."""
    weight = power_spectrum(traces) ** 2
    return float(weight.sum() / (np.fft.rfftfreq(traces.shape[1]) @ weight))
