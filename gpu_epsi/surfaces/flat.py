"""Each gather alone, as over a flat earth. In plane waves, every sum over the surface is a plain product."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.dense import dense_side, near_zero
from gpu_epsi.infill.sides import offset_grid, signs_of
from gpu_epsi.operators.plane_waves import DampedFourier, PlaneWaves, vertical_rate
from gpu_epsi.operators.products import FlatProduct
from gpu_epsi.operators.volumes import time_first, time_last
from gpu_epsi.surfaces.sampling import at_true_offsets
from gpu_epsi.surfaces.stations import Grid, far_taper, steep_waves, surface_reflection
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.model import Traces
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.square import Square
from gpu_epsi.wavefield.surface import Leg, Path, SquareSurface
from gpu_epsi.wavefield.wavelet import Wavelet

PERIOD_STEP = 5.0  # dominant wavelengths, so that trials of nearby floors share their matrices


class Bounce(NamedTuple):
    """Where a path meets the floor, summed over its bounces: from the shot, towards the receiver."""

    offsets: float
    legs: float  # each is the distance that a ray covers along the line while it crosses the water once


# A gather stands in for the one that is shot two legs away, over beds that tend to dip as the floor does.
AT_RECEIVER, AT_SOURCE = Bounce(1, -1), Bounce(0, 3)
BETWEEN = Bounce(2 / 3, 0)  # for a convolution, both parts of which hold some of the dip's delay already


def _bounce(path: Path) -> Bounce:
    ends = {
        (False, True): AT_RECEIVER,
        (True, False): AT_SOURCE,
        (True, True): Bounce(1, 0),
        (False, False): BETWEEN,
    }
    return ends[path[0] is Leg.FLOOR, path[-1] is Leg.FLOOR]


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
        self, recorded: Gathers, wanted: Gathers, scene: Scene, grid: Grid, wavelet: Wavelet | None = None
    ) -> None:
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
        self._plane_waves = lru_cache(4)(partial(_plane_waves, self._filler(), self._waves, self.fourier, self.offsets))

    def _filler(self) -> "_Filler":
        return _Filler(self.recorded, self.scene, self._signs, self.offsets, self._gap, self._grid.gaps, self._wavelet)

    def plane_waves(self, gathers: Gathers) -> list[Array]:
        """For each side, `[gather, wavenumber, frequency]`."""
        return self._plane_waves(tuple(gathers.cells.gathers.tolist()))

    def delay(self, floors: np.ndarray) -> Array:
        """`[floor, wavenumber, frequency]`: down to floors of these times, and back."""
        backend, floors = self.recorded.backend, floors if np.ptp(floors) else floors[:1]
        return self._taper * elementary.exp(backend.xp, backend.upload(-floors[:, None, None]) * self._rate)

    def traces(self, gathers: Gathers, sides: list[Array]) -> Array:
        """Plane waves of each side at the gathers' offsets. One gather's offsets may serve many wavefields."""
        spectra = self._waves.at_offsets(gathers.offsets, dict(zip(self._signs, sides)))
        return gathers.backend.xp.ascontiguousarray(self.fourier.inverse(spectra)[..., : gathers.samples])

    def _tilted(self, gathers: Gathers, sides: list[Array], bounce: Bounce) -> Array:
        traces, dips = self.traces(gathers, sides), -self.scene.floor.slope_at(gathers.sources).real
        matters = np.abs(dips).max() * gathers.distances.max() > 0.01 * self.scene.period
        return tilted(gathers, traces, self.scene, dips, bounce) if matters else traces

    def _product(self, path: Path, gathers: Gathers) -> Array:
        bounces, floors = path.count(Leg.FLOOR), self.scene.under_shots(gathers)
        factor = self.delay(bounces * floors) if bounces else self._taper
        sides = [factor * data ** path.count(Leg.DATA) for data in self.plane_waves(gathers)]
        return self._tilted(gathers, sides, _bounce(path))

    def products(self, paths: list[Path]) -> list[Traces]:
        return [partial(self._product, path) for path in paths]

    def multiples(self, wavelet: Wavelet, shots: Gathers | None = None) -> Traces:
        scene, laplace, dt = self.scene, self.fourier.laplace, self.recorded.dt
        # The transforms are unitary, and a point source's differs from that of its gained traces by this root.
        scale = np.sqrt(2 * np.pi) * (np.sqrt(laplace / dt) / scene.velocity if scene.point_source else 1)
        backend = self.recorded.backend
        reflection = surface_reflection(backend, scene, wavelet, laplace, dt, self._waves.wavenumbers)
        factor = backend.transposed(reflection) * backend.upload(np.atleast_1d(scale))

        def traces(gathers: Gathers) -> Array:
            sides = [data * data * factor / (1 + factor * data) for data in self.plane_waves(gathers)]
            return self._tilted(gathers, sides, BETWEEN)

        return traces

    def refilled(self, wavelet: Wavelet) -> "FlatEarth":
        return FlatEarth(self.recorded, self.wanted, self.scene, self._grid, wavelet)

    def near_gap(self, gathers: Gathers, offsets: np.ndarray) -> Array:
        sign = self._signs[-1 if offsets.sum() >= 0 else 0]
        return near_zero(gathers, self._filler().side(gathers.cells.gathers, sign), self.offsets, offsets)

    def _stations(self) -> np.ndarray:
        """Signed offsets, in steps."""
        reach = round(self.recorded.distances[self.recorded.exists].max() / self._grid.step)
        return np.arange(-reach, reach + 1)

    def _central(self) -> Gathers:
        return self.recorded.select(self.recorded.fullest(1))

    def square(self) -> Square:
        gather, scene, step, stations = self._central(), self.scene, self._grid.step, self._stations()
        backend, (grid, gap), reach = gather.backend, offset_grid(gather, scene, step), int(stations[-1])
        sides = [dense_side(gather, scene, sign, grid, gap, self._grid.gaps, self._wavelet)[0] for sign in self._signs]
        traces = backend.xp.concatenate([sides[0][reach:0:-1], sides[-1][: reach + 1]])
        cube = time_first(backend, traces[:, None] * backend.constant(scene.line_source_gain(gather.samples)))
        offsets = stations[:, None]
        known = np.isin(np.abs(offsets), np.round(gather.distances[gather.live] / step))
        floor = np.hypot(scene.under_shots(gather), step * offsets / scene.velocity)
        taper = far_taper(offsets, reach, step / scene.wavelength)
        midpoints = gather.positions - step * offsets / 2
        return Square(backend, cube, gather.dt, step, offsets, midpoints, known, taper, floor, FlatProduct(backend), scene.wavelet_tail)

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

    def side(self, numbers: np.ndarray, sign: int) -> Array:
        gathers = self.recorded.select(np.searchsorted(self.recorded.cells.gathers, numbers))
        return dense_side(gathers, self.scene, sign, self.offsets, self.gap, self.gaps, self.wavelet)


def _plane_waves(
    filler: _Filler, waves: PlaneWaves, fourier: DampedFourier, offsets: np.ndarray, numbers: tuple[int, ...]
) -> list[Array]:
    analysis = waves.analysis(offsets)
    return [waves.apply(analysis, fourier.forward(filler.side(np.array(numbers), sign))) for sign in filler.signs]
