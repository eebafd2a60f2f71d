"""Each gather alone, as over a flat earth. In plane waves, every sum over the surface is a plain product."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.dense import dense_side, near_zero
from gpu_epsi.infill.sides import far_weights, offset_grid, signs_of
from gpu_epsi.operators.plane_waves import DampedFourier, PlaneWaves, vertical_rate
from gpu_epsi.operators.products import FlatProduct
from gpu_epsi.operators.volumes import time_first, time_last
from gpu_epsi.surfaces.sampling import at_true_offsets
from gpu_epsi.surfaces.stations import Grid, far_taper, steep_waves, surface_reflection
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Traces, once_for
from gpu_epsi.wavefield.scene import CLEAR_OF_THE_GUN, Scene
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.surface import Closure, Leg, Path, SquareSurface
from gpu_epsi.wavefield.wavelet import Wavelet

PERIOD_STEP = 5.0  # dominant wavelengths, so that trials of nearby floors share their matrices


class Bounce(NamedTuple):
    """Where a path meets the floor, summed over its bounces: from the shot, towards the receiver."""

    offsets: float
    legs: float  # each is the distance that a ray covers along the line while it crosses the water once


# A gather stands in for the one that is shot two legs away, over beds that tend to dip as the floor does.
AT_RECEIVER, AT_SOURCE = Bounce(1, -1), Bounce(0, 3)
BETWEEN = Bounce(2 / 3, 0)  # for a convolution, both parts of which hold some of the dip's delay already


BOUNCES = {  # by a path's first and last leg
    (Leg.DATA, Leg.FLOOR): AT_RECEIVER,
    (Leg.FLOOR, Leg.DATA): AT_SOURCE,
    (Leg.FLOOR, Leg.FLOOR): Bounce(1, 0),
}


def tilted(like: Gathers, traces: Array, scene: Scene, dips: np.ndarray, bounce: Bounce = AT_RECEIVER) -> Array:
    """Delay a flat earth's multiples by what a dip adds where they bounce. `dips[gather]` are s/m of offset."""
    backend, xp = like.backend, like.backend.xp
    offsets, time = backend.upload(like.offsets[..., None]), backend.constant(like.time)
    depth = backend.upload(scene.velocity * scene.under_shots(like)[:, None, None] / 2)
    sine = (offsets / (scene.velocity * (time + like.dt))).clip(-1, 1)
    path = bounce.offsets * offsets * xp.sqrt(1 - sine * sine) + bounce.legs * depth * sine
    where = (time - backend.upload(dips[:, None, None]) * path) / like.dt
    return backend.interpolate(xp.broadcast_to(traces, where.shape), where)


class FlatEarth(SquareSurface):
    """A gather is filled and transformed when it is first needed, and only the last few are kept."""

    def __init__(
        self,
        recorded: Gathers,
        wanted: Gathers,
        scene: Scene,
        grid: Grid,
        wavelet: Wavelet | None = None,
        multiples: Traces | None = None,
    ) -> None:
        """If `multiples` are given, only the primaries are filled in by moveout."""
        self.recorded, self.wanted, self.scene, self._grid, self._wavelet = recorded, wanted, scene, grid, wavelet
        backend, top, velocity = recorded.backend, scene.passband.top, scene.velocity
        self._signs, step = signs_of(recorded), velocity / (2 * top)  # which leaves a product of two fields unaliased
        self.offsets, self._gap = offset_grid(recorded, scene, step, step / 2)
        self.fourier = DampedFourier(backend, recorded.samples, recorded.dt, top, grid.padding)
        floors, far = scene.under_shots(recorded), self.offsets[-1]
        travel = velocity * min(2 * floors.max(), recorded.time[-1] - floors.min())
        unit = PERIOD_STEP * scene.wavelength
        period = unit * np.ceil((2 * far + max(far, travel)) / unit)
        self._waves = PlaneWaves(backend, period, 2 * np.pi * top / velocity, scene.point_source)
        self._rate = vertical_rate(backend, self.fourier.laplace, self._waves.wavenumbers, velocity)
        slowness = backend.constant(velocity / np.abs(self.fourier.laplace))
        self._taper = steep_waves(backend.constant(self._waves.wavenumbers[:, None]) * slowness)
        # A ring around the gun would focus each channel's errors on the near offsets, so legs of data meet on a line.
        self._on_line = PlaneWaves(backend, period, 2 * np.pi * top / velocity, point_source=False)
        self._gain = backend.constant(scene.line_source_gain(recorded.samples))
        self._filler = _Filler(recorded, scene, self._signs, self.offsets, self._gap, grid.gaps, wavelet, multiples)
        self._sides = lru_cache(2)(self._filler.sides)
        self._plane_waves = lru_cache(2)(partial(_plane_waves, self._sides, self._waves, self.fourier, self.offsets))

    def plane_waves(self, gathers: Gathers) -> list[Array]:
        """For each side, `[gather, wavenumber, frequency]`."""
        return self._plane_waves(tuple(gathers.cells.gathers.tolist()))

    def delay(self, floors: np.ndarray) -> Array:
        """`[floor, wavenumber, frequency]`: down to floors of these times, and back."""
        backend, floors = self.recorded.backend, floors if np.ptp(floors) else floors[:1]
        return self._taper * elementary.exp(backend.xp, backend.upload(-floors[:, None, None]) * self._rate)

    def traces(self, gathers: Gathers, sides: list[Array]) -> Array:
        """Plane waves of each side at the gathers' offsets. One gather's offsets may serve many wavefields."""
        # Rings focus their errors near the axis, where no live trace checks them. Moveout brings traces from outside.
        least = min(self.recorded.nearest, CLEAR_OF_THE_GUN * self.scene.wavelength)
        offsets = np.copysign(np.maximum(gathers.distances, least), gathers.offsets)
        spectra = self._waves.at_offsets(offsets, dict(zip(self._signs, sides)))
        traces = gathers.backend.xp.ascontiguousarray(self.fourier.inverse(spectra)[..., : gathers.samples])
        squares = (offsets**2 - gathers.offsets**2) / (self.scene.velocity * gathers.dt) ** 2
        return gathers.backend.warp(traces, squares) if squares[gathers.exists].any() else traces

    def _tilted(self, gathers: Gathers, traces: Array, bounce: Bounce) -> Array:
        dips = -self.scene.floor.slope_at(gathers.sources).real
        matters = np.abs(dips).max() * gathers.distances.max() > 0.01 * self.scene.period
        return tilted(gathers, traces, self.scene, dips, bounce) if matters else traces

    def _with_themselves(self, combine: Callable[[Array], Array], gathers: Gathers) -> Array:
        """`combine` makes multiples of the plane waves that a line source would give."""
        waves, numbers = self._on_line, tuple(gathers.cells.gathers.tolist())
        sides = map(combine, _plane_waves(self._sides, waves, self.fourier, self.offsets, numbers, self._gain))
        spectra = waves.at_offsets(gathers.offsets, dict(zip(self._signs, sides)))
        traces = self.fourier.inverse(spectra, self._gain)[..., : gathers.samples]
        return self._tilted(gathers, gathers.backend.xp.ascontiguousarray(traces), BETWEEN)

    def _product(self, path: Path, gathers: Gathers) -> Array:
        if Leg.FLOOR not in path:
            return self._with_themselves(lambda data: self._taper * data ** len(path), gathers)
        delay = self.delay(path.count(Leg.FLOOR) * self.scene.under_shots(gathers))
        sides = [delay * data ** path.count(Leg.DATA) for data in self.plane_waves(gathers)]
        return self._tilted(gathers, self.traces(gathers, sides), BOUNCES[path[0], path[-1]])

    def _kept(self, traces: Traces) -> Traces:
        """A lone gather is its own trial, so it is asked for again and again."""
        return once_for(self.wanted, partial(traces, self.wanted)) if len(self.wanted) == 1 else traces

    def products(self, paths: list[Path]) -> list[Traces]:
        return [self._kept(partial(self._product, path)) for path in paths]

    def _all_orders(self, wavelet: Wavelet) -> Callable[[Array], Array]:
        backend, laplace, dt = self.recorded.backend, self.fourier.laplace, self.recorded.dt
        reflection = surface_reflection(backend, self.scene, wavelet, laplace, dt, self._on_line.wavenumbers)
        factor = backend.transposed(reflection) * math.sqrt(2 * math.pi)  # the transforms are unitary
        return lambda data: data * data * factor / (1 + factor * data)

    def multiples(self, wavelet: Wavelet, shots: Gathers | None = None) -> Traces:
        return self._kept(partial(self._with_themselves, self._all_orders(wavelet)))

    def closure(self, wavelet: Wavelet, shots: Gathers) -> Closure:
        def rebuilt(better: Wavelet) -> FlatEarth:
            predicted = partial(self._with_themselves, self._all_orders(better))
            return FlatEarth(self.recorded, self.wanted, self.scene, self._grid, better, predicted)

        return Closure(self._with_themselves(self._all_orders(wavelet), shots), rebuilt)

    def refilled(self, wavelet: Wavelet) -> "FlatEarth":
        return FlatEarth(self.recorded, self.wanted, self.scene, self._grid, wavelet)

    def near_gap(self, gathers: Gathers, offsets: np.ndarray) -> Array:
        sign = self._signs[-1 if offsets.sum() >= 0 else 0]
        return near_zero(gathers, self._filler.side(gathers.cells.gathers, sign), self.offsets, offsets)

    def _stations(self) -> np.ndarray:
        """Signed offsets, in steps."""
        reach = round(self.recorded.distances[self.recorded.exists].max() / self._grid.step)
        return np.arange(-reach, reach + 1)

    def _central(self) -> Gathers:
        return self.recorded.select(self.recorded.fullest(1))

    def square(self) -> Square:
        gather, scene, step, stations = self._central(), self.scene, self._grid.step, self._stations()
        backend, (grid, gap), reach = gather.backend, offset_grid(gather, scene, step), int(stations[-1])
        filler = self._filler._replace(offsets=grid, gap=gap)
        sides = [filler.side(gather.cells.gathers, sign)[0] for sign in self._signs]
        traces = backend.xp.concatenate([sides[0][reach:0:-1], sides[-1][: reach + 1]])
        cube = time_first(backend, traces[:, None] * backend.constant(scene.line_source_gain(gather.samples)))
        offsets = stations[:, None]
        known = np.isin(np.abs(offsets), np.round(gather.distances[gather.live] / step))
        floor = np.hypot(scene.under_shots(gather), step * offsets / scene.velocity)
        taper = far_taper(offsets, reach, step / scene.wavelength)
        midpoints = gather.positions - step * offsets / 2
        return Square(
            backend,
            cube,
            gather.dt,
            step,
            offsets,
            midpoints,
            known,
            taper,
            floor,
            FlatProduct(backend),
            scene.point_source,
        )

    def from_square(self, cube: Array, gathers: Gathers, spikes: bool = False) -> Array:
        backend, step, stations = gathers.backend, self._grid.step, self._stations()
        traces = time_last(backend, cube[: gathers.samples])[:, 0]
        if spikes:
            return traces[backend.index(np.round(gathers.offsets / step - stations[0]).clip(0, len(stations) - 1))]
        traces = traces / backend.constant(self.scene.line_source_gain(gathers.samples))
        volume = backend.xp.broadcast_to(traces, (len(gathers), *traces.shape))
        traces, dips = at_true_offsets(volume, step * stations, gathers, self.scene), self.scene.floor.slopes.real
        return (
            tilted(gathers, traces, self.scene, np.full(len(gathers), -dips.mean()), BETWEEN) if dips.any() else traces
        )

    def with_traces(self, cube: Array, cells: np.ndarray) -> "FlatEarth":
        gather, offsets = self._central(), self._grid.step * self._stations()
        backend = gather.backend
        traces = time_last(backend, cube).swapaxes(0, 1) / backend.constant(self.scene.line_source_gain(len(cube)))
        whole = Gathers.on_line(backend, traces, gather.dt, offsets, gather.sources)
        whole = replace(whole, cells=whole.cells._replace(gathers=gather.cells.gathers))
        return FlatEarth(whole, self.wanted, self.scene, self._grid)


class _Filler(NamedTuple):
    """It stands apart from the surface, so that the surface's cache makes no cycle that would keep arrays alive."""

    recorded: Gathers
    scene: Scene
    signs: list[int]
    offsets: np.ndarray
    gap: int
    gaps: str
    wavelet: Wavelet | None
    multiples: Traces | None  # at any offsets

    def side(self, numbers: np.ndarray, sign: int) -> Array:
        gathers = self.recorded.select(np.searchsorted(self.recorded.cells.gathers, numbers))
        primaries = gathers.without(self.multiples(gathers)) if self.multiples else gathers
        dense = dense_side(primaries, self.scene, sign, self.offsets, self.gap, self.gaps, self.wavelet)
        if self.multiples:
            like = Gathers.on_line(gathers.backend, dense, gathers.dt, sign * self.offsets, gathers.sources)
            weights = gathers.backend.constant(far_weights(gathers, self.scene, self.offsets)[:, None])
            dense += self.multiples(replace(like, cells=like.cells._replace(gathers=numbers))) * weights
        return dense

    def sides(self, numbers: tuple[int, ...]) -> list[Array]:
        return [self.side(np.array(numbers), sign) for sign in self.signs]


def _plane_waves(
    sides: Callable[[tuple[int, ...]], list[Array]], waves: PlaneWaves, fourier: DampedFourier, offsets: np.ndarray,
    numbers: tuple[int, ...], gain: Array | None = None,
) -> list[Array]:  # fmt: skip
    analysis = waves.analysis(offsets)
    return [waves.apply(analysis, fourier.forward(side, gain)) for side in sides(numbers)]
