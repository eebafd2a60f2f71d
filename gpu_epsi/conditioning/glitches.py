"""Faults that a trace shows by itself, and that can be taken out of it: a bias, and spikes."""

import numpy as np
from scipy.ndimage import maximum_filter1d

BIAS_WINDOWS = 12
STEADY = 6.0  # a bias over the scatter of the windows' means
LEAST_BIAS = 0.05  # of the rms
AROUND = 6  # samples to each side of a spike that show the trace's own roughness
SHARP = 6.0  # a spike over that roughness
LEAST_SPIKE = 0.05  # of the peak that is left without it
MOST_SPIKES = 0.05  # of the samples
PASSES = 3


def biases(traces: np.ndarray) -> np.ndarray:
    """For `traces[trace, time]`; zero where the mean is not steady along the trace, and so may be signal or swell."""
    samples = traces.shape[1]
    centres = samples * (np.arange(BIAS_WINDOWS) + 1) / (BIAS_WINDOWS + 1)
    # Exactly zero outside, or a huge spike would leak into every window.
    windows = (1 + np.cos(np.pi * ((np.arange(samples)[:, None] - centres) / centres[0]).clip(-1, 1))) / 2
    unmuted = (traces != 0) @ windows
    means = np.ma.masked_array(traces @ windows / np.maximum(unmuted, 1), unmuted < 0.9 * windows.sum(axis=0))
    bias = np.ma.median(means, axis=1).filled(0)
    scatter = np.ma.median(np.abs(means - bias[:, None]), axis=1).filled(np.inf)
    level = np.quantile(np.abs(traces - bias[:, None]), 0.7, axis=1)  # about the rms, whatever the spikes
    # One trace's few windows can agree by chance, so the scatter that is usual for its level counts too.
    chance = STEADY * level * np.quantile(np.minimum(scatter / (level + 1e-300), 1), 0.25)
    steady = (np.abs(bias) > np.max([STEADY * scatter, LEAST_BIAS * level, chance], axis=0)) & (
        means.count(axis=1) >= 5
    )
    return np.where(steady, bias, 0)


def _between(padded: np.ndarray) -> np.ndarray:
    """Each sample as the cubic through its four neighbours has it."""
    return np.asarray((4 * (padded[:, 1:-3] + padded[:, 3:-1]) - padded[:, :-4] - padded[:, 4:]) / 6)


def _spikes(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, the samples and the values that belong there."""
    smooth = _between(np.pad(traces, ((0, 0), (2, 2))))
    rough = traces - smooth
    size = np.abs(rough)
    rows, samples = np.nonzero(
        (size == maximum_filter1d(size, 5)) & (size > 2 * SHARP * np.median(size, axis=1, keepdims=True))
    )
    around = np.pad(rough, ((0, 0), (AROUND, AROUND)))[rows[:, None], samples[:, None] + np.arange(2 * AROUND + 1)]
    # One wrong sample leaves this pattern, and a wavelet, however short, does not.
    pattern = np.pad(np.array([1, -4, 6, -4, 1]) / 6, AROUND - 2)
    inside = np.abs(samples[:, None] + np.arange(-AROUND, AROUND + 1) - (traces.shape[1] - 1) / 2) < traces.shape[1] / 2
    left = np.abs(around - rough[rows, samples, None] * pattern * inside)
    near = left[:, AROUND - 2 : AROUND + 3].max(axis=1)
    lone = (size[rows, samples] > SHARP * np.maximum(near, np.median(left, axis=1))) & (
        np.abs(smooth[rows, samples]) < np.maximum(np.abs(traces[rows, samples]), 4 * size[rows, samples])
    )
    # At an end, half the pattern is missing, and an event that is cut off can leave the rest.
    inner = np.abs(traces[:, 2:-2]).max(axis=1)[rows]
    lone &= ((samples >= 2) & (samples < traces.shape[1] - 2)) | (np.abs(traces[rows, samples]) > 1.5 * inner)
    return rows[lone], samples[lone], smooth[rows[lone], samples[lone]]


def without_spikes(traces: np.ndarray) -> np.ndarray:
    """A copy of `traces[trace, time]`, in which single wrong samples are interpolated."""
    mended, active = traces.copy(), np.arange(len(traces))
    for _ in range(PASSES):  # a large spike hides a smaller one beside it
        rows, samples, values = _spikes(mended[active])
        mended[active[rows], samples] = values
        active = active[np.unique(rows)]
    spiky = np.abs(traces - mended) > LEAST_SPIKE * np.abs(mended).max(axis=1, keepdims=True)
    return np.where(spiky & (spiky.mean(axis=1, keepdims=True) <= MOST_SPIKES), mended, traces)
