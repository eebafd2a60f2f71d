"""Guns and channels that differ in strength, and shots that differ in timing.

A prediction mixes many shots and channels, so their differences are taken out first and put back on the multiples.
Only what changes from one to the next is found: slower changes may be the earth's, and do no harm.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import ramp, smooth
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.measures import evenly
from gpu_epsi.wavefield.scene import Scene

FEWEST = 9  # shots or channels
TREND = 17  # of them, over which the earth changes as a parabola
SMOOTH, TIGHT_TREND = 0.4, 5  # a correlation of neighbours that chance seldom gives; and the trend's width beyond it
SECOND_DIFFERENCE_DAMPING = 0.01
LARGEST_GAIN, LARGEST_DELAY = 3.0, 0.25  # a factor, and dominant periods
LEVEL_WINDOW = (9.0, 4.0)  # traces and dominant periods
SETTLING = 15.0  # dominant periods after the guided waves, over which samples come to count in full
COMPARED_CHANNELS, COMPARED_SHOTS = 24, 24
FAINTEST = 1e-5  # of the energy: a direct wave with less is what modelling left of one
TIMED_CHANNELS = 4  # the nearest of those; farther, refractions cross the direct wave
ALIKE, ERRATIC = 0.7, -0.45  # correlations from one shot to the next: of the direct wave, and of the delays' bends


class Differences(NamedTuple):
    guns: np.ndarray  # [gather]: a factor
    channels: np.ndarray  # [gather, channel]: a factor, which is the same along a subline
    delay: np.ndarray  # [gather], in samples

    def remove_from(self, gathers: Gathers) -> None:
        """In the gathers' own array."""
        backend = gathers.backend

        def remove(batch: slice) -> None:
            if self.delay[batch].any():
                gathers.traces[batch] = backend.warp(gathers.traces[batch], shift=self.delay[batch, None])
            gathers.traces[batch] *= backend.upload(1 / (self.guns[batch, None] * self.channels[batch])[..., None])

        backend.for_each(gathers.batches(), remove)


@cache
def _parabolas(width: int) -> np.ndarray:
    powers = np.vander(np.arange(width), 3)
    return np.asarray(powers @ np.linalg.pinv(powers))


def _trend(values: np.ndarray, width: int = TREND) -> np.ndarray:
    """Savitzky and Golay's parabolas, down each column. Importing SciPy's would cost every run 0.3 s."""
    count, width = len(values), min(width, len(values) - 1 + len(values) % 2)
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
    result[seen] = found = np.nanmedian(rough[seen], axis=1)
    if found[1:] @ found[:-1] > SMOOTH * (found @ found):  # tight folds focus the waves
        result[seen] -= _trend(found[:, None], TIGHT_TREND)[:, 0]
    return result


def _delays(gathers: Gathers, weight: Array, period: float) -> tuple[np.ndarray, bool]:
    """Each shot against the mean of its two neighbours, in which any dip cancels; and whether they are erratic.

    The second differences of firing errors have a correlation of -2/3 from shot to shot. The earth's curve is smoother.
    """
    backend, count = gathers.backend, len(gathers)
    traces = gathers.traces
    before, after = np.diff(gathers.positions)[:-1], np.diff(gathers.positions)[1:]
    share = after / (before + after)
    mean = backend.upload(share[:, None, None]) * traces[:-2] + backend.upload(1 - share[:, None, None]) * traces[2:]
    live = gathers.live
    usable = backend.upload((live[:-2] & live[1:-1] & live[2:])[..., None]) * weight[1:-1]
    left = traces[1:-1] - mean
    level = smooth(backend, left * left + 0.01 * mean * mean, 0, 3 * period / gathers.dt)
    slope = backend.warp(mean, shift=0.25) - backend.warp(mean, shift=-0.25)
    weighted = usable * slope / (level + 1e-9 * level.max() + backend.tiny)
    cross, power = (backend.download((weighted * part).sum(axis=(1, 2))).astype(float) for part in (left, slope))
    rows = np.arange(count - 2)
    system = np.zeros((count - 2, count))
    system[rows, rows], system[rows, rows + 1], system[rows, rows + 2] = -share, 1, share - 1
    system *= (power > 0)[:, None]
    normal = system.T @ system + SECOND_DIFFERENCE_DAMPING * np.eye(count)
    bends, limit = -0.5 * cross / (power + 1e-300), LARGEST_DELAY * period / gathers.dt
    erratic = bool(bends[1:] @ bends[:-1] < ERRATIC * (bends @ bends))
    return np.linalg.solve(normal, system.T @ bends).clip(-limit, limit), erratic


def _direct_wave(gathers: Gathers, scene: Scene) -> Array | None:
    """Its samples, if it is alike from shot to shot and arrives clear of the floor's reflection."""
    backend, period, arrival = gathers.backend, scene.period, gathers.distances / scene.velocity
    end = np.minimum(arrival + 2 * period, scene.arrival(gathers) - period)
    clear = gathers.live & (end > arrival + period)
    clear &= arrival <= np.sort(np.where(clear.any(axis=0), arrival[0], np.inf))[:TIMED_CHANNELS][-1]
    window = ramp(backend, gathers.time, np.where(clear, arrival - period, gathers.time[-1]), period / 2)
    window *= ramp(backend, -gathers.time, -end, period / 2)
    both = window[1:] * window[:-1]
    earlier, later = both * gathers.traces[:-1], both * gathers.traces[1:]
    energies = backend.dot(earlier, earlier), backend.dot(later, later)
    alike = backend.dot(earlier, later) > ALIKE * np.sqrt(energies[0] * energies[1])
    matters = energies[0] > FAINTEST * backend.dot(gathers.traces, gathers.traces)
    return window if alike and matters and clear.any(axis=1).mean() > 0.9 else None


def _sizes(gathers: Gathers, weight: Array, scene: Scene) -> np.ndarray:
    """`[gather, channel]`: the logarithm of each trace's strength, to which early and late events add alike.

    The first events are the strongest, and their interference changes from channel to channel more than the gain does.
    """
    backend, power, period = gathers.backend, gathers.traces * gathers.traces, scene.period
    level = abs(smooth(backend, power.sum(axis=0)[None], LEVEL_WINDOW[0], LEVEL_WINDOW[1] * period / gathers.dt))
    weight = weight * ramp(backend, gathers.time, scene.guided_end(gathers), SETTLING * period)
    power *= weight
    power /= level + (1e-12 * level.max() + backend.tiny)
    energy, count = (backend.download(part.sum(axis=2)).astype(float) for part in (power, weight))
    return np.where(gathers.live & (energy > 0), 0.5 * np.log(energy / (count + 1e-300) + 1e-300), np.nan)


def _at_common_offsets(gathers: Gathers, scene: Scene) -> Gathers:
    """A few offsets of every shot, moved to where one shot has them. The nearest are all there, for the direct wave."""
    middle = gathers.fullest(1)[0]
    offsets = gathers.offsets[middle, gathers.live[middle]]
    offsets = offsets[np.argsort(np.abs(offsets))]
    offsets = np.union1d(offsets[:TIMED_CHANNELS], offsets[evenly(len(offsets), COMPARED_CHANNELS)])
    some = gathers.at_offsets(offsets).near(end=scene.fit_end(gathers))
    squares = (some.offsets**2 - offsets**2) / (scene.velocity * some.dt) ** 2
    traces = some.backend.warp(some.traces, squares) if squares[some.live].any() else some.traces
    return replace(some, traces=traces, offsets=np.broadcast_to(offsets, some.offsets.shape))


def _of_subline(gathers: Gathers, scene: Scene) -> Differences:
    """Strengths come from the reflections. Times come from the direct wave if they can, since no relief delays it."""
    if len(gathers) < FEWEST:
        return Differences(np.ones(len(gathers)), np.ones(gathers.live.shape), np.zeros(len(gathers)))
    some, few = _at_common_offsets(gathers, scene), gathers.select(evenly(len(gathers), COMPARED_SHOTS))
    weight, direct_wave = scene.fit_weight(some), _direct_wave(some, scene) if scene.direct_wave else None
    sizes = _sizes(some, weight, scene), _sizes(few, scene.fit_weight(few), scene).T
    guns, channels = (np.exp(_rough_part(size)).clip(1 / LARGEST_GAIN, LARGEST_GAIN) for size in sizes)
    found = Differences(guns, np.broadcast_to(channels, gathers.live.shape), np.zeros(len(gathers)))
    for _ in range(2):
        equalised = some.holding(some.traces.copy())
        found._replace(channels=np.ones(some.live.shape)).remove_from(equalised)
        delays, erratic = _delays(equalised, weight if direct_wave is None else direct_wave, scene.period)
        if direct_wave is None and not erratic and not found.delay.any():
            break
        found = found._replace(delay=found.delay + delays)
    return found


def _levels(line: Gathers, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Its distances, increasing; and the logarithm of the multiples' strength at each."""
    some = line.select(line.fullest(COMPARED_SHOTS // 2))
    backend, weight = some.backend, scene.fit_weight(some)
    power = (some.traces * backend.constant(some.time / scene.period)) ** 2
    energy, count = (backend.download((part * weight).sum(axis=(0, 2))).astype(float) for part in (power, 1))
    distance, order = np.median(some.distances, axis=0), np.argsort(np.median(some.distances, axis=0))
    order = order[energy[order] > 0]
    return distance[order], 0.5 * np.log(energy[order] / count[order])


def differences(gathers: Gathers, scene: Scene) -> Differences:
    """Each subline is also made as strong as the first, at the offsets that both have: guns differ, as streamers do."""
    lines = gathers.by_subline()
    found = [_of_subline(line, scene) for line in lines]
    levels = [_levels(line, scene) for line in lines] if len(lines) > 1 else []
    for own, (distance, level) in zip(found[1:], levels[1:]):
        if len(distance) and len(levels[0][0]):
            own.guns[...] *= np.exp(np.median(level - np.interp(distance, *levels[0])))
    return Differences(*map(np.concatenate, zip(*found)))
