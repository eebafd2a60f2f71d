"""A 2D line over any earth: at each frequency, a matrix between the stations of its shots and of its receivers.

A towed line is held as the band of offsets that it recorded, which reciprocity makes symmetric. A spread with traces
on both sides is held as a square, since its two halves need not agree.
"""

from copy import copy
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.fft

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.sections import NearGap, Sections
from gpu_epsi.infill.sides import ALIGNED, CONTINUED, far_weights, reflections, signs_of
from gpu_epsi.operators.banded import BandedLayout, SeaFloorResponse, band_cells, widest_bounce
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.operators.products import MatrixProduct
from gpu_epsi.operators.volumes import time_first, time_last
from gpu_epsi.surfaces.sampling import Sampler
from gpu_epsi.surfaces.stations import Grid, far_taper, stations_under, surface_reflection, unambiguous
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Traces, once_for
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.surface import Closure, Leg, Path, SquareSurface
from gpu_epsi.wavefield.wavelet import Wavelet

MAX_DIP_SINE = 0.4
CONTINUED_LINE = 3.0  # dominant wavelengths of stations beyond each end of a towed line
END_TAPER, CONTINUED_TAPER = 0.8, 3.0  # dominant wavelengths of a recorded end, and of one that was continued


def stray(floor_times: np.ndarray, slopes: np.ndarray, scene: Scene) -> float:
    """How far outside its shot and receiver a multiple can bounce, m: up the floor's slope, and a Fresnel zone more."""
    path, dip = scene.velocity * floor_times, np.arcsin(np.abs(scene.velocity * slopes / 2).clip(0, MAX_DIP_SINE))
    return float((path * np.tan(2 * dip) + np.sqrt(path * scene.wavelength)).max())


class Line(SquareSurface):
    """It holds the spectrum `[frequency, cell]` of its traces with a line source's gain. The last cell is zero."""

    def __init__(
        self, recorded: Gathers, wanted: Gathers, scene: Scene, grid: Grid, wavelet: Wavelet | None = None
    ) -> None:
        self.recorded, self.wanted, self.scene, self._grid = recorded, wanted, scene, grid
        self._backend = backend = recorded.backend
        self._two_sided = len(signs_of(recorded)) > 1
        margin = CONTINUED_LINE * scene.wavelength * (grid.continued and not self._two_sided)
        self._stations = stations = stations_under(recorded, grid.step, margin)
        inside = np.minimum(stations - stations[0], stations[-1] - stations) + grid.step
        length = (CONTINUED_TAPER if margin else END_TAPER) * scene.wavelength + grid.step
        self._taper = np.sin(np.pi / 2 * np.clip(inside / min(length, np.ptp(stations) / 8), 0, 1)) ** 2
        far = recorded.distances[recorded.exists].max() + CONTINUED * scene.wavelength
        self._reach, count = min(int(np.ceil(far / grid.step)) - 1, len(stations) - 1), len(stations)
        self._cells = np.arange(count**2).reshape(count, count) if self._two_sided else band_cells(count, self._reach)
        self._fourier = DampedFourier(backend, recorded.samples, recorded.dt, scene.passband.top, grid.padding)
        self._gain = backend.constant(scene.line_source_gain(recorded.samples))
        size = count * (count if self._two_sided else self._reach + 1) + 1
        self._spectrum = backend.zeros((len(self._fourier.laplace), size), backend.complex)
        self._gap: NearGap | None = None
        self._fill(recorded, wavelet)
        self._put_exact()

    @cached_property
    def _offsets(self) -> np.ndarray:
        return np.subtract.outer(*[np.arange(len(self._stations))] * 2)

    @cached_property
    def _cells_on_device(self) -> Array:
        xp, count = self._backend.xp, len(self._stations)
        return xp.arange(count**2).reshape(count, count) if self._two_sided else band_cells(count, self._reach, xp)

    def _pairs(self, gathers: Gathers, tolerance: float = np.inf) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`[gather, channel]`: the live traces within `tolerance` metres of their stations, and those stations."""
        step, last = self._grid.step, len(self._stations) - 1
        shots = np.broadcast_to((gathers.positions[:, None] - self._stations[0]) / step, gathers.live.shape)
        ends = np.stack([shots, shots - gathers.offsets / step])
        shot, receiver = nearest = np.round(ends).astype(int).clip(0, last)
        return gathers.live & (step * np.abs(ends - nearest).max(axis=0) < tolerance), shot, receiver

    def _marked(self, tolerance: float = np.inf) -> np.ndarray:
        near, shot, receiver = self._pairs(self.recorded, tolerance)
        marked = np.zeros(self._cells.shape, bool)
        marked[shot[near], receiver[near]] = True
        return marked

    def _exact(self, batch: slice) -> tuple[np.ndarray, np.ndarray, Array]:
        """The stations and the traces of those that lie on stations, with the gain."""
        gathers = self.recorded.select(batch)
        exact, shot, receiver = self._pairs(gathers, ALIGNED * self.scene.wavelength)
        exact &= (np.diff(shot[:, :1], axis=0, prepend=-1) > 0) & (np.diff(receiver, prepend=-1) != 0)
        rows = reflections(gathers, self.scene).traces.reshape(-1, gathers.samples)
        rows = rows if exact.all() else rows[self._backend.index(np.flatnonzero(exact))]
        return shot[exact], receiver[exact], rows

    def _put(self, shot: np.ndarray, receiver: np.ndarray, traces: Array, mirrored: bool = False) -> None:
        """`traces[trace, time]` have no gain yet."""
        spectra = self._backend.transposed(self._fourier.forward(traces, self._gain))
        for cells in (self._cells[shot, receiver], self._cells[receiver, shot])[: 1 + (mirrored and self._two_sided)]:
            if len(cells) and (np.diff(cells) == 1).all():
                self._spectrum[:, cells[0] : cells[-1] + 1] = spectra
            else:
                self._spectrum[:, self._backend.index(cells)] = spectra

    def _put_sections(self, first: int, sections: Array) -> None:
        """`sections[offset, shot, time]`, from the offset of `first` stations."""
        sections = sections[: self._reach + 1 - first]
        offset, shot = np.indices(sections.shape[:2]).reshape(2, -1) + np.array([[first], [0]])
        traces = sections.reshape(-1, sections.shape[2])
        if self._two_sided:
            inside = np.flatnonzero(shot >= offset)
            self._put(shot[inside], (shot - offset)[inside], traces[self._backend.index(inside)], mirrored=True)
        else:  # the band has room for the receivers before the first station, which nothing reads
            start = first * sections.shape[1]
            spectra = self._fourier.forward(traces, self._gain)
            self._spectrum[:, start : start + len(traces)] = self._backend.transposed(spectra)

    def _midpoints(self, offsets: np.ndarray) -> np.ndarray:
        """`[offset, station]`, as places beside the subline's own shots."""
        across = np.interp(self._stations, self.recorded.positions, self.recorded.sources.imag)
        return self._stations - offsets[:, None] / 2 + 1j * across

    def _fill(self, gathers: Gathers, wavelet: Wavelet | None) -> None:
        backend, exact = self._backend, self._marked(ALIGNED * self.scene.wavelength)
        if not exact.all():
            # A fixed spread may lack only its nearest offsets.
            needed = int(np.abs(self._offsets[~exact]).max()) if self._two_sided else self._reach
            sections = Sections(gathers, self.scene, self._grid.step, self._grid.gaps, needed)

            def put(run: slice) -> None:
                self._put_sections(run.start, sections.at(run, self._midpoints(sections.grid[run])))

            backend.for_each(sections.batches(len(self._stations), min(needed, self._reach) + 1), put)
            self._gap = sections.near_gap()
            self._fill_gap(wavelet)

    def _put_exact(self) -> None:
        if self._two_sided:
            self._backend.for_each(self.recorded.batches(), lambda batch: self._put(*self._exact(batch)))

    def _fill_gap(self, wavelet: Wavelet | None) -> None:
        if self._gap:
            self._put_sections(0, self._gap.at(self._midpoints(self._gap.offsets), wavelet))

    def _copy(self) -> Self:
        other = copy(self)
        other._spectrum = self._spectrum.copy()
        return other

    def refilled(self, wavelet: Wavelet) -> Self:
        if not self._gap:
            return self
        other = self._copy()
        other._fill_gap(wavelet)
        return other

    def with_traces(self, cube: Array, cells: np.ndarray) -> "Line":
        other, index = self._copy(), self._backend.index
        shot, receiver = np.nonzero(cells & (self._two_sided | (self._offsets >= 0)))
        other._put(shot, receiver, self._backend.transposed(cube[:, index(shot), index(receiver)]) / self._gain)
        return other

    def _traces(self, shot: np.ndarray, receiver: np.ndarray) -> Array:
        """`[..., time]` between these stations, with the gain."""
        cells = self._cells_on_device[self._backend.index(shot), self._backend.index(receiver)]
        spectra = self._spectrum.take(cells, axis=1)
        return self._fourier.inverse(time_last(self._backend, spectra), faded=False)

    def near_gap(self, gathers: Gathers, offsets: np.ndarray) -> Array:
        like = Gathers.on_line(
            self._backend, self._backend.zeros((*offsets.shape, gathers.samples)), gathers.dt, offsets, gathers.sources
        )
        return self._at(like)

    def _at(self, gathers: Gathers) -> Array:
        sampler = Sampler(gathers, self._stations, self.scene)
        return sampler.traces(
            lambda rows: self._traces(sampler.shots[rows, None], sampler.receivers[rows]),
            lambda part: part / self._gain,
        )

    def square(self) -> Square:
        backend, count, scene, step = self._backend, len(self._stations), self.scene, self._grid.step
        cube, station = backend.zeros((self.recorded.samples, count, count)), np.arange(count)
        exact, known = self._marked(ALIGNED * scene.wavelength), self._marked()

        def transform(rows: slice) -> None:
            if not exact[rows].all():
                cube[:, rows] = time_first(backend, self._traces(station[rows, None], station))

        def copy_exact(batch: slice) -> None:  # the spectrum lacks what lies above the passband
            shot, receiver, traces = self._exact(batch)
            cube[:, backend.index(shot), backend.index(receiver)] = backend.transposed(traces * self._gain)

        backend.for_each(backend.batches(count, 4 * count * len(cube)), transform)
        backend.for_each(self.recorded.batches(), copy_exact)
        known, offsets = known | known.T, self._offsets
        reach, midpoints = int(np.abs(offsets[known]).max()), np.add.outer(self._stations, self._stations) / 2
        if reach < count - 1:  # what was continued beyond the spread is no data to fit
            cube *= abs(backend.xp.arange(count)[:, None] - backend.xp.arange(count)) <= reach
        taper = self._taper * (
            far_taper(offsets, reach, step / scene.wavelength) if reach < count - 1 else 1 + 0 * offsets
        )
        across = np.median(self.recorded.midpoints.imag)
        floor = np.hypot(scene.floor.at(midpoints + 1j * across), step * offsets / scene.velocity)
        product = MatrixProduct(backend)
        return Square(
            backend, cube, self.recorded.dt, step, offsets, midpoints, known, taper, floor, product, scene.point_source
        )

    def from_square(self, cube: Array, gathers: Gathers, spikes: bool = False) -> Array:
        backend, sampler = self._backend, Sampler(gathers, self._stations, self.scene, nearest=spikes)

        def rows(run: slice) -> Array:
            return time_last(
                backend, cube[:, backend.index(sampler.shots[run, None]), backend.index(sampler.receivers[run])]
            )

        return sampler.traces(rows, lambda traces: traces if spikes else traces / self._gain)

    def _layout(self, gathers: Gathers) -> tuple[Sampler, BandedLayout]:
        sampler = Sampler(gathers, self._stations, self.scene)
        return sampler, self._layout_of(sampler.shots, sampler.receivers)

    def _layout_of(self, shots: np.ndarray, receivers: np.ndarray) -> BandedLayout:
        floor, stations = self.scene.floor, self._stations
        outside = stray(floor.at(stations), floor.slope_at(stations).real, self.scene) / self._grid.step
        margin = int(max(outside, self._reach / 4, 2 * CONTINUED * self.scene.wavelength / self._grid.step))
        return BandedLayout(self._backend, len(stations), shots, receivers, margin)

    def _sampled(self, sampler: Sampler, spectra: Array) -> Array:
        """From `[frequency, row, column]`."""
        backend = self._backend
        return sampler.traces(
            lambda rows: time_last(backend, spectra[:, rows]), partial(self._fourier.inverse, gain=self._gain)
        )

    def _products(self, paths: list[Path]) -> list[Array]:
        (sampler, layout), scene, stations = self._layout(self.wanted), self.scene, self._stations
        across = np.median(self.recorded.midpoints.imag)
        widest = widest_bounce(scene.floor.at(stations).max(), scene.velocity)
        near = min(self._reach, int(widest / self._grid.step) + 1)
        floor = SeaFloorResponse(
            self._backend, stations, lambda x: scene.floor.at(x + 1j * across), scene.velocity, near
        )
        cells = {
            Leg.DATA: self._cells_on_device,
            Leg.FLOOR: band_cells(len(stations), near, self._backend.xp),
        }

        def matrices(leg: Leg, chunk: slice) -> Array:
            band = self._spectrum[chunk] if leg is Leg.DATA else floor.band(self._fourier.laplace[chunk])
            return band.take(cells[leg], axis=1)

        reaches = {Leg.DATA: self._reach, Leg.FLOOR: near}
        spectra = layout.products(paths, matrices, reaches, len(self._spectrum), self._taper)
        return [self._sampled(sampler, spectra.pop(0)) for _ in paths]

    def products(self, paths: list[Path]) -> list[Traces]:
        made: list[Array] = []

        def product(number: int) -> Array:
            made[:] = made or self._products(paths)
            return made[number]

        return [once_for(self.wanted, partial(product, number)) for number in range(len(paths))]

    def _solved(self, wavelet: Wavelet, layout: BandedLayout) -> Array:
        step, dt = self._grid.step, self.recorded.dt
        padded = scipy.fft.next_fast_len(len(self._stations) + round(CONTINUED * self.scene.wavelength / step))
        wavenumbers = 2 * np.pi * np.fft.fftfreq(padded, step)
        backend, scene, laplace = self._backend, self.scene, self._fourier.laplace
        reflection = float(step) * surface_reflection(backend, scene, wavelet, laplace, dt, wavenumbers)
        reflection = reflection * unambiguous(backend, laplace, wavenumbers, step, scene.velocity)
        return layout.multiples(self._spectrum, self._cells_on_device, self._reach, reflection, self._taper)

    def _multiples(self, wavelet: Wavelet, gathers: Gathers) -> Array:
        sampler, layout = self._layout(gathers)
        return self._sampled(sampler, self._solved(wavelet, layout))

    def _multiples_everywhere(self, wavelet: Wavelet) -> Self:
        """A line that holds them in place of the data."""
        backend, other, station = self._backend, copy(self), np.arange(len(self._stations))
        receivers = station + 0 * station[:, None] if self._two_sided else station[:, None] - np.arange(self._reach + 1)
        solved = self._solved(wavelet, self._layout_of(station, receivers.clip(0)))
        other._spectrum, fade = (
            backend.zeros(self._spectrum.shape, backend.complex),
            backend.constant(self._fourier.fade),
        )

        def hold(chunk: slice) -> None:
            cells = solved[chunk] if self._two_sided else solved[chunk].swapaxes(1, 2)
            other._spectrum[chunk, :-1] = cells.reshape(len(cells), -1) * fade[chunk, None]

        backend.for_each(backend.batches(len(solved), 4 * solved[0].size), hold)
        return other

    def closure(self, wavelet: Wavelet, shots: Gathers) -> Closure:
        if self._marked(ALIGNED * self.scene.wavelength).all():
            return Closure(self._multiples(wavelet, shots), lambda _: self)
        backend, recorded, multiples = self._backend, self.recorded, self._multiples_everywhere(wavelet)

        def rebuilt(better: Wavelet) -> Line:
            multiples._spectrum *= backend.upload(wavelet.shaping(better, self._fourier.laplace, recorded.dt)[:, None])
            other, weights = copy(self), np.zeros(self._spectrum.shape[1])
            other._spectrum = backend.zeros(self._spectrum.shape, backend.complex)
            other._fill(recorded.without(multiples._at(recorded)), better)
            weights[self._cells] = far_weights(recorded, self.scene, self._grid.step * np.abs(self._offsets))
            weights[-1], other._gap = 0, None
            multiples._spectrum *= backend.upload(weights)
            other._spectrum += multiples._spectrum
            other._put_exact()
            return other

        return Closure(multiples._at(shots), rebuilt)

    def multiples(self, wavelet: Wavelet, shots: Gathers | None = None) -> Traces:
        gathers = self.wanted if shots is None else shots
        return once_for(gathers, partial(self._multiples, wavelet, gathers))
