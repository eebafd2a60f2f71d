"""The sea floor along a line, from the multiples that bounce on it near each receiver.

That also finds it behind the first shot, where no near trace sounds it.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.banded import BandedLayout, SeaFloorResponse, widest_bounce
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.operators.volumes import add_at, smooth, time_first
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water

FINE = 16  # steps of lag to a dominant period
SMOOTHING = 30.0  # m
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


class ReceiverBounces:
    """`gathers` are at offsets of whole stations, and `weight` says which of their samples count."""

    def __init__(self, gathers: Gathers, stations: np.ndarray, water: Water, band: Band, weight: Array) -> None:
        self._gathers, self._stations, self._band, self._weight = gathers, stations, band, weight
        backend, step = gathers.backend, stations[1] - stations[0]
        self._fourier = DampedFourier(backend, len(gathers.time), gathers.dt, band.top)
        self._gain = backend.upload(water.line_source_gain(len(gathers.time)))
        self._steps = np.round(gathers.offsets / step).astype(int)
        self._shots = np.round((gathers.positions - stations[0]) / step).astype(int)
        self._layout = BandedLayout(backend, len(stations), self._shots, self._steps, 0)
        self._receivers = np.clip(self._shots[:, None] - self._steps, 0, len(stations) - 1)
        spectra = self._fourier.forward(gathers.traces * self._gain)
        self._cells = (len(stations) * np.arange(len(self._shots))[:, None] + self._receivers).ravel()
        # Channels that lie closer than the stations share one, and it gets their mean.
        shares = backend.upload(1 / np.bincount(self._cells)[self._cells].reshape(self._receivers.shape))
        self._rows = time_first(backend, self._on_stations(spectra * shares[..., None]))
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
        level = smooth(backend, like * like, 2, 2 * self._band.period / self._gathers.dt)
        return backend.rfft(traces / backend.xp.sqrt(level + 1e-9 * level.max() + 1e-30), self._fourier.padded)

    def _bounce(self, water: Water) -> Array:
        backend, layout, laplace = self._gathers.backend, self._layout, self._fourier.laplace
        widest = widest_bounce(water.floor_at(self._stations).max(), water.velocity) / (
            self._stations[1] - self._stations[0]
        )
        reach = min(int(np.abs(self._steps).max()), int(widest) + 1)
        floor = SeaFloorResponse(backend, self._stations, water.floor_at, water.velocity, reach)
        near, out = layout.cells(reach), backend.zeros((*self._rows.shape[:2], len(self._steps)), backend.complex)

        def work(chunk: slice) -> None:
            response = floor.band(laplace[chunk]).take(near, axis=1)
            for block in layout.blocks:
                rows = self._rows[chunk, block.shots, block.wanted]
                out[chunk, block.shots] = block.traces(layout.product(rows, response[:, block.wanted, block.wanted]))

        layout.by_frequency(len(laplace), work)
        return self._fourier.inverse(out.transpose(1, 2, 0)) / self._gain

    def tracked(self, water: Water, reach: float) -> Water:
        """With the floor moved by up to `reach` seconds, to where the bounces match the data best."""
        if not self._support.any():  # the records end before any multiple
            return water
        backend, stations, period = self._gathers.backend, self._stations, self._band.period
        bounce, count = self._bounce(water), len(self._fourier.laplace)
        cross = (self._target * self._levelled(bounce, bounce).conj())[..., :count]
        summed = self._on_stations(cross).sum(axis=0)
        lags = period / FINE * np.arange(-round(FINE * reach / period), round(FINE * reach / period) + 1)
        turns = backend.xp.exp(backend.constant(1j * self._fourier.laplace.imag[:, None]) * backend.upload(lags))
        match = -backend.download((summed @ turns).real.copy()).astype(float)
        width = SMOOTHING / (stations[1] - stations[0])
        support = gaussian_filter1d(self._support, width)
        match = gaussian_filter1d(match, width, axis=0) / (support + LEAST_SUPPORT * support.max() + 1e-30)[:, None]
        match /= np.median(match.max(axis=1)[support > 0]) + 1e-300
        floor = water.floor_at(stations)
        sounded = (stations >= self._gathers.positions[0]) & (stations <= self._gathers.positions[-1])
        match -= STRAYING * sounded[:, None] * np.abs(lags) / period + 9 * (lags < -floor[:, None] / 2)
        path = np.clip(_best_path(match, BENDING), 1, len(lags) - 2)
        below, peak, above = (match[np.arange(len(path)), path + side] for side in (-1, 0, 1))
        between = np.clip((above - below) / (2 * np.maximum(2 * peak - below - above, 1e-3)), -1, 1)
        floor = floor + gaussian_filter1d(lags[path] + between * period / FINE, width, mode="nearest")
        floor = np.maximum(floor, SHALLOWEST * period)
        return replace(water, floor=np.interp(self._gathers.positions, stations, floor), profile=(stations, floor))
