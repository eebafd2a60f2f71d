"""Guns and channels that differ in strength, and shots that differ in timing.

A prediction mixes many shots and channels, so their differences are taken out first and put back on the multiples.
Only what changes from one to the next is found: slower changes may be the earth's, and do no harm.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.conditioning.mutes import fit_weight, guided_end
from gpu_epsi.operators.volumes import ramp, smooth
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water

FEWEST = 9  # shots or channels
TREND = 17  # of them, over which the earth changes as a parabola
SECOND_DIFFERENCE_DAMPING = 0.01
LARGEST_GAIN, LARGEST_DELAY = 3.0, 0.25  # a factor, and dominant periods
LEVEL_WINDOW = (9.0, 4.0)  # traces and dominant periods
SETTLING = 15.0  # dominant periods after the guided waves, over which samples come to count in full
COMPARED_CHANNELS = 32
TIMED_CHANNELS = 4  # the nearest of those; farther, refractions cross the direct wave
ALIKE, ERRATIC = 0.7, -0.45  # correlations from one shot to the next: of the direct wave, and of the delays' bends


class Differences(NamedTuple):
    guns: np.ndarray  # [shot]: a factor
    channels: np.ndarray
    delay: np.ndarray  # [shot], in samples

    def shots(self, chosen: np.ndarray) -> "Differences":
        return Differences(self.guns[chosen], self.channels, self.delay[chosen])

    def _applied(self, gathers: Gathers, volume: Array, sign: int) -> Array:
        backend = gathers.backend
        if not self.delay.any() and (self.guns == 1).all() and (self.channels == 1).all():
            return volume
        out = backend.warp(volume, shift=-sign * self.delay[:, None])
        out *= backend.upload(self.guns[:, None, None] ** sign) * backend.upload(self.channels[:, None] ** sign)
        return out

    def removed(self, gathers: Gathers) -> Gathers:
        return gathers.holding(self._applied(gathers, gathers.traces, -1))

    def restored(self, gathers: Gathers, volume: Array) -> Array:
        return self._applied(gathers, volume, 1)

    def as_fired(self, backend: Backend, traces: Array, shots: np.ndarray) -> Array:
        """New `traces[trace, time]` of these shots, which no channel recorded, with their guns' strength and timing."""
        return backend.warp(traces, shift=-self.delay[shots]) * backend.upload(self.guns[shots, None])


@cache
def _parabolas(width: int) -> np.ndarray:
    powers = np.vander(np.arange(width), 3)
    return np.asarray(powers @ np.linalg.pinv(powers))


def _trend(values: np.ndarray) -> np.ndarray:
    """Savitzky and Golay's parabolas, down each column. Importing SciPy's would cost every run 0.3 s."""
    count, width = len(values), min(TREND, len(values) - 1 + len(values) % 2)
    start = np.clip(np.arange(count) - width // 2, 0, count - width)
    fitted = _parabolas(width)[np.arange(count) - start]
    return np.asarray((fitted[..., None] * values[start[:, None] + np.arange(width)]).sum(axis=1))


def _rough_part(logarithms: np.ndarray) -> np.ndarray:
    """Of `logarithms[n, m]`, with NaN for what is missing: the median over m of what changes quickly with n."""
    count = len(logarithms)
    rough = np.full(logarithms.shape, np.nan)
    alike: dict[bytes, list[int]] = {}
    for column, values in enumerate(logarithms.T):
        alike.setdefault((~np.isnan(values)).tobytes(), []).append(column)
    for key, columns in alike.items():
        if len(present := np.flatnonzero(np.frombuffer(key, bool))) >= FEWEST:
            own = logarithms[cells := np.ix_(present, np.array(columns))]
            plain = median_filter(own, (5, 1), mode="mirror")
            tame = np.where(np.abs(own - plain) > 0.3, plain, own)  # a misfire must not bend the trend
            rough[cells] = own - _trend(tame)
    seen = ~np.isnan(rough).all(axis=1)
    result = np.zeros(count)
    result[seen] = np.nanmedian(rough[seen], axis=1)
    return result


def _delays(gathers: Gathers, weight: Array, band: Band) -> tuple[np.ndarray, bool]:
    """Each shot against the mean of its two neighbours, in which any dip cancels; and whether they are erratic.

    The second differences of firing errors have a correlation of -2/3 from shot to shot. The earth's curve is smoother.
    """
    backend, count = gathers.backend, len(gathers.live)
    traces = gathers.traces
    before, after = np.diff(gathers.positions)[:-1], np.diff(gathers.positions)[1:]
    share = after / (before + after)
    mean = backend.upload(share[:, None, None]) * traces[:-2] + backend.upload(1 - share[:, None, None]) * traces[2:]
    live = gathers.live
    usable = backend.upload((live[:-2] & live[1:-1] & live[2:])[..., None]) * weight[1:-1]
    left = traces[1:-1] - mean
    level = smooth(backend, left * left + 0.01 * mean * mean, 0, 3 * band.period / gathers.dt)
    slope = backend.warp(mean, shift=0.25) - backend.warp(mean, shift=-0.25)
    weighted = usable * slope / (level + 1e-9 * level.max() + 1e-30)
    cross, power = (backend.download((weighted * part).sum(axis=(1, 2))).astype(float) for part in (left, slope))
    rows = np.arange(count - 2)
    system = np.zeros((count - 2, count))
    system[rows, rows], system[rows, rows + 1], system[rows, rows + 2] = -share, 1, share - 1
    system *= (power > 0)[:, None]
    normal = system.T @ system + SECOND_DIFFERENCE_DAMPING * np.eye(count)
    bends, limit = -0.5 * cross / (power + 1e-300), LARGEST_DELAY * band.period / gathers.dt
    erratic = bool(bends[1:] @ bends[:-1] < ERRATIC * (bends @ bends))
    return np.linalg.solve(normal, system.T @ bends).clip(-limit, limit), erratic


def _direct_wave(gathers: Gathers, water: Water, band: Band) -> Array | None:
    """Its samples, if it is alike from shot to shot and arrives clear of the floor's reflection."""
    backend, arrival = gathers.backend, np.abs(gathers.offsets) / water.velocity
    end = np.minimum(arrival + 2 * band.period, water.arrival(gathers) - band.period)
    clear = gathers.live & (end > arrival + band.period)
    clear &= arrival <= np.sort(np.where(clear.any(axis=0), arrival, np.inf))[:TIMED_CHANNELS][-1]
    window = ramp(backend, gathers.time, np.where(clear, arrival - band.period, 1e6), band.period / 2)
    window *= ramp(backend, -gathers.time, -end, band.period / 2)
    both = window[1:] * window[:-1]
    earlier, later = both * gathers.traces[:-1], both * gathers.traces[1:]
    alike = backend.dot(earlier, later) > ALIKE * np.sqrt(backend.dot(earlier, earlier) * backend.dot(later, later))
    return window if alike and clear.any(axis=1).mean() > 0.9 else None


def _sizes(gathers: Gathers, weight: Array, water: Water, band: Band) -> np.ndarray:
    """`[shot, channel]`: the logarithm of each trace's strength, to which early and late events add alike.

    The first events are the strongest, and their interference changes from channel to channel more than the gain does.
    """
    backend, power = gathers.backend, gathers.traces * gathers.traces
    level = abs(smooth(backend, power.sum(axis=0)[None], LEVEL_WINDOW[0], LEVEL_WINDOW[1] * band.period / gathers.dt))
    weight = weight * ramp(backend, gathers.time, guided_end(gathers, water, band), SETTLING * band.period)
    power *= weight
    power /= level + (1e-12 * level.max() + 1e-30)
    energy, count = (backend.download(part.sum(axis=2)).astype(float) for part in (power, weight))
    return np.where(gathers.live & (energy > 0), 0.5 * np.log(energy / (count + 1e-300) + 1e-300), np.nan)


def differences(gathers: Gathers, water: Water, band: Band) -> Differences:
    """Strengths come from the reflections. Times come from the direct wave if they can, since no relief delays it."""
    shots = len(gathers.live)
    if shots < FEWEST:
        return Differences(np.ones(shots), np.ones(len(gathers.offsets)), np.zeros(shots))
    weight = fit_weight(gathers, water, band)
    size = _sizes(gathers, weight, water, band)
    guns = _rough_part(size)
    gains = (
        np.exp(part).clip(1 / LARGEST_GAIN, LARGEST_GAIN) for part in (guns, _rough_part((size - guns[:, None]).T))
    )
    found = Differences(next(gains), next(gains), np.zeros(shots))
    every = slice(None, None, max(1, len(gathers.offsets) // COMPARED_CHANNELS))
    some = replace(
        gathers, traces=gathers.traces[:, every], live=gathers.live[:, every], offsets=gathers.offsets[every]
    )
    direct_wave = _direct_wave(some, water, band)
    for _ in range(2):
        equalised = found._replace(channels=found.channels[every]).removed(some)
        delays, erratic = _delays(equalised, weight[:, every] if direct_wave is None else direct_wave, band)
        if direct_wave is None and not erratic and not found.delay.any():
            break
        found = found._replace(delay=found.delay + delays)
    return found
