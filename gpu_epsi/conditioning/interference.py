"""Another vessel's shots. They line up across the channels of one record, and lie elsewhere in the next."""

import numpy as np
import scipy.fft
from scipy.ndimage import find_objects, label, maximum_filter1d, uniform_filter1d

from gpu_epsi.wavefield.measures import dominant_period
from gpu_epsi.wavefield.scene import WATER_VELOCITY

HALF = 4  # channels to each side, over which a wavefront is straight
SLOWEST = 0.9 * WATER_VELOCITY
COHERENT = 0.6  # of the energy along the slope is in its stack; noise gives one over the number of traces
LOUD = 3.0  # times the other shots' scatter, in energy
ROUNDS = 2  # for wavefronts that cross


def _straight_part(residual: np.ndarray, places: np.ndarray, dt: float, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Of a few neighbouring traces: what they share along their best slope, and its share of their local energy."""
    samples, apart = residual.shape[1], places - places.mean()
    longest = np.abs(apart).max() / SLOWEST / dt
    padded = scipy.fft.next_fast_len(samples + 2 * int(longest) + 2, real=True)
    spectra, cycles = scipy.fft.rfft(residual, padded), np.fft.rfftfreq(padded)
    power = (np.abs(spectra) ** 2).sum(axis=0)
    strong = np.flatnonzero(power > 0.05 * power.max())

    def turns(shifts: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * shifts[..., None, None] * (apart / np.abs(apart).max())[:, None] * frequencies)

    shift, span = 0.0, longest
    for count in (2 * int(4 * longest / period) + 3, 17):
        shifts = shift + np.linspace(-span, span, count)
        stacks = (turns(shifts, cycles[strong]) * spectra[:, strong]).sum(axis=1)
        shift, span = float(shifts[(np.abs(stacks) ** 2).sum(axis=1).argmax()]), float(shifts[1] - shifts[0])
    turn = turns(np.array(shift), cycles)
    aligned = scipy.fft.irfft(spectra * turn, padded)
    middle = np.sort(aligned, axis=0)[len(aligned) // 4 : len(aligned) - len(aligned) // 4].mean(axis=0)
    shared, total = (
        uniform_filter1d(part, round(2 * period), mode="wrap") for part in (middle**2, (aligned**2).mean(0))
    )
    both = scipy.fft.rfft(np.stack([middle, shared / (total + 1e-300)]))
    wave, share = scipy.fft.irfft(both[:, None] * turn.conj(), padded)[..., :samples]
    return wave, share


def _long_ones(waves: np.ndarray) -> np.ndarray:
    """What stays within a few channels is the earth's own change from shot to shot."""
    labels, _ = label(np.abs(waves) > 1e-9 * np.abs(waves).max())
    widths = np.array([0] + [rows.stop - rows.start for rows, _ in find_objects(labels)])
    return np.asarray(waves * (widths >= min(4 * HALF + 1, len(waves) // 2))[labels])


def interference(gather: np.ndarray, others: np.ndarray, places: np.ndarray, dt: float) -> np.ndarray:
    """In `gather[channel, time]`, given the same channels of the shots beside it as `others[shot, channel, time]`."""
    expected, found, count = np.median(others, axis=0), np.zeros(gather.shape), len(gather)
    residual = gather - expected
    if count <= HALF or not residual.any():
        return found
    period = max(dominant_period((np.abs(scipy.fft.rfft(residual)) ** 2).sum(axis=0), gather.shape[1]), 2.0)
    width = round(2 * period)
    usual = uniform_filter1d(np.median((others - expected) ** 2, axis=0), width)
    for _ in range(ROUNDS):
        total, weights = np.zeros(gather.shape), np.zeros((count, 1))
        for centre in np.unique(np.r_[HALF : count - HALF : HALF, count - HALF - 1]):
            own = slice(max(centre - HALF, 0), centre + HALF + 1)
            wave, share = _straight_part(residual[own] - found[own], places[own], dt, period)
            level = uniform_filter1d(wave**2, width)
            plain = (share > COHERENT) & (level > LOUD * usual[own]) & (level > 1e-3 * (residual**2).max())
            weight = np.hanning(len(wave) + 2)[1:-1, None]
            total[own] += weight * wave * uniform_filter1d(maximum_filter1d(plain.astype(float), width), width // 2)
            weights[own] += weight
        found += _long_ones(total / weights)
    return found
