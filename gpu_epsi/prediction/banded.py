"""Multiples along a line with relief: the water-layer terms, and EPSI's where the wavelet is known."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.banded import BandedLayout, SeaFloorResponse
from gpu_epsi.prediction.epsi.linear_solve import reflected_over_source
from gpu_epsi.wavefield.dense import DenseLine, StationOffsets
from gpu_epsi.wavefield.upgoing import Source

STEEPEST = 0.4  # the sine of a dip
END_TAPER = 3.0  # dominant wavelengths; an abrupt end to the surface diffracts


def _stray(line: DenseLine) -> float:
    """How far outside its shot and receiver a multiple can bounce, m: up the floor's slope, and a Fresnel zone more."""
    water = line.water
    path = water.velocity * water.floor_at(line.stations)
    dip = np.arcsin(np.abs(np.gradient(path / 2, line.stations)).clip(0, STEEPEST))
    return float((path * np.tan(2 * dip) + np.sqrt(path * water.velocity * line.band.period)).max())


class BandedPrediction:
    """Results are like the line's recorded gathers."""

    def __init__(self, line: DenseLine) -> None:
        self._line, self._backend, stations = line, line.recorded.backend, line.stations
        self._offsets = StationOffsets(line.recorded, stations, line.water.velocity)
        reach, near = line.reach(line.data), line.reach(line.floor_reflection)
        margin = min(near, max(24, reach // 4, int(_stray(line) / (stations[1] - stations[0]))))
        self._layout = BandedLayout(self._backend, len(stations), self._offsets.shots, self._offsets.steps, margin)
        inside = np.minimum(stations - stations[0], stations[-1] - stations) / (
            END_TAPER * line.water.velocity * line.band.period
        )
        self._taper = np.sin(np.pi / 2 * np.clip(inside + 0.1, 0, 1)) ** 2

    def _new_spectra(self) -> Array:
        shape = len(self._line.data), len(self._offsets.shots), len(self._offsets.steps)
        return self._backend.zeros(shape, self._backend.complex)

    def _traces(self, spectra: Array) -> Array:
        line = self._line
        out = self._backend.zeros(line.recorded.traces.shape)

        def transform(shots: slice) -> None:
            out[shots] = self._offsets.recorded(line.fourier.inverse(spectra[:, shots].transpose(1, 2, 0)) / line.gain)

        self._backend.for_each(self._backend.batches(len(out), 4 * out[0].size), transform)
        return out

    def water_layer(self) -> list[Array]:
        """D Rs, Rs D, Rs D Rs, F Rs, Rs D with the sine squared, and D D."""
        line, xp, layout = self._line, self._backend.xp, self._layout
        reach = line.reach(line.floor_reflection)
        response = SeaFloorResponse(self._backend, line.stations, line.water.floor_at, line.water.velocity, reach)
        near, spectra = layout.cells(reach), [self._new_spectra() for _ in range(6)]
        whole, ends = layout.cells(line.reach(line.data)), self._backend.upload(self._taper)

        def work(chunk: slice) -> None:
            green = response.band(line.fourier.laplace[chunk])
            data, floor = line.data[chunk].take(whole, axis=1), green.take(near, axis=1)
            green *= response.sine**2
            for block in layout.blocks:
                count, around, wanted = len(block.stations), block.around, block.wanted
                close = block.within(reach)  # all that the floor's response reaches from these shots
                cells, recorded = near[block.stations, close], data[:, block.stations, around] * ends[around]
                bounces = xp.concatenate([floor[:, block.stations, close], green.take(cells, axis=1)], axis=1)
                down = layout.product(bounces * ends[close], data[:, close, around])
                up = layout.product(
                    xp.concatenate([recorded, down[:, :count] * ends[around]], axis=1), floor[:, around, wanted]
                )
                first = line.floor_reflection[chunk].take(cells, axis=1) * ends[close]
                terms = (
                    up[:, :count],
                    down[:, :count, block.inside],
                    up[:, count:],
                    layout.product(first, floor[:, close, wanted]),
                    down[:, count:, block.inside],
                    layout.product(recorded, data[:, around, wanted]),
                )
                for out, term in zip(spectra, terms):
                    out[chunk, block.shots] = block.traces(term)

        layout.by_frequency(len(line.data), work)
        return [self._traces(spectra.pop(0)) for _ in range(len(spectra))]

    def epsi(self, source: Source, water_level: float) -> Array:
        """D - P, where P (I - D / q) = D. The wavelet is that of the sections with their gain."""
        line = self._line
        wavelet = np.exp(-np.outer(line.fourier.laplace, source.lags * line.recorded.dt)) @ source.wavelet
        factor = self._backend.upload(reflected_over_source(wavelet, water_level))
        return self._traces(self._layout.multiples(line.data, factor, self._taper))
