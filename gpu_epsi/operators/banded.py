"""Sums over the stations of a line, as products of banded matrices. Only the rows of recorded shots are formed."""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.band_solve import Spans, divide_banded

STEEP = (0.8, 0.97)  # sines over which the sea floor's response fades out
UNALIASED = (0.95, 1.3)  # and the same for its wavenumber, over the grid's highest
SOLVED_TOGETHER = 6  # frequencies at the least, or the calls would cost more than their products
BLOCK = 24  # shots whose products share their columns
Factor = TypeVar("Factor")


def widest_bounce(floor: float, velocity: float) -> float:
    """The offset, m, beyond which the sea floor's response is zero."""
    return float(velocity * floor * np.tan(np.arcsin(STEEP[1])))


class Block(NamedTuple):
    shots: slice
    stations: Array  # theirs
    ends: tuple[int, int]  # the first and the last of those
    around: slice  # the stations at which their waves can bounce
    wanted: slice  # and those of their receivers
    picks: Array  # [shot, offset]: where each receiver lies in a flattened [shot, wanted]

    @property
    def inside(self) -> slice:
        """`wanted`, counted within `around`."""
        return slice(self.wanted.start - self.around.start, self.wanted.stop - self.around.start)

    def within(self, reach: int) -> slice:
        """The part of `around` that lies so near to a shot."""
        return slice(max(self.ends[0] - reach, self.around.start), min(self.ends[1] + reach + 1, self.around.stop))

    def traces(self, rows: Array) -> Array:
        """From `[frequency, shot, wanted]` to `[frequency, shot, offset]`."""
        return rows.reshape(len(rows), -1).take(self.picks, axis=1)


def band_cells(count: int, reach: int, xp: ModuleType = np) -> Array:
    """`[station, station]`: where each lies in a symmetric band, held offset by offset with a zero cell last."""
    station = xp.arange(count)
    apart = abs(station[:, None] - station)
    return xp.where(apart <= reach, apart * count + xp.maximum(station[:, None], station), (reach + 1) * count)


class BandedLayout:
    """The wanted entries of matrices between `count` stations. Results are `[frequency, row, column]`."""

    def __init__(self, backend: Backend, count: int, shots: np.ndarray, receivers: np.ndarray, margin: int) -> None:
        """`shots[row]` increase; their `receivers[row, column]` are stations too. Waves stray `margin` beyond both."""
        self.backend, self.count, self.blocks = backend, count, []
        self._shots, self._receivers = shots, receivers
        for start in range(0, len(shots), BLOCK):
            rows = slice(start, start + BLOCK)
            own, low, high = shots[rows], int(receivers[rows].min()), int(receivers[rows].max()) + 1
            around = slice(max(min(low, own[0]) - margin, 0), min(max(high, own[-1] + 1) + margin, count))
            picks = backend.index(np.arange(len(own))[:, None] * (high - low) + receivers[rows] - low)
            ends = int(own[0]), int(own[-1])
            self.blocks.append(Block(rows, backend.index(own), ends, around, slice(low, high), picks))

    def new_spectra(self, frequencies: int) -> Array:
        return self.backend.zeros((frequencies, *self._receivers.shape), self.backend.complex)

    def product(self, a: Array, b: Array) -> Array:
        out = self.backend.xp.empty((len(a), a.shape[1], b.shape[2]), dtype=self.backend.complex)
        self.backend.matmul(a, b, out)
        return out

    def by_frequency(self, frequencies: int, work: Callable[[slice], None], least: int = 1) -> None:
        size = min(self.count**2, self.backend.batch_elements // least)
        self.backend.for_each(self.backend.batches(frequencies, size), work)

    def products(
        self,
        paths: Sequence[tuple[Factor, ...]],
        matrices: Callable[[Factor, slice], Array],
        reaches: Mapping[Factor, int],
        frequencies: int,
        taper: np.ndarray,
    ) -> list[Array]:
        """Each path's factors multiplied, with `taper[station]` between them. Paths that begin alike share that work.

        `matrices` gives a factor at a run of frequencies. It is zero beyond its reach from the diagonal.
        """
        spectra, ends = [self.new_spectra(frequencies) for _ in paths], self.backend.upload(taper)
        starts = {path[:length] for path in paths for length in range(1, len(path))}

        def work(chunk: slice) -> None:
            factors = {factor: matrices(factor, chunk) for factor in {factor for path in paths for factor in path}}
            for block in self.blocks:
                made: dict[tuple[Factor, ...], tuple[Array, slice]] = {}
                for path in sorted(starts | set(paths), key=len):
                    columns = block.around if path in starts else block.wanted
                    if len(path) == 1:
                        columns = block.within(reaches[path[0]])
                        rows = factors[path[0]][:, block.stations, columns]
                    else:
                        before, between = made[path[:-1]]
                        rows = self.product(before * ends[between], factors[path[-1]][:, between, columns])
                    made[path] = rows, columns
                for out, path in zip(spectra, paths):
                    rows = made[path][0]
                    out[chunk, block.shots] = block.traces(rows[..., block.inside] if path in starts else rows)

        self.by_frequency(frequencies, work)
        return spectra

    def multiples(self, spectrum: Array, cells: Array, reach: int, reflection: Array, taper: np.ndarray) -> Array:
        """D - P, where P (I + taper A D) = D, and D is `spectrum[frequency, cells]`.

        A is `reflection[frequency, wavenumber]`: a filter along the stations, or with one wavenumber, a factor.
        """
        backend, count, shots, receivers = self.backend, self.count, self._shots, self._receivers
        out, own = self.new_spectra(len(spectrum)), cells[backend.index(shots)]
        picks = backend.index(count * np.arange(len(shots))[:, None] + receivers)
        first = np.minimum.accumulate(receivers.min(axis=1)[::-1])[::-1]
        spans = Spans(shots - reach, first, np.maximum.accumulate(np.maximum(receivers.max(axis=1), shots)) + 1 + reach)
        tapered = np.flatnonzero(taper < 1)
        ends, fade = backend.index(tapered), backend.upload(taper[tapered, None])

        def work(chunk: slice) -> None:
            rows = spectrum[chunk].take(own, axis=1)
            if reflection.shape[1] == 1:
                surface = (spectrum[chunk] * reflection[chunk]).take(cells, axis=1)
            else:
                surface = along_columns(backend, spectrum[chunk].take(cells, axis=1), reflection[chunk])
            surface[:, ends] *= fade
            surface.reshape(len(surface), -1)[:, :: count + 1] += 1
            out[chunk] = rows.reshape(len(rows), -1).take(picks, axis=1)
            divide_banded(backend, rows, surface, reach, spans)
            out[chunk] -= rows.reshape(len(rows), -1).take(picks, axis=1)

        self.by_frequency(len(spectrum), work, SOLVED_TOGETHER)
        return out


def along_columns(backend: Backend, matrices: Array, response: Array) -> Array:
    """Filter each column of `matrices[frequency, row, column]` by `response[frequency, wavenumber]`."""
    count, rows, columns = matrices.shape
    padded = backend.zeros((count, 1, response.shape[1], columns), matrices.dtype)
    padded[:, 0, :rows] = matrices
    waves = backend.fft2(padded, (1, 2))
    waves *= response[:, None, :, None]
    return backend.xp.ascontiguousarray(backend.fft2(waves, (1, 2), inverse=True)[:, 0, :rows])


class SeaFloorResponse:
    """Rs[x, x']: the far field of a line source's Green's function, down to a floor of unit strength and back."""

    def __init__(
        self,
        backend: Backend,
        stations: np.ndarray,
        floor_at: Callable[[np.ndarray], np.ndarray],
        velocity: float,
        reach: int,
    ) -> None:
        self._backend, step = backend, stations[1] - stations[0]
        xp, count = backend.xp, len(stations)
        halves = backend.upload(floor_at(stations[0] + step / 2 * np.arange(-2 * reach, 2 * count)), np.float64)
        steps, here = xp.arange(reach + 1)[:, None], 2 * (reach + xp.arange(count))
        along = steps * float(step / velocity)
        # The product of the times at both ends is exact for a plane; this form of it also follows the bends between.
        rise = halves[here] - halves[here - 2 * steps]
        vertical = xp.sqrt(xp.maximum(halves[here - steps] ** 2 - rise**2 / 4, 1e-4 * halves[here - steps] ** 2))
        travel = xp.sqrt(vertical**2 + along**2)
        sine = along / travel
        fade = xp.sin(np.pi / 2 * ((STEEP[1] - sine) / (STEEP[1] - STEEP[0])).clip(0, 1)) ** 2
        size = fade * vertical / travel * float(step / velocity) / xp.sqrt(2 * np.pi * travel)
        self._size, self._travel, self.sine = cells = backend.zeros((3, size.size + 1))
        cells[:, :-1] = xp.stack([size, travel, sine]).reshape(3, -1)
        self._crowding = step / (np.pi * velocity)

    def band(self, laplace: np.ndarray) -> Array:
        """`[frequency, cell]`, at frequencies with one damping."""
        backend, xp = self._backend, self._backend.xp
        angle = backend.constant(laplace.imag[:, None]) * self._travel
        crowded = self.sine * backend.constant(laplace.imag[:, None] * self._crowding)
        size = ((UNALIASED[1] - crowded) / (UNALIASED[1] - UNALIASED[0])).clip(0, 1)
        size *= self._size * xp.exp(-float(laplace[0].real) * self._travel)
        out = xp.empty(size.shape, dtype=backend.complex)
        # Cosine and sine are several times faster than a complex exponential.
        out.real[...], out.imag[...] = size * xp.cos(angle), -size * xp.sin(angle)
        out *= backend.constant(laplace[:, None] ** 0.5)
        return out
