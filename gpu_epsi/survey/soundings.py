"""The sea floor around a sail line, from its reflection on the near traces of every gun and streamer."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from gpu_epsi.backends.interface import Array
from gpu_epsi.survey.gridding import grid_soundings
from gpu_epsi.wavefield.areal import Floor, Subline
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water

PICKED_CHANNELS, PICKED_SPAN = 6, 350.0  # and m of offsets beyond the nearest
BEFORE, AFTER, SEARCH = 0.8, 1.4, 0.42  # dominant periods
FINE = 24  # samples to a dominant period
CLEAR, STEEPEST = 2.5, 0.8  # dominant periods after the direct wave, and a sine: beyond either, no pick is made
ALIKE = 0.7  # a correlation with the mean reflection
ITERATIONS = 40
SMOOTHING, SLOPE_SMOOTHING = 0.8, 4.0  # dominant wavelengths
LEAST_WIDTH = 0.3  # of one: soundings that spread less across the line say little of the slope there
MARGIN = 1.5  # two-way paths through the water, by which the grid reaches past the soundings


class Soundings(NamedTuple):
    places: np.ndarray
    time: np.ndarray  # of the floor's reflection at zero offset, s


class _Reflections:
    """The floor's reflection on a few channels of one subline."""

    def __init__(self, gathers: Gathers, line: Subline, water: Water, band: Band) -> None:
        distance = np.abs(gathers.offsets)
        order = np.argsort(distance)
        order = order[gathers.live.sum(axis=0)[order] > 0]
        order = order[distance[order] <= distance[order[0]] + PICKED_SPAN]
        channels = order[np.unique(np.linspace(0, len(order) - 1, PICKED_CHANNELS).round().astype(int))]
        self._backend, self._dt, self._period = gathers.backend, gathers.dt, band.period
        self._traces = gathers.traces[:, gathers.backend.index(channels)]
        self.places, self._travel = line.midpoints[:, channels], distance[channels] / water.velocity
        self.by_multiples = water.under_midpoints(gathers)[:, channels]
        arrival = np.hypot(self.by_multiples, self._travel)
        clear = (arrival - self._travel > CLEAR * band.period) & (self._travel < STEEPEST * arrival)
        self.live, self.visible = gathers.live[:, channels], gathers.live[:, channels] & clear

    def windows(self, time: np.ndarray) -> Array:
        """`[shot, channel, lag]` around the arrivals that these floor times give, each of unit energy."""
        backend, lags = self._backend, np.arange(-round(FINE * (BEFORE + SEARCH)), round(FINE * (AFTER + SEARCH)) + 1)
        arrival = backend.upload(np.hypot(time, self._travel)[..., None] / self._dt)
        windows = backend.interpolate(self._traces, arrival + backend.constant(lags * self._period / FINE / self._dt))
        scale = backend.upload(self.visible) / (backend.xp.sqrt((windows * windows).sum(axis=2)) + 1e-30)
        return windows * scale[..., None]

    def picks(self, time: np.ndarray, pilot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The floor times at which `pilot` matches best, and whether it does match."""
        backend, reach = self._backend, round(FINE * SEARCH)
        shape = pilot[reach:-reach] * np.hanning(len(pilot) - 2 * reach + 2)[1:-1] ** 0.5
        shifted = np.stack([np.pad(shape, (lag, 2 * reach - lag)) for lag in range(2 * reach + 1)], axis=1)
        match = self.windows(time).reshape(-1, len(pilot)) @ backend.upload(shifted / (np.linalg.norm(shape) + 1e-30))
        match = backend.download(match).astype(float)
        best = match.argmax(axis=1).clip(1, 2 * reach - 1)
        below, peak, above = (match[np.arange(len(best)), best + side] for side in (-1, 0, 1))
        lag = best - reach + np.clip((above - below) / (2 * np.maximum(2 * peak - below - above, 1e-6)), -1, 1)
        arrival = np.hypot(time, self._travel) + lag.reshape(time.shape) * self._period / FINE
        return np.sqrt((arrival**2 - self._travel**2).clip(0)), self.visible & (peak > ALIKE).reshape(time.shape)


def gridded_floor(picks: Soundings, headers: Soundings, velocity: float, band: Band, reach: np.ndarray) -> Floor:
    """It covers the places `reach`. The headers' depths may drift, as an echo sounder's do against the picks."""
    wavelength, count = velocity * band.period, len(picks.time)
    places, depths = np.r_[picks.places, headers.places], np.r_[picks.time, headers.time] * velocity / 2
    surface = grid_soundings(places, depths, wavelength, 1.0 * (np.arange(len(places)) >= count), ITERATIONS).surface
    step, margin = wavelength / 2, MARGIN * 2 * float(depths.max())
    along, across = (np.arange(v.min() - margin, v.max() + margin, step) for v in (reach.real, reach.imag))
    # Soundings cover a narrow strip. Beside it, the floor goes on with the slope that it has there.
    row = np.round((places.real - along[0]) / step).astype(int).clip(0, len(along) - 1)

    def local(values: np.ndarray, wavelengths: float) -> np.ndarray:
        sums = (gaussian_filter1d(np.bincount(row, v, len(along)), 2 * wavelengths) for v in (values, 0 * values + 1))
        total, weight = sums
        seen = weight > 0.05 * weight.max()
        return np.asarray(np.interp(along, along[seen], total[seen] / weight[seen]))

    centre = local(places.imag, SMOOTHING)
    aside = places.imag - centre[row]
    variance = local(aside**2, SLOPE_SMOOTHING)
    rise = surface.at(places) - surface.at(places.real + 1j * centre[row])
    slope = local(rise * aside, SLOPE_SMOOTHING) / np.hypot(variance, (LEAST_WIDTH * wavelength) ** 2)
    first, last = np.quantile(places.real, [0.002, 0.998])
    beside = across - centre[:, None]
    inside = beside.clip(*(side * np.sqrt(2 * variance)[:, None] for side in (-1, 1)))
    depth = surface.at(along.clip(first, last)[:, None] + 1j * (centre[:, None] + inside))
    depth += slope[:, None] * (beside - inside)
    for end, inward in ((first, 1), (last, -1)):  # and so it does for a while past the ends
        span = min(2 * SLOPE_SMOOTHING * wavelength, (last - first) / 2) + 1e-6
        ends = surface.at(end + np.array([0, inward * span]) + 1j * np.interp(end, along, centre))
        beyond = (inward * (end - along)).clip(0)
        depth += ((ends[0] - ends[1]) / span * margin * np.tanh(beyond / margin))[:, None]
    depth = np.maximum(depth, 0.3 * np.median(depths))
    time = gaussian_filter(np.pad(depth, 8, "reflect", reflect_type="odd"), 2 * SMOOTHING)[8:-8, 8:-8] * 2 / velocity
    return Floor(complex(along[0], across[0]), step, time, velocity)


def sound(
    lines: list[tuple[Gathers, Subline, Water]], band: Band, depths: list[np.ndarray]
) -> tuple[Floor, Soundings, Soundings]:
    """The floor, the picks and the headers' soundings. `depths` are the headers', for each shot of each subline.

    The multiples give each subline's floor to a fraction of a period. Where its reflection shows, that refines it.
    """
    velocity = lines[0][2].velocity
    found = [_Reflections(gathers, line, water, band) for gathers, line, water in lines]
    reach = np.concatenate([np.r_[line.sources.places, line.receivers.places.ravel()] for _, line, _ in lines])
    none, times = Soundings(np.zeros(0, complex), np.zeros(0)), [own.by_multiples for own in found]

    def gathered(times: list[np.ndarray], used: list[np.ndarray]) -> Soundings:
        places, time = (
            np.concatenate([v[u] for v, u in zip(part, used)]) for part in ([f.places for f in found], times)
        )
        return Soundings(places, time)

    picks = rough = gathered(times, [own.live for own in found])
    floor = gridded_floor(picks, none, velocity, band, reach)
    for _ in range(2 * any(own.visible.any() for own in found)):
        windows = (own.windows(floor.at(own.places)).sum(axis=(0, 1)) for own in found)
        pilot = lines[0][0].backend.download(sum(windows)).astype(float)
        times, matched = zip(*(own.picks(floor.at(own.places), pilot) for own in found))
        if sum(map(np.sum, matched)) < 0.5 * sum(own.visible.sum() for own in found):
            break
        # Picks have no time zero of their own. A 2D multiple misses a dip across the line, and finds the floor early.
        sine = np.abs(floor.slopes[floor.cells(rough.places)].imag).clip(0, 0.6 / velocity) * velocity / 2
        expected = gathered([own.by_multiples for own in found], list(matched)).time / (1 - np.median(sine) ** 2)
        shift = float(np.median(expected - gathered(list(times), list(matched)).time))
        # Where the water is too shallow for picks, the multiples' times stand.
        hidden = [own.live & ~own.visible.any(axis=1, keepdims=True) for own in found]
        times = [np.where(h, own.by_multiples, time + shift) for own, time, h in zip(found, times, hidden)]
        picks = gathered(times, [m | h for m, h in zip(matched, hidden)])
        floor = gridded_floor(picks, none, velocity, band, reach)
    stated = np.concatenate(depths) * 2 / velocity
    sources, first = np.unique(
        np.concatenate([line.sources.places for _, line, _ in lines])[stated > 0], return_index=True
    )
    if len(sources) < 4:
        return floor, picks, none
    misfit = floor.at(sources) - stated[stated > 0][first]
    if np.quantile(np.abs(misfit - np.median(misfit)), 0.8) > band.period / 8:
        return floor, picks, none
    headers = Soundings(sources, stated[stated > 0][first] + np.median(misfit))
    return gridded_floor(picks, headers, velocity, band, reach), picks, headers
