"""Sums over the stations of a line, as products of banded matrices. Only the rows of recorded shots are formed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend

STEEP = (0.8, 0.97)  # sines over which the sea floor's response fades out
UNALIASED = (0.95, 1.3)  # and the same for its wavenumber, over the grid's highest
BLOCK = 24  # shots whose products share their columns


def widest_bounce(floor: float, velocity: float) -> float:
    """The offset, m, beyond which the sea floor's response is zero."""
    return float(velocity * floor * np.tan(np.arcsin(STEEP[1])))


class Block(NamedTuple):
    shots: slice
    stations: Array  # theirs
    around: slice  # the stations at which their waves can bounce
    wanted: slice  # and those of their receivers
    picks: Array  # [shot, offset]: where each receiver lies in a flattened [shot, wanted]

    @property
    def inside(self) -> slice:
        """`wanted`, counted within `around`."""
        return slice(self.wanted.start - self.around.start, self.wanted.stop - self.around.start)

    def traces(self, rows: Array) -> Array:
        """From `[frequency, shot, wanted]` to `[frequency, shot, offset]`."""
        return rows.reshape(len(rows), -1).take(self.picks, axis=1)


class BandedLayout:
    """Symmetric bands are held as `[frequency, cell]`: offset by offset, then one more cell that is zero."""

    def __init__(self, backend: Backend, count: int, shots: np.ndarray, steps: np.ndarray, margin: int) -> None:
        """`shots` are stations among `count`, and `steps` the offsets wanted: shot minus receiver, in stations."""
        self.backend, self.count, self.blocks = backend, count, []
        for start in range(0, len(shots), BLOCK):
            own = shots[start : start + BLOCK]
            low, high = max(own[0] - steps.max(), 0), min(own[-1] - steps.min() + 1, count)
            around = slice(max(min(low, own[0]) - margin, 0), min(max(high, own[-1] + 1) + margin, count))
            picks = np.arange(len(own))[:, None] * (high - low) + np.clip(own[:, None] - steps - low, 0, high - low - 1)
            stations, picks = (backend.upload(index, np.int64) for index in (own, picks))
            self.blocks.append(Block(slice(start, start + BLOCK), stations, around, slice(low, high), picks))

    def cells(self, reach: int) -> Array:
        """`[station, station]`: the index that makes a square of a band of offsets up to `reach`."""
        station = np.arange(self.count)
        apart = np.abs(station[:, None] - station)
        cell = apart * self.count + np.maximum(station[:, None], station)
        return self.backend.upload(np.where(apart <= reach, cell, (reach + 1) * self.count), np.int64)

    def product(self, a: Array, b: Array) -> Array:
        out = self.backend.zeros((len(a), a.shape[1], b.shape[2]), self.backend.complex)
        self.backend.matmul(a, b, out)
        return out

    def by_frequency(self, frequencies: int, work: Callable[[slice], None]) -> None:
        size = max(1, self.backend.batch_elements // self.count**2)
        self.backend.for_each([slice(start, start + size) for start in range(0, frequencies, size)], work)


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
        offsets = step * np.arange(reach + 1)[:, None]
        # The product of the times at both ends is exact for a plane; this form of it also follows the bends between.
        rise = floor_at(stations) - floor_at(stations - offsets)
        vertical = np.sqrt(np.maximum(floor_at(stations - offsets / 2) ** 2 - rise**2 / 4, 1e-6))
        travel = np.hypot(vertical, offsets / velocity)
        sine = offsets / velocity / travel
        fade = np.sin(np.pi / 2 * np.clip((STEEP[1] - sine) / (STEEP[1] - STEEP[0]), 0, 1)) ** 2
        size = fade * step * vertical / travel / (velocity * np.sqrt(2 * np.pi * travel))
        self._size, self._travel, self.sine = (backend.upload(np.append(x, 0)) for x in (size, travel, sine))
        self._crowding = step / (np.pi * velocity)

    def band(self, laplace: np.ndarray) -> Array:
        """`[frequency, cell]`, at evenly spaced frequencies."""
        backend, xp = self._backend, self._backend.xp
        out = backend.zeros((len(laplace), len(self._size)), backend.complex)
        wave = self._size * self._phase(laplace[0].imag) * xp.exp(-float(laplace[0].real) * self._travel)
        turn = self._phase((laplace[-1] - laplace[0]).imag / max(len(laplace) - 1, 1))
        for row, s in zip(out, laplace.tolist()):
            crowded = self.sine * (s.imag * self._crowding)
            row[...] = wave * ((UNALIASED[1] - crowded) / (UNALIASED[1] - UNALIASED[0])).clip(0, 1) * s**0.5
            wave *= turn
        return out

    def _phase(self, omega: float) -> Array:
        """By cosine and sine, which are several times faster than a complex exponential."""
        angle, xp = float(omega) * self._travel, self._backend.xp
        return xp.cos(angle) - 1j * xp.sin(angle)
