"""Sums over the stations of a line, as products of banded matrices. Only the rows of recorded shots are formed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.band_solve import Spans, divide_banded

STEEP = (0.8, 0.97)  # sines over which the sea floor's response fades out
UNALIASED = (0.95, 1.3)  # and the same for its wavenumber, over the grid's highest
SOLVED_TOGETHER = 6  # frequencies at the least, or the calls would cost more than their products
BLOCK = 24  # shots whose products share their columns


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


class BandedLayout:
    """Symmetric bands are held as `[frequency, cell]`: offset by offset, then one more cell that is zero."""

    def __init__(self, backend: Backend, count: int, shots: np.ndarray, steps: np.ndarray, margin: int) -> None:
        """`shots` are stations among `count`, and `steps` the offsets wanted: shot minus receiver, in stations."""
        self.backend, self.count, self.blocks = backend, count, []
        self._shots, self._steps, self._margin = shots, steps, margin
        for start in range(0, len(shots), BLOCK):
            own = shots[start : start + BLOCK]
            low, high = max(own[0] - steps.max(), 0), min(own[-1] - steps.min() + 1, count)
            around = slice(max(min(low, own[0]) - margin, 0), min(max(high, own[-1] + 1) + margin, count))
            picks = np.arange(len(own))[:, None] * (high - low) + np.clip(own[:, None] - steps - low, 0, high - low - 1)
            stations, picks = (backend.index(index) for index in (own, picks))
            self.blocks.append(
                Block(
                    slice(start, start + BLOCK), stations, (int(own[0]), int(own[-1])), around, slice(low, high), picks
                )
            )

    def cells(self, reach: int) -> Array:
        """`[station, station]`: the index that makes a square of a band of offsets up to `reach`."""
        xp = self.backend.xp
        station = xp.arange(self.count)
        apart = abs(station[:, None] - station)
        cell = apart * self.count + xp.maximum(station[:, None], station)
        return xp.where(apart <= reach, cell, (reach + 1) * self.count)

    def product(self, a: Array, b: Array) -> Array:
        out = self.backend.zeros((len(a), a.shape[1], b.shape[2]), self.backend.complex)
        self.backend.matmul(a, b, out)
        return out

    def by_frequency(self, frequencies: int, work: Callable[[slice], None], least: int = 1) -> None:
        size = min(self.count**2, self.backend.batch_elements // least)
        self.backend.for_each(self.backend.batches(frequencies, size), work)

    def multiples(self, band: Array, factor: Array, taper: np.ndarray, weights: Array = 1) -> Array:
        """D - P as `[frequency, shot, step]`, where P (I + factor[frequency] taper[station] weights[cell] D) = D."""
        backend, count, shots, steps = self.backend, self.count, self._shots, self._steps
        reach = (band.shape[1] - 1) // count - 1
        cells, out = self.cells(reach), backend.zeros((len(band), len(shots), len(steps)), backend.complex)
        own = cells[backend.index(shots)]
        picks = backend.index(count * np.arange(len(shots))[:, None] + (shots[:, None] - steps).clip(0, count - 1))
        spans = Spans(shots - reach, shots - steps.max(), shots - min(steps.min(), 0) + 1 + self._margin)
        tapered = np.flatnonzero(taper < 1)
        ends, fade = backend.index(tapered), backend.upload(taper[tapered, None])

        def work(chunk: slice) -> None:
            rows = band[chunk].take(own, axis=1)
            surface = (band[chunk] * factor[chunk, None] * weights).take(cells, axis=1)
            surface[:, ends] *= fade
            surface.reshape(len(surface), -1)[:, :: count + 1] += 1
            out[chunk] = rows.reshape(len(rows), -1).take(picks, axis=1)
            divide_banded(backend, rows, surface, reach, spans)
            out[chunk] -= rows.reshape(len(rows), -1).take(picks, axis=1)

        self.by_frequency(len(band), work, SOLVED_TOGETHER)
        return out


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
        vertical = xp.sqrt((halves[here - steps] ** 2 - rise**2 / 4).clip(1e-6, None))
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
