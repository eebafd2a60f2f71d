"""The frequencies that hold signal, from the data alone."""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from gpu_epsi.wavefield.passband import Passband

LOW_CUT = 1 / 8  # of the dominant frequency: a source has nothing so low, and swell noise would decide every fit
ENERGY_ABOVE_TOP = 3e-4  # which bounds the error of a prediction, at -35 dB
WIDTH = (1.5, 3.0)  # of the top over the dominant frequency; groups cannot have sampled more
HIGHEST = 0.45  # of the sampling rate, which interpolation can still carry
GAINED_PERIODS = 70.0  # after the strongest arrival; later, a gain would raise only noise
ROUNDS = 4


def signal_band(traces: np.ndarray, dt: float, start: float = 0.0) -> Passband:
    """Of near `traces[trace, time]`, which begin at `start` seconds. A minority of them may be bad.

    The low cut and the gain depend on the period that they help to find, so it is approached from above.
    """
    samples, traces = traces.shape[1], traces[traces.any(axis=1)].astype(float)
    traces /= np.abs(traces).max(axis=1, keepdims=True)
    frequencies, time = np.fft.rfftfreq(samples), np.arange(samples) + max(start / dt, 0)
    ends = np.minimum(1, np.minimum(np.arange(samples), np.arange(samples)[::-1]) / (1 + samples / 20))
    # The difference holds swell down until the low cut is known.
    changes = np.diff(traces, prepend=traces[:, :1])
    strongest, gain = float(np.median(time[np.abs(changes).argmax(axis=1)])), np.ones(samples)
    weights, band = np.ones(len(frequencies)), Passband(1.0, 1.0, 1.0)
    for _ in range(ROUNDS):
        power = np.abs(scipy.fft.rfft(changes * gain * ends)) ** 2 * weights
        power = np.median(power / (power.sum(axis=1, keepdims=True) + 1e-300), axis=0) + 1e-300
        # White noise reaches any frequency.
        power = np.maximum(power - np.median(power[-(len(power) // 8 + 1) :]), 1e-6 * power)
        power = uniform_filter1d(power, 3)
        centre = float(power @ frequencies / power.sum())
        top = 1.1 * float(np.interp(1 - ENERGY_ABOVE_TOP, np.cumsum(power) / power.sum(), frequencies))
        band = Passband(1 / centre, LOW_CUT * centre, min(float(np.clip(top, *np.multiply(WIDTH, centre))), HIGHEST))
        weights = (band.low_cut(frequencies) / (2 * np.sin(np.pi * frequencies) + 1e-9)) ** 2
        gain = np.minimum(time, strongest + GAINED_PERIODS * band.period)
    return Passband(band.period * dt, band.low / dt, band.top / dt)
