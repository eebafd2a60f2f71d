"""The sea floor around a sail line, from its reflection on the near traces of every gun and streamer."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from gpu_epsi.backends.interface import Array
from gpu_epsi.seafloor.gridding import grid_soundings
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene, SeaFloor

PICKED_CHANNELS, PICKED_SPAN = 6, 9.0  # and dominant wavelengths of offset beyond the nearest
BEFORE, AFTER, SEARCH = 0.8, 1.4, 0.42  # dominant periods
FINE = 24  # samples to a dominant period
CLEAR, MAX_SINE = 2.5, 0.8  # dominant periods after the direct wave, and a sine: beyond either, no pick is made
ALIKE = 0.7  # a correlation with the mean reflection
ITERATIONS = 40
PRECISION = 0.003  # dominant wavelengths, of a picked depth
SMOOTHING, SLOPE_SMOOTHING = 0.8, 4.0  # dominant wavelengths
LEAST_WIDTH = 0.3  # of one: soundings that spread less across the line say little of the slope there
MARGIN = 1.5  # two-way paths through the water, by which the grid reaches past the soundings


class Soundings(NamedTuple):
    places: np.ndarray
    time: np.ndarray  # of the floor's reflection at zero offset, s


class _Reflections:
    """The floor's reflection on a few channels of one subline."""

    def __init__(self, gathers: Gathers, floor: SeaFloor, scene: Scene) -> None:
        distance = np.median(gathers.distances, axis=0)
        order = np.argsort(distance)
        order = order[gathers.live[:, order].any(axis=0)]
        order = order[distance[order] <= distance[order[0]] + PICKED_SPAN * scene.wavelength]
        channels = order[np.unique(np.linspace(0, len(order) - 1, PICKED_CHANNELS).round().astype(int))]
        near = gathers.channels(np.broadcast_to(channels, (len(gathers), len(channels))))
        self._backend, self._dt, self._period, self._traces = near.backend, near.dt, scene.period, near.traces
        self.places, self._travel = near.midpoints, near.distances / scene.velocity
        self.by_multiples = floor.at(near.positions[:, None] - near.offsets / 2)
        arrival = np.hypot(self.by_multiples, self._travel)
        clear = (arrival - self._travel > CLEAR * scene.period) & (self._travel < MAX_SINE * arrival)
        self.live, self.visible = near.live, near.live & clear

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


def gridded_floor(picks: Soundings, headers: Soundings, velocity: float, period: float, reach: np.ndarray) -> SeaFloor:
    """It covers the places `reach`. The headers' depths may drift, as an echo sounder's do against the picks."""
    wavelength, count = velocity * period, len(picks.time)
    places, depths = np.r_[picks.places, headers.places], np.r_[picks.time, headers.time] * velocity / 2
    stated = 1.0 * (np.arange(len(places)) >= count)
    surface = grid_soundings(places, depths, wavelength, stated, ITERATIONS, PRECISION * wavelength).surface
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
        span = min(2 * SLOPE_SMOOTHING * wavelength, (last - first) / 2) + 1e-6 * wavelength
        ends = surface.at(end + np.array([0, inward * span]) + 1j * np.interp(end, along, centre))
        beyond = (inward * (end - along)).clip(0)
        depth += ((ends[0] - ends[1]) / span * margin * np.tanh(beyond / margin))[:, None]
    depth = np.maximum(depth, 0.3 * np.median(depths))
    time = gaussian_filter(np.pad(depth, 8, "reflect", reflect_type="odd"), 2 * SMOOTHING)[8:-8, 8:-8] * 2 / velocity
    return SeaFloor(complex(along[0], across[0]), step, time)


def over_area(lines: list[Gathers], floors: list[SeaFloor], scene: Scene, depths: list[np.ndarray]) -> SeaFloor:
    """From each subline's own 2D floor, and the times that its headers give under each shot.

    The multiples give those floors to a fraction of a period. Where the reflection shows, that refines them.
    """
    velocity, period = scene.velocity, scene.period
    found = [_Reflections(line, floor, scene) for line, floor in zip(lines, floors)]
    reach = np.concatenate([np.r_[line.sources, line.receivers.ravel()] for line in lines])
    none, times = Soundings(np.zeros(0, complex), np.zeros(0)), [own.by_multiples for own in found]

    def gathered(times: list[np.ndarray], used: list[np.ndarray]) -> Soundings:
        places, time = (
            np.concatenate([v[u] for v, u in zip(part, used)]) for part in ([f.places for f in found], times)
        )
        return Soundings(places, time)

    picks = rough = gathered(times, [own.live for own in found])
    floor = gridded_floor(picks, none, velocity, period, reach)
    for _ in range(2 * any(own.visible.any() for own in found)):
        first, *others = (own.windows(floor.at(own.places)).sum(axis=(0, 1)) for own in found)
        pilot = lines[0].backend.download(sum(others, first)).astype(float)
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
        floor = gridded_floor(picks, none, velocity, period, reach)
    stated = np.concatenate(depths)
    sources, first = np.unique(np.concatenate([line.sources for line in lines])[stated > 0], return_index=True)
    if len(sources) < 4:
        return floor
    misfit = floor.at(sources) - stated[stated > 0][first]
    if np.quantile(np.abs(misfit - np.median(misfit)), 0.8) > period / 8:
        return floor
    headers = Soundings(sources, stated[stated > 0][first] + np.median(misfit))
    return gridded_floor(picks, headers, velocity, period, reach)
