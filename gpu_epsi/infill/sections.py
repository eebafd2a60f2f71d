"""Shot gathers to every pair of stations along a line, de-aliased in offset and in shot.

Each gather is interpolated in offset first. Each offset is then interpolated along the line, where events are nearly
flat. The near gap is filled in between, in midpoint gathers, whose moveout no dip disturbs.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.infill.moveout import SCANNED, fill_gap
from gpu_epsi.infill.radon import radon_filled
from gpu_epsi.infill.sides import outward
from gpu_epsi.operators.banded import widest_bounce
from gpu_epsi.operators.kriging import stencils
from gpu_epsi.operators.plane_waves import DampedFourier
from gpu_epsi.operators.volumes import mix, ramp
from gpu_epsi.wavefield.dense import DenseLine, Sections
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.upgoing import Source
from gpu_epsi.wavefield.water import Water

COARSEST = 0.42  # dominant wavelengths between stations; on a coarser grid the sum over the surface aliases
MOST_SUBDIVISIONS = 3
SPARSE_SHOTS = 0.9  # dominant wavelengths between shots, beyond which the floor's slope is taken out first
WIDE_HOLE = 1.4  # the same, for a single hole in the line
STEEP_FLOOR = 0.12  # and for the dominant periods by which its time changes from shot to shot
BEYOND = 4.0  # dominant wavelengths of stations past each end
NEIGHBOURS = 6
RADON_SPAN = 1000.0  # m of offsets


def subdivisions(spacing: float, velocity: float, band: Band) -> int:
    """How many stations each group interval needs."""
    return int(np.clip(np.ceil(spacing / (COARSEST * velocity * band.period)), 1, MOST_SUBDIVISIONS))


def stations_under(gathers: Gathers, step: float, margin: float) -> np.ndarray:
    shots, receivers = gathers.positions, (gathers.positions[:, None] - gathers.offsets)[gathers.exists]
    first, last = min(shots[0], receivers.min()) - margin, max(shots[-1], receivers.max()) + margin
    return np.asarray(
        shots[0] + step * np.arange(np.floor((first - shots[0]) / step), np.ceil((last - shots[0]) / step) + 1)
    )


def along_line(
    backend: Backend,
    traces: Array,
    known: np.ndarray,
    wanted: np.ndarray,
    delays: tuple[np.ndarray, np.ndarray],
    out: Array,
) -> None:
    """`traces[shot, offset, time]` lie at the midpoints `known[offset, shot]`, which are NaN where there is none.

    `delays`, in samples at the known and at the wanted midpoints, are taken out meanwhile.
    """
    alike: dict[bytes, list[int]] = {}
    for offset, (places, targets) in enumerate(zip(known, wanted)):
        key = np.round(np.r_[places, targets] - targets[0], 2) + 0.0  # adding zero drops the sign of a zero
        alike.setdefault(np.nan_to_num(key, nan=np.inf).tobytes(), []).append(offset)
    time = backend.constant(np.arange(traces.shape[2]))

    def weights(places: np.ndarray, targets: np.ndarray) -> Array:
        used = np.flatnonzero(~np.isnan(places))
        used = used[np.argsort(places[used], kind="stable")]
        if not len(used):
            return backend.zeros((len(targets), len(places)))
        return stencils(places[used], targets, NEIGHBOURS).matrix(backend, used, len(places))

    def shift(sections: Array, delay: np.ndarray) -> None:
        rows, moved = sections.reshape(-1, len(time)), np.flatnonzero(np.abs(delay) > 0.05)
        if len(moved):
            index = backend.index(moved)
            rows[index] = backend.interpolate(rows[index], time - backend.upload(delay.ravel()[moved, None]))

    def interpolate(task: tuple[Array, list[int]]) -> None:
        matrix, offsets = task
        sections = backend.xp.ascontiguousarray(traces.swapaxes(0, 1)[backend.index(offsets)])
        shift(sections, -np.nan_to_num(delays[0][offsets]))
        sections = mix(backend, matrix, sections)
        shift(sections, delays[1][offsets])
        out[backend.index(offsets)] = sections

    matrices = backend.map(lambda offsets: weights(known[offsets[0]], wanted[offsets[0]]), list(alike.values()))
    tasks = [
        (matrix, offsets[part])
        for matrix, offsets in zip(matrices, alike.values())
        for part in backend.batches(len(offsets), 4 * out[0].size)
    ]
    backend.for_each(tasks, interpolate)


class LineInfill:
    """It owns the sections. Their near gap can be filled again, once a wavelet is known."""

    def __init__(self, gathers: Gathers, water: Water, band: Band, step: float, by_radon: bool = False) -> None:
        backend, shots = gathers.backend, gathers.positions
        self._backend, self._dt, self._water, self._band = backend, gathers.dt, water, band
        grid, gap, sides = outward(gathers, water, band, step, 0.0)
        stations = stations_under(gathers, step, BEYOND * water.velocity * band.period)
        apart = np.diff(shots) / (water.velocity * band.period)
        sparse = np.median(apart) > SPARSE_SHOTS or apart.max() > WIDE_HOLE
        self._flattens = sparse or np.median(np.abs(np.diff(water.floor_at(shots)))) > STEEP_FLOOR * band.period
        self._grid = grid
        self.sections = Sections(backend.zeros((len(grid), len(stations), len(gathers.time))), stations, gap)
        # By reciprocity, both sides of a spread sample the same sections.
        recorded = sides[0].traces if len(sides) == 1 else backend.xp.concatenate([side.traces for side in sides])
        midpoints = np.concatenate(
            [np.where(s.covered, shots[:, None] - s.sign * grid[gap:] / 2, np.nan) for s in sides]
        ).T
        self._move(recorded, grid[gap:], midpoints, stations - grid[gap:, None] / 2, self.sections.traces[gap:])
        if by_radon:
            self._fill_by_radon(gathers, midpoints)
        elif gap:
            near = slice(gap, min(len(grid), gap + int((SCANNED + 4 * gathers.spacing) / step) + 1))
            centres = np.unique(midpoints[0][~np.isnan(midpoints[0])])
            count = near.stop - gap
            traces = backend.zeros((count, len(centres), len(gathers.time)))
            self._move(recorded, grid[near], midpoints[:count], np.tile(centres, (count, 1)), traces)
            traces, live = backend.xp.ascontiguousarray(traces.swapaxes(0, 1)), np.ones((len(centres), count), bool)
            self._common_midpoints = Gathers(backend, traces, live, grid[near], centres, gathers.dt)
            self.fill_gap()

    def _fill_by_radon(self, like: Gathers, midpoints: np.ndarray) -> None:
        """The near gap and the missing shots, as far out as its hyperbolas hold. `midpoints` are those recorded."""
        backend, (traces, stations, gap), step = self._backend, self.sections, self.sections.step
        count = min(int(np.searchsorted(self._grid, np.abs(like.offsets).max())), gap + int(RADON_SPAN / step))
        offset, known = np.arange(count)[:, None], np.zeros((count, len(stations)), bool)
        row, column = np.nonzero(~np.isnan(midpoints[: count - gap]))
        known[
            gap + row, np.round((midpoints[row, column] + self._grid[gap + row] / 2 - stations[0]) / step).astype(int)
        ] = True
        station = np.arange(len(stations)) + offset // 2  # of each bin's traces
        cells = offset * len(stations) + station.clip(0, len(stations) - 1)
        known, rows = known.ravel()[cells], traces.reshape(-1, traces.shape[2])
        data = backend.xp.ascontiguousarray(rows[backend.index(cells)].swapaxes(1, 2))
        filled = radon_filled(like, data, known, self._grid[:count], self._water, self._band).swapaxes(1, 2)
        # A bin that lacks its near or its far offsets, at the line's ends, cannot fix a hyperbola.
        thirds = np.array_split(known[gap:], 3)
        full = np.flatnonzero(thirds[0].any(axis=0) & thirds[2].any(axis=0))
        if len(full):
            bins = np.arange(len(stations))
            near = np.flatnonzero(thirds[0].any(axis=0))
            source = np.where(offset < gap, near[np.searchsorted(near, bins).clip(0, len(near) - 1)], bins)
            row, column = np.nonzero((station < len(stations)) & ((offset < gap) | np.isin(bins, full)))
            rows[backend.index(cells[row, column])] = filled[backend.index(row), backend.index(source[row, column])]

    def _move(self, traces: Array, offsets: np.ndarray, known: np.ndarray, wanted: np.ndarray, out: Array) -> None:
        water = self._water

        def delay(midpoints: np.ndarray) -> np.ndarray:
            travel = offsets[:, None] / water.velocity
            return (np.hypot(water.floor_at(midpoints), travel) - np.hypot(water.floor.min(), travel)) / self._dt

        if self._flattens:
            delays = delay(known), delay(wanted)
        else:  # beyond the ends the last trace is repeated, and moved with the floor
            low, high = np.nan_to_num(known, nan=np.inf).min(axis=1), np.nan_to_num(known, nan=-np.inf).max(axis=1)
            delays = np.zeros(known.shape), delay(wanted) - delay(np.clip(wanted, low[:, None], high[:, None]))
        along_line(self._backend, traces, known, wanted, delays, out)

    def fill_gap(self, source: Source | None = None) -> None:
        traces, stations, gap = self.sections
        if gap:
            near, offsets = self._common_midpoints, self._grid[:gap]
            inner = fill_gap(
                near, offsets, replace(self._water, floor=self._water.floor_at(near.positions)), self._band, source
            )
            self._move(inner, offsets, np.tile(near.positions, (gap, 1)), stations - offsets[:, None] / 2, traces[:gap])


def dense_line(like: Gathers, sections: Sections, water: Water, band: Band) -> DenseLine:
    backend, (traces, stations, _) = like.backend, sections
    fourier = DampedFourier(backend, len(like.time), like.dt, band.top)
    gain = backend.upload(water.line_source_gain(len(like.time)))

    def by_frequency(part: Callable[[slice], Array], reach: int) -> Array:
        out = backend.zeros((len(fourier.laplace), (reach + 1) * len(stations) + 1), backend.complex)

        def transform(offsets: slice) -> None:
            spectra = fourier.forward((part(offsets) * gain).reshape(-1, len(gain)))
            out[:, offsets.start * len(stations) : offsets.stop * len(stations)] = spectra.swapaxes(0, 1)

        backend.for_each(backend.batches(reach + 1, 4 * traces[0].size), transform)
        return out

    def floor_reflection(offsets: slice) -> Array:
        distance = np.arange(offsets.start, offsets.stop)[:, None] * sections.step
        end = water.reflection_end(water.floor_at(stations - distance / 2), distance, band.period)
        return traces[offsets] * (1 - ramp(backend, like.time, end, 0.65 * band.period))

    reach = len(traces) - 1
    near = min(reach, int(widest_bounce(water.floor_at(stations).max(), water.velocity) / sections.step) + 1)
    spectra = by_frequency(traces.__getitem__, reach), by_frequency(floor_reflection, near)
    return DenseLine(like, stations, fourier, gain, *spectra, water, band)
