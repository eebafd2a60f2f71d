"""A sail line: several guns and streamers, whose multiples bounce anywhere on an area of the surface."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.selection import host_backend
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.surfaces.legs import DataLeg, FloorLeg
from gpu_epsi.surfaces.line import Line
from gpu_epsi.surfaces.midpoints import MidpointGrid, midpoints
from gpu_epsi.surfaces.stations import Grid, surface_reflection
from gpu_epsi.surfaces.tiles import ANYWHERE, NEAR_RECEIVER, NEAR_SOURCE, ArealSum
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Traces, once_for
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.surface import Closure, Leg, Path, SquareSurface, Surface
from gpu_epsi.wavefield.wavelet import Wavelet


def _straightened(line: Gathers) -> Gathers:
    """With each receiver in line with its shot, at its true distance."""
    return replace(line, receivers=line.positions[:, None] - line.offsets + 1j * line.receivers.imag)


class Area(Surface):
    """Its sums are of two legs. A longer path is the sum for its later legs, put on the grid again as if recorded."""

    def __init__(
        self, recorded: Gathers, wanted: Gathers, scene: Scene, grid: Grid, wavelet: Wavelet | None = None
    ) -> None:
        self.recorded, self.wanted, self.scene, self._grid, self._wavelet = recorded, wanted, scene, grid, wavelet
        self._fourier = DampedFourier(recorded.backend, recorded.samples, recorded.dt, scene.passband.top, grid.padding)
        self._cells = MidpointGrid.under(recorded.by_subline(), grid.step, scene.wavelength)
        self._sum, self._floor = (
            ArealSum(scene, self._fourier, grid.step),
            FloorLeg(scene.velocity, self._fourier.laplace),
        )
        self._made: dict[Path, tuple[Gathers, Array]] = {}

    def _as_leg(self, gathers: Gathers) -> DataLeg:
        found = midpoints(gathers.by_subline(), self._cells, self.scene, self._grid, self._fourier, self._wavelet)
        return DataLeg(found, self.scene)

    @cached_property
    def _data(self) -> DataLeg:
        return self._as_leg(self.recorded)

    def _inverse_source(self) -> np.ndarray:
        """`[frequency]`, up to a scale. It spares a short filter the gun's bubble, which a convolution holds twice."""
        scene, laplace, wavelet = self.scene, self._fourier.laplace, self._wavelet
        factor = np.ones(len(laplace), complex)
        if wavelet and wavelet.samples.any():  # the root takes it from a line source to a point
            vertical = surface_reflection(host_backend(), scene, wavelet, laplace, self.recorded.dt, np.zeros(1))
            factor = np.sqrt(laplace) * vertical[:, 0]
        return factor / (np.abs(factor).max() * scene.wavelength**2)

    def _product(self, path: Path, gathers: Gathers) -> Array:
        if path not in self._made or len(self._made[path][0]) < len(gathers):
            down = self._data if path[0] is Leg.DATA else self._floor
            if len(path) > 2:
                up: DataLeg | FloorLeg = self._as_leg(self.recorded.holding(self._product(path[1:], self.recorded)))
            else:
                up = self._data if path[1] is Leg.DATA else self._floor
            bounce = NEAR_SOURCE if down is self._floor else NEAR_RECEIVER if up is self._floor else ANYWHERE
            factor = self._fourier.laplace if self._floor in (down, up) else self._inverse_source()
            self._made[path] = gathers, self._sum(gathers, (down, up), bounce, factor)
        return gathers.part_of(self._made[path][1], self._made[path][0])

    def products(self, paths: list[Path]) -> list[Traces]:
        def product(path: Path) -> Array:
            is_part = any(other[1:] == path for other in paths)  # then all gathers need it, so it is made once
            whole = self.recorded if is_part else self.wanted
            return self.wanted.part_of(self._product(path, whole), whole)

        return [once_for(self.wanted, partial(product, path)) for path in paths]

    def multiples(self, wavelet: Wavelet, shots: Gathers | None = None) -> Traces:
        """Of each subline alone, since an area has no grid to solve on. Where beds dip across, `products` do better."""
        gathers = self.wanted if shots is None else shots

        def make() -> Array:
            lines = gathers.by_subline()
            parts = [self._line(line.sublines[0]).multiples(wavelet, line)(line) for line in lines]
            return gathers.backend.xp.concatenate(parts)

        return once_for(gathers, make)

    def closure(self, wavelet: Wavelet, shots: Gathers) -> Closure:
        return Closure(self.multiples(wavelet, shots)(shots), self.refilled)

    def refilled(self, wavelet: Wavelet) -> "Area":
        return Area(self.recorded, self.wanted, self.scene, self._grid, wavelet)

    def _line(self, subline: int) -> Line:
        own, wanted = (part.select(np.flatnonzero(part.sublines == subline)) for part in (self.recorded, self.wanted))
        return Line(_straightened(own), _straightened(wanted), self.scene, self._grid, self._wavelet)

    def near_gap(self, gathers: Gathers, offsets: np.ndarray) -> Array:
        parts = [
            self._line(line.sublines[0]).near_gap(line, offsets[gathers.sublines == line.sublines[0]])
            for line in gathers.by_subline()
        ]
        return gathers.backend.xp.concatenate(parts)

    def parts(self) -> Iterator[SquareSurface]:
        return map(self._line, np.unique(self.wanted.sublines).tolist())
