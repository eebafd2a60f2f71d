"""The sea floor along a line, from the multiples that bounce on it near each receiver.

That also finds it behind the first shot, where no near trace sounds it.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.banded import BandedLayout, SeaFloorResponse, band_cells, widest_bounce
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.operators.volumes import add_at, time_first, time_last
from gpu_epsi.subtraction.matching import local_power
from gpu_epsi.surfaces.stations import stations_under
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene, SeaFloor

FINE = 16  # steps of lag to a dominant period
SMOOTHING = 0.8  # dominant wavelengths
SHOT_STEP, FOLD = 1.3, 16  # shots are thinned to so many wavelengths apart, or to so many for each station
TRACKED_PERIODS = 40  # after the first multiple
TRACKED_SHARE, FARTHEST = 0.45, 6.0  # of the floor's time, and dominant periods, by which it may move
BRIEF = 12  # dominant periods after the first multiple; in fewer, a wide search would lock on to a primary
TOP = 2.0  # times the dominant frequency
BENDING = 0.04  # of the typical correlation, for a change of one such step between stations
STRAYING = 0.1  # and for straying by a dominant period from the floor that the first arrivals gave
LEAST_SUPPORT = 0.1  # of the best station's samples
SHALLOWEST = 0.7  # dominant periods of floor time; below it, the filters would match each trace with itself


def _best_path(match: np.ndarray, bending: float) -> np.ndarray:
    """The columns, row by row, that gather the most of `match`, by dynamic programming."""
    moves = np.arange(-4, 5)
    total, came_from = match[0], np.zeros(match.shape, int)
    columns = np.arange(match.shape[1])
    sources = np.clip(columns[:, None] + moves, 0, len(columns) - 1)
    penalty, places = bending * np.abs(moves) ** 1.5, len(moves) * columns
    for row in range(1, len(match)):
        options = total.take(sources) - penalty
        best = options.argmax(axis=1) + places
        came_from[row], total = sources.take(best), options.take(best) + match[row]
    path = np.full(len(match), total.argmax())
    for row in range(len(match) - 1, 0, -1):
        path[row - 1] = came_from[row, path[row]]
    return path


class _ReceiverBounces:
    """Each trace is taken at its nearest stations, whose errors average out."""

    def __init__(self, gathers: Gathers, scene: Scene) -> None:
        self._gathers, self._step = gathers, gathers.spacing
        backend, weight, step = gathers.backend, scene.fit_weight(gathers), gathers.spacing
        self._stations = stations = stations_under(gathers, step, step)
        self._period = scene.period / gathers.dt
        self._fourier = DampedFourier(backend, gathers.samples, gathers.dt, min(scene.passband.top, TOP / scene.period))
        self._gain = backend.constant(scene.line_source_gain(gathers.samples))
        shots = np.round((gathers.positions - stations[0]) / step).astype(int)
        self._receivers = np.clip(shots[:, None] - np.round(gathers.offsets / step).astype(int), 0, len(stations) - 1)
        self._layout = BandedLayout(backend, len(stations), shots, self._receivers, 0)
        self._cells = (len(stations) * np.arange(len(shots))[:, None] + self._receivers).ravel()
        # Channels that lie closer than the stations share one, and it gets their mean.
        shares = backend.upload(1 / np.bincount(self._cells)[self._cells].reshape(self._receivers.shape))
        self._rows = time_first(
            backend, self._on_stations(self._fourier.forward(gathers.traces, self._gain) * shares[..., None])
        )
        self._target = self._levelled(weight * gathers.traces, gathers.traces)
        self._support = np.bincount(
            self._receivers.ravel(), backend.download(weight.sum(axis=2)).ravel(), len(stations)
        )

    def _on_stations(self, spectra: Array) -> Array:
        """From `[shot, channel, frequency]` to sums `[shot, station, frequency]`."""
        backend, count = self._gathers.backend, spectra.shape[2]
        sums = backend.zeros((len(spectra), len(self._stations), count), backend.complex)
        add_at(backend, sums.reshape(-1, count), self._cells, spectra.reshape(-1, count))
        return sums

    def _levelled(self, traces: Array, like: Array) -> Array:
        backend = self._gathers.backend
        level = local_power(backend, like, (2, 2), self._period)
        spectra = backend.rfft(
            traces / backend.xp.sqrt(level + 1e-9 * level.max() + backend.tiny), self._fourier.padded
        )
        return spectra[..., : len(self._fourier.laplace)]

    def _bounce(self, scene: Scene) -> Array:
        backend, layout, laplace, stations = self._gathers.backend, self._layout, self._fourier.laplace, self._stations
        widest = min(widest_bounce(scene.floor.time.max(), scene.velocity), self._gathers.distances.max())
        reach = int(widest / self._step) + 1
        floor = SeaFloorResponse(backend, stations, scene.floor.at, scene.velocity, reach)
        near, out = band_cells(len(stations), reach, backend.xp), layout.new_spectra(len(laplace))

        def work(chunk: slice) -> None:
            response = floor.band(laplace[chunk]).take(near, axis=1)
            for block in layout.blocks:
                rows = self._rows[chunk, block.shots, block.wanted]
                out[chunk, block.shots] = block.traces(layout.product(rows, response[:, block.wanted, block.wanted]))

        layout.by_frequency(len(laplace), work)
        return self._fourier.inverse(time_last(backend, out), self._gain)

    def moved(self, scene: Scene, reach: float) -> SeaFloor:
        """The floor, moved by up to `reach` seconds to where the bounces match the data best."""
        if not self._support.any():  # the records end before any multiple
            return scene.floor
        backend, stations, period, bounce = self._gathers.backend, self._stations, scene.period, self._bounce(scene)
        summed = self._on_stations(self._target * self._levelled(bounce, bounce).conj()).sum(axis=0)
        lags = period / FINE * np.arange(-round(FINE * reach / period), round(FINE * reach / period) + 1)
        turns = elementary.exp(
            backend.xp, backend.constant(1j * self._fourier.laplace.imag[:, None]) * backend.constant(lags)
        )
        match = -backend.download((summed @ turns).real.copy()).astype(float)
        width = SMOOTHING * scene.wavelength / self._step
        support = gaussian_filter1d(self._support, width)
        match = gaussian_filter1d(match, width, axis=0) / (support + LEAST_SUPPORT * support.max())[:, None]
        match /= np.median(match.max(axis=1)[support > 0]) + 1e-300
        floor, positions = scene.floor.at(stations), self._gathers.positions
        sounded = (stations >= positions[0]) & (stations <= positions[-1])
        match -= STRAYING * sounded[:, None] * np.abs(lags) / period + 9 * (lags < -floor[:, None] / 2)
        path = np.clip(_best_path(match, BENDING), 1, len(lags) - 2)
        below, peak, above = (match[np.arange(len(path)), path + side] for side in (-1, 0, 1))
        between = np.clip((above - below) / (2 * np.maximum(2 * peak - below - above, 1e-3)), -1, 1)
        floor = floor + gaussian_filter1d(lags[path] + between * period / FINE, width, mode="nearest")
        return SeaFloor.along(stations, np.maximum(floor, SHALLOWEST * period), self._step)


def tracked(gathers: Gathers, scene: Scene) -> SeaFloor:
    """The scene's floor under one subline, refined on a thinned line of its earlier samples."""
    times, period = scene.under_shots(gathers), scene.period
    apart = max(SHOT_STEP * scene.wavelength, np.ptp(gathers.offsets, axis=1).max() / FOLD)
    shots = np.arange(
        0, len(gathers), max(1, round(min(apart / np.median(np.diff(gathers.positions)), len(gathers) / FOLD)))
    )
    bounces = _ReceiverBounces(gathers.select(shots).near(end=2 * times.max() + TRACKED_PERIODS * period), scene)
    if gathers.time[-1] >= 2 * times.min() + BRIEF * period:
        scene = scene.over(bounces.moved(scene, float(np.clip(TRACKED_SHARE * times[0], period, FARTHEST * period))))
    return bounces.moved(scene, period / 2)
