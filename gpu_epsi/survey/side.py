"""Which side of the gun a streamer trails on, where only the order of the shots' numbers suggests it.

A multiple is the gun's trace at some receiver, convolved with a trace of the shot that was fired at that very place.
That shot came earlier or later, by the side, and only the right one predicts the data.
"""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.measures import dominant_period, evenly

STRETCHES, TARGETS = 3, 4  # along the line, and predicted shots in each
MOST_BOUNCES, MOST_OFFSETS = 16, 40  # shots to each side, and stations beyond the nearest
LEVEL = 6  # dominant periods over which amplitudes are evened out
BETTER = 1.15  # where nothing changes along the line the two sides tie to a few per cent, and either will do


def _gathers(line: Window, entries: np.ndarray, shots: np.ndarray, offsets: range) -> np.ndarray:
    """`[shot, offset, time]` from time zero, with each trace at one level, so that a bad one cannot decide."""
    geometry = line.geometry
    own = entries[np.isin(geometry.shot[entries], shots) & (np.abs(geometry.offset[entries]) < offsets.stop)]
    own = own[np.argsort(geometry.trace[own])]
    starts = np.round(geometry.delay[own] / line.dt).astype(int).clip(0, 4 * line.samples)
    traces = line.reader(geometry.trace[own]).astype(float)
    traces = np.diff(traces / (np.abs(traces).max(axis=1, keepdims=True) + 1e-300), prepend=0)  # holds swell down
    volume = np.zeros((len(shots), len(offsets), line.samples + starts.max(initial=0)), np.float32)
    cells = np.searchsorted(shots, geometry.shot[own])[:, None], np.abs(geometry.offset[own, None]) - offsets.start
    volume[(*cells, starts[:, None] + np.arange(line.samples))] = traces
    return volume


def _balanced_spectra(traces: np.ndarray, period: float) -> np.ndarray:
    level = np.abs(uniform_filter1d(traces**2, max(round(LEVEL * period), 1)))
    return np.asarray(scipy.fft.rfft(traces / np.sqrt(level + 1e-3 * level.max(axis=-1, keepdims=True) + 1e-30)))


def _explained(volume: np.ndarray, shots: np.ndarray, targets: np.ndarray, offsets: range) -> np.ndarray:
    """For the assumed side and the other: the share of the targets that one filter on their prediction explains."""
    samples, count = volume.shape[2], len(offsets)
    padded = scipy.fft.next_fast_len(2 * samples, real=True)
    spectra = scipy.fft.rfft(volume, padded)
    models = np.zeros((2, len(targets), *spectra.shape[1:]), np.complex64)
    for row, target in enumerate(targets):
        apart = np.intersect1d(shots[target] - shots, shots - shots[target])  # so that both sides sum as many
        for step in apart[(apart >= max(offsets.start, 1)) & (apart < count)].tolist():
            first_leg = spectra[target, step - offsets.start]
            for side, other in enumerate(np.searchsorted(shots, [shots[target] - step, shots[target] + step])):
                models[side, row, step:] += first_leg * spectra[other, : count - step]
    predicted = models[0].any(axis=2) & models[1].any(axis=2)
    if not predicted.any():
        return np.zeros(2)
    period = dominant_period((np.abs(spectra[targets]) ** 2).sum(axis=(0, 1), dtype=float) + 1e-30, padded)
    data = _balanced_spectra(volume[targets][predicted], period)
    models = _balanced_spectra(scipy.fft.irfft(models[:, predicted], padded)[..., :samples], period)
    cross, power = (models.conj() * data).sum(axis=1), (np.abs(models) ** 2).sum(axis=1)
    cross, power = (uniform_filter1d(part, max(round(samples / (LEVEL * period)), 1)) for part in (cross, power))
    return np.asarray((np.abs(cross) ** 2 / (power + 1e-30)).sum(axis=1) / ((np.abs(data) ** 2).sum() + 1e-30))


def side_scores(line: Window) -> np.ndarray:
    """How well the multiples are predicted, with the streamer where it was assumed and on the other side."""
    geometry = line.geometry
    entries = geometry.sublines[0]
    sign = 1 if geometry.offset[entries].sum() >= 0 else -1
    entries = entries[sign * geometry.offset[entries] >= 0]
    every, distance = np.unique(geometry.shot[entries]), np.abs(geometry.offset[entries])
    offsets = range(distance.min(), min(distance.max(), 2 * distance.min() + MOST_OFFSETS) + 1)
    reach = MOST_BOUNCES + round(offsets.start / geometry.shot_step)
    scores = np.zeros(2)
    for middle in evenly(len(every), min(STRETCHES, 1 + len(every) // (2 * reach))):
        first = max(middle - reach - TARGETS // 2, 0)
        shots = every[first : middle + reach + TARGETS // 2]
        targets = np.unique((middle - first + np.arange(TARGETS) - TARGETS // 2).clip(0, len(shots) - 1))
        scores += _explained(_gathers(line, entries, shots, offsets), shots, targets, offsets)
    return scores if sign > 0 else scores[::-1]


def trails_the_other_way(line: Window) -> bool:
    if line.geometry.flat or not line.geometry.provenance.side_is_assumed:
        return False
    assumed, other = side_scores(line)
    return bool(other > BETTER * assumed)
