"""Shot gathers to common-offset sections at any midpoints along a line, de-aliased in offset and in shot.

Each gather is interpolated in offset first. Each offset is then interpolated along the line, where events are nearly
flat. The near gap is filled in between, in midpoint gathers, whose moveout no dip disturbs.
"""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.holes import bridge_along
from gpu_epsi.infill.moveout import fill_gap, scanned_reach
from gpu_epsi.infill.sides import offset_grid, one_side, reflections, signs_of
from gpu_epsi.operators.dealiasing import between
from gpu_epsi.operators.kriging import kriging_on_device
from gpu_epsi.operators.volumes import hats, mix
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene
from gpu_epsi.wavefield.wavelet import Wavelet

SPARSE_SHOTS = 0.9  # dominant wavelengths between shots, beyond which the floor's slope is taken out first
WIDE_HOLE = 1.4  # the same, for a single hole in the line
STEEP_FLOOR = 0.12  # and for the dominant periods by which its time changes from shot to shot
NEIGHBOURS = 6
NEGLIGIBLE_DELAY = 0.007  # dominant periods
UNALIASED_SHOTS = 0.42  # dominant wavelengths between them
FEWEST_SHOTS, MOST_BETWEEN = 8, 3  # more new shots for each would lean on frequencies that were not recorded
PATCH = (6.0, 6, 5.0)  # to each side, where events are planes: dominant wavelengths of offset, shots, and periods


def midpoints_at(gathers: Gathers, sign: int, distances: np.ndarray) -> np.ndarray:
    """`[distance, gather]`: the places where one side's midpoints would lie at these offsets."""
    if not (gathers.sources.imag.any() or gathers.receivers.imag.any()):
        return gathers.sources - sign * distances[:, None] / 2
    channels = np.flatnonzero(np.median(sign * gathers.offsets, axis=0) >= 0)[::sign]
    known, midpoints = np.median(gathers.distances[:, channels], axis=0), gathers.midpoints[:, channels]
    # Along the line all shots share one shape, and so their weights of interpolation.
    behind = np.median(midpoints.real - gathers.positions[:, None], axis=0)
    along = np.interp(distances, known, behind) - sign * (distances - known[-1]).clip(0) / 2
    across = np.stack([np.interp(distances, known, row) for row in midpoints.imag], axis=1)
    return gathers.positions + along[:, None] + 1j * across


def _clipped(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Beyond its ends, a section repeats them."""
    return wanted if np.isnan(known).all() else wanted.clip(np.nanmin(known), np.nanmax(known))


class AlongLine(NamedTuple):
    """Interpolation of common-offset traces between midpoints."""

    like: Gathers
    scene: Scene
    flattens: bool  # the floor's slope is taken out meanwhile; otherwise only the ends are moved with it
    neighbours: int

    @classmethod
    def of(cls, gathers: Gathers, scene: Scene, gaps: str, ratio: int = 1) -> "AlongLine":
        """For so many times the gathers' own shots."""
        apart = np.diff(gathers.positions, append=gathers.positions[-1]) / (ratio * scene.wavelength)
        steep = np.median(np.abs(np.diff(scene.under_shots(gathers), prepend=0))) > ratio * STEEP_FLOOR * scene.period
        sparse = np.median(apart) > SPARSE_SHOTS or apart.max() > WIDE_HOLE
        like = gathers.select(slice(1))
        like = like.holding(like.traces.copy())  # which does not keep the others alive
        return cls(like, scene, bool(sparse or steep or scene.on_map), 2 if gaps == "nmo" else NEIGHBOURS)

    def _delays(self, offsets: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In samples."""
        floor, travel = self.scene.floor, offsets[:, None] / self.scene.velocity
        if not np.ptp(floor.time):
            return np.zeros(known.shape), np.zeros(wanted.shape)

        def delay(midpoints: np.ndarray) -> np.ndarray:
            time = np.hypot(floor.at(np.nan_to_num(midpoints, posinf=0, neginf=0)), travel)
            return (time - np.hypot(floor.time.min(), travel)) / self.like.dt

        if self.flattens:
            return delay(known) * np.isfinite(known), delay(wanted)
        low = np.nan_to_num(known.real, nan=np.inf).min(axis=1, keepdims=True)
        high = np.nan_to_num(known.real, nan=-np.inf).max(axis=1, keepdims=True)
        return np.zeros(known.shape), delay(wanted) - delay(wanted.real.clip(low, high))

    def _shift(self, sections: Array, delay: np.ndarray) -> None:
        backend, rows = self.like.backend, sections.reshape(-1, sections.shape[2])
        moved = np.flatnonzero(np.abs(delay) > NEGLIGIBLE_DELAY * self.scene.period / self.like.dt)
        if len(moved):
            index = backend.index(moved)
            rows[index] = backend.warp(rows[index], shift=-delay.ravel()[moved])

    def _interpolated(self, sections: Array, known: np.ndarray, wanted: np.ndarray) -> Array:
        """Most offsets have the same weights."""
        backend, kinds = self.like.backend, dict[bytes, int]()
        places = np.round((np.c_[known, wanted] - wanted[:, :1]) / self.scene.wavelength, 4)
        kind = [kinds.setdefault(row.tobytes(), len(kinds)) for row in places]
        rows = [np.split(np.frombuffer(key), [known.shape[1]]) for key in kinds]
        if len(rows) == 1 and (same := _clipped(*rows[0])[:, None] == rows[0][0]).any(axis=1).all():
            return sections.take(backend.index(same.argmax(axis=1)), axis=1)
        matrices = kriging_on_device(backend, rows, self.neighbours)
        return mix(backend, matrices if len(kinds) in (1, len(kind)) else matrices[backend.index(kind)], sections)

    def __call__(self, sections: Array, offsets: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> Array:
        """From `sections[offset, trace, time]` at the places `known`, NaN for none, to those at `wanted`.

        It overwrites the sections.
        """
        before, after = self._delays(offsets, known, wanted)
        self._shift(sections, -before)
        out = self._interpolated(sections, known.real, wanted.real)
        bridge_along(self.like, self.scene, sections, known.real, wanted.real, out)
        self._shift(out, after)
        return out


class NearGap(NamedTuple):
    """What is needed to fill the near gap of a line, as often as a better wavelet is found."""

    beside: Gathers  # common midpoints
    offsets: np.ndarray  # of the gap, m
    along: AlongLine
    gaps: str

    def at(self, midpoints: np.ndarray, wavelet: Wavelet | None) -> Array:
        """`[offset, midpoint, time]`, at the places `midpoints[offset, midpoint]`."""
        inner = fill_gap(self.beside, self.offsets, self.along.scene, self.gaps, wavelet).swapaxes(0, 1)
        known = np.tile(self.beside.sources, (len(self.offsets), 1))
        return self.along(self.beside.backend.xp.ascontiguousarray(inner), self.offsets, known, midpoints)


class Sections:
    """Of one subline, at the offsets `grid`, `step` metres apart. By reciprocity, both sides sample the same ones."""

    def __init__(self, gathers: Gathers, scene: Scene, step: float, gaps: str, needed: float = np.inf) -> None:
        """Only offsets up to `needed` steps will be asked for, and the near gap."""
        grid, self.gap = offset_grid(gathers, scene, step)
        self.grid = grid[grid <= max((needed + 0.5) * step, scanned_reach(grid[self.gap :], scene))]
        self._along, self._gaps, backend = AlongLine.of(gathers, scene, gaps), gaps, gathers.backend
        recorded, far, signs = self.grid[self.gap :], gathers.distances[gathers.exists].max(), signs_of(gathers)
        self._traces = backend.zeros((len(recorded), len(signs), len(gathers), gathers.samples))
        covered = np.zeros(self._traces.shape[:3], bool)

        def resample(batch: slice) -> None:
            some = reflections(gathers.select(batch), scene)
            for number, sign in enumerate(signs):
                side = one_side(some, scene, sign, recorded, far, borrows=False)
                self._traces[:, number, batch], covered[:, number, batch] = side.traces.swapaxes(0, 1), side.covered.T

        backend.for_each(gathers.batches(1), resample)
        places = np.stack([midpoints_at(gathers, sign, recorded) for sign in signs], axis=1)
        self._midpoints = np.where(covered, places, np.nan).reshape(len(recorded), -1)
        apart = float(np.median(np.diff(gathers.positions))) if len(gathers) >= FEWEST_SHOTS else 0.0
        ratio = min(int(np.ceil(apart / step - 0.25)), MOST_BETWEEN + 1)
        if ratio > 1 and apart > UNALIASED_SHOTS * scene.wavelength and gaps != "nmo" and not scene.on_map:
            self._add_shots(np.diff(gathers.positions) / apart, ratio, places)
            self._along = AlongLine.of(gathers, scene, gaps, ratio)

    def _add_shots(self, steps: np.ndarray, ratio: int, places: np.ndarray) -> None:
        """So that there are `ratio` times as many. `steps` lie between the recorded ones, and are mostly one."""
        like, scene, offsets = self._along.like, self._along.scene, self.grid[self.gap :]
        backend, slots = like.backend, np.r_[0, np.cumsum(np.round(steps).clip(1))].astype(int)
        (count, sides, _), known = places.shape, self._midpoints.reshape(places.shape)
        traces = backend.zeros((count, sides, slots[-1] + 1, ratio, like.samples))
        every, covered = np.arange(traces.shape[2] * ratio) / ratio, np.zeros(traces.shape[:4], bool)
        midpoints = (places @ hats(every, slots).T).reshape(covered.shape)
        covered[:, :, slots, 0] = ~np.isnan(known)
        covered[:, :, :-1, 1:] = (covered[:, :, :-1, 0] & covered[:, :, 1:, 0])[..., None]
        across, periods = PATCH[0] * scene.wavelength / (self.grid[1] - self.grid[0]), PATCH[2] * scene.period / like.dt
        halves = min(round(across), count), PATCH[1], min(round(periods), like.samples)
        start = int(np.clip((scene.floor.time.min() - 2 * scene.period) / like.dt, 0, like.samples / 2))
        for side in range(sides):
            even = traces[:, side, :, 0]
            even[:, backend.index(slots)] = self._traces[:, side]
            if len(rows := np.flatnonzero(~covered[:, side, :, 0].all(axis=1))):  # holes would spread over a patch
                given, wanted = self._traces[:, side][backend.index(rows)], midpoints[rows, side, :, 0]
                even[backend.index(rows)] = self._along(given, offsets[rows], known[rows, side], wanted)
            top, new = scene.passband.top * like.dt, traces[:, side, :, 1:, start:]
            between(backend, even[..., start:], ratio, halves, top, new)
        self._traces = traces.reshape(count, sides, -1, like.samples)
        self._midpoints = np.where(covered, midpoints, np.nan).reshape(count, -1)

    def at(self, offsets: slice, midpoints: np.ndarray) -> Array:
        """`[offset, midpoint, time]` for a run of the grid beyond the gap, at `midpoints[offset, midpoint]`."""
        own = slice(offsets.start - self.gap, offsets.stop - self.gap)
        traces = self._traces[own].reshape(*self._midpoints[own].shape, -1).copy()
        return self._along(traces, self.grid[offsets], self._midpoints[own], midpoints)

    def batches(self, count: int, last: int | None = None) -> list[slice]:
        """Runs of the grid beyond the gap and before `last`, for `count` midpoints."""
        last = min(last or len(self.grid), len(self.grid))
        runs = self._along.like.backend.batches(last - self.gap, 2 * count * self._traces.shape[3])
        return [slice(run.start + self.gap, run.stop + self.gap) for run in runs]

    def near_gap(self) -> NearGap | None:
        if not self.gap:
            return None
        like, scene, recorded = self._along.like, self._along.scene, self.grid[self.gap :]
        near = slice(self.gap, self.gap + int(np.searchsorted(recorded, scanned_reach(recorded, scene), "right")))
        first = next(row[~np.isnan(row)] for row in self._midpoints if not np.isnan(row).all())
        centres = first[np.unique(np.round(first.real / scene.wavelength, 2), return_index=True)[1]]
        traces = self.at(near, np.tile(centres, (near.stop - near.start, 1))).swapaxes(0, 1)
        beside = Gathers.on_line(
            like.backend, like.backend.xp.ascontiguousarray(traces), like.dt, self.grid[near], centres
        )
        return NearGap(beside, self.grid[: self.gap], self._along, self._gaps)
