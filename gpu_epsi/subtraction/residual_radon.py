"""What a subtraction left of the multiples, found by their moveout on midpoint gathers.

Alone, a Radon filter would take noise and primaries too. This one takes only what lies where the predicted multiples
lie in its panel, with velocities that are picked from the primaries.
"""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.semblance import Moveout, picked, semblance
from gpu_epsi.operators.sparse_radon import SparseRadon
from gpu_epsi.operators.volumes import smooth
from gpu_epsi.subtraction.guard import ENOUGH, Guard
from gpu_epsi.subtraction.planting import PLACES, events_at, reflections
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import FIRST_MULTIPLE, Scene

MAX_OFFSET_RATIO = 0.9  # offset over the first multiple's vertical path; beyond it, moveouts are no parabolas
FASTEST = 1.8  # times the water's: the velocity that primaries may have reached at the first multiple
LEAST_MOVEOUT, CUT = 4.0, 1.5  # dominant periods: at the far offset, and within which all is primary
LEFT = 0.2  # the share of the multiples' power that is believed to be left
FEWEST_CHANNELS, FADED_CHANNELS = 24, 8
ITERATIONS, GUIDE_ITERATIONS = 4, 2
PICKED_SPAN = 16.0  # dominant wavelengths of midpoints that share their velocities


class _Filter(NamedTuple):
    radon: SparseRadon
    moveout: Moveout
    period: float  # in samples
    first: int  # sample; no multiple comes earlier

    def __call__(self, left: Array, multiples: Array) -> Array:
        radon, backend = self.radon, self.radon.radon.backend
        xp, out = backend.xp, backend.zeros(left.shape)
        left, multiples = (
            xp.ascontiguousarray(self.moveout.flattened(v)[..., self.first :]) for v in (left, multiples)
        )
        level, strength = radon.level(left), radon.level(multiples)
        panels = radon.panels(left / level, ITERATIONS)
        guide = radon.panels(multiples / strength * (left != 0), GUIDE_ITERATIONS)
        guide[: left.shape[2]] *= (strength / level).transpose(2, 1, 0)
        found, expected = (
            abs(smooth(backend, xp.ascontiguousarray((part * part).transpose(2, 1, 0)), 1, self.period))
            for part in (panels, guide)
        )
        share = (LEFT * expected / (LEFT * expected + found + backend.tiny)).transpose(2, 1, 0)
        panels *= share * radon.curved(left, CUT)
        out[..., self.first :] = radon.gathers(panels) * level
        return self.moveout.restored(out)


def _midpoint_cells(gathers: Gathers) -> np.ndarray:
    """`[midpoint, channel]`: places in the flattened shots, or one past their end. A midpoint spans one shot's step."""
    count, channels = gathers.live.shape
    step = float(np.median(np.diff(gathers.positions))) if count > 1 else np.inf
    row = np.arange(count) + np.r_[0, np.cumsum((np.round(np.diff(gathers.positions) / step) - 1).clip(0))].astype(int)
    row = row[:, None] - np.round(np.median(gathers.offsets, axis=0) / 2 / step).astype(int)
    cells = np.full((np.ptp(row) + 1, channels), count * channels)
    cells[row - row.min(), np.arange(channels)] = np.arange(count * channels).reshape(count, channels)
    return cells[(cells < count * channels).sum(axis=1) >= min(FEWEST_CHANNELS, channels)]


class _Residual:
    """The part of one subline where the filter can work: what is left there, and what was predicted."""

    def __init__(self, near: Gathers, multiples: Array, scene: Scene) -> None:
        self.near, self._scene, self._offsets = near, scene, np.median(near.offsets, axis=0)
        self._backend = backend = near.backend
        self._squares = (near.offsets**2 - self._offsets**2) / (scene.velocity * near.dt) ** 2
        left = (near.traces - multiples) * backend.upload(near.live[..., None])
        self.left, self.multiples = (self._moved(part, 1) for part in (left, multiples))
        self._radon: SparseRadon | None = None

    def _moved(self, volume: Array, sign: int) -> Array:
        """To the offsets that all gathers share, or back; by the water's moveout, which is the multiples'."""
        return self._backend.warp(volume, sign * self._squares) if self._squares.any() else volume

    def _picks(self, primaries: Array, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """From one gather: the velocities, and the moveouts that they leave to the floor's multiples."""
        near, water, period = self.near, self._scene.velocity, self._scene.period
        velocity = picked(
            semblance(near.backend, primaries, self._offsets, near.dt, period), near.dt, period, floor, water
        )
        time, far = near.time, np.abs(self._offsets).max()
        moveouts = np.hypot(time, far / water) - np.hypot(time, far / velocity)
        return velocity, moveouts[time >= min(2 * floor, time[-1])]

    def _filter(self, velocity: np.ndarray, moveouts: np.ndarray) -> _Filter:
        near, scene, period = self.near, self._scene, self._scene.period
        first = int(FIRST_MULTIPLE * scene.floor.at(near.midpoints).min() / near.dt)
        if not self._radon:
            span, samples = (-2 * period, 1.15 * moveouts.max() + 2 * period), near.samples - first
            self._radon = SparseRadon(near.backend, self._offsets, span, samples, near.dt, period, scene.passband.top)
        return _Filter(self._radon, Moveout(near.backend, self._offsets, velocity, near.dt), period / near.dt, first)

    def kept(self) -> float:
        """The least share of primaries that are planted on one shot. Zero if the moveouts are too much alike."""
        shot, scene = self.near.fullest(1), self._scene
        gather, index = self.near.select(shot), self._backend.index(shot)
        floor, left = float(scene.under_shots(gather)[0]), self.left[index]
        velocity, moveouts = self._picks(left[0], floor)
        if np.median(moveouts) < LEAST_MOVEOUT * scene.period:
            return 0.0
        radon, weight = self._filter(velocity, moveouts), scene.fit_weight(gather)
        end = min(scene.fit_end(gather), gather.time[-1])
        starts = 2 * floor + np.array(PLACES) * (end - 2 * floor) + 2 * scene.period
        along_picks = [np.hypot(t, gather.offsets / np.interp(t, gather.time, velocity)) for t in starts]
        shares = []
        for events in (reflections(gather, scene, weight), events_at(gather, scene.passband, weight, along_picks)):
            guard = Guard(gather.holding(left), events, None, weight, scene.period)
            shares.append(guard.kept(guard.both(lambda case: radon(case.traces, self.multiples[index]))))
        return min(shares)

    def multiples_left(self) -> Array:
        near, backend, scene = self.near, self._backend, self._scene
        cells, padding = _midpoint_cells(near), backend.zeros((1, near.samples))
        left, predicted = (
            backend.xp.concatenate([v.reshape(-1, near.samples), padding]) for v in (self.left, self.multiples)
        )
        floors, out = np.r_[scene.floor.at(near.midpoints).ravel(), np.nan], backend.zeros(left.shape)
        count = max(1, round(np.ptp(near.positions) / (PICKED_SPAN * scene.wavelength)))
        for block in np.array_split(cells, min(count, len(cells))) if len(cells) else ():
            fullest = block[np.argsort(-(block < near.live.size).sum(axis=1), kind="stable")[0]]
            radon = self._filter(*self._picks(left[backend.index(fullest)], float(np.nanmedian(floors[fullest]))))
            for part in backend.batches(len(block), near.traces[0].size // 2):
                index = backend.index(block[part])
                out[index] = radon(left[index], predicted[index])
        return self._moved(out[:-1].reshape(near.traces.shape), -1) * scene.where_multiples_can_be(near)


def remove_residual_by_radon(gathers: Gathers, multiples: Array, scene: Scene, kept: float) -> bool:
    """Add to `multiples`, which are like the gathers, those that moveout shows to be left.

    Their filters `kept` that share of planted primaries. False, and no change, where the moveouts differ too little or
    primaries would suffer. A lone shot is no midpoint gather: in it, a primary's dip can pass for a multiple's moveout.
    """
    first = 2 * float(scene.under_shots(gathers).min())
    reach = min(MAX_OFFSET_RATIO * scene.velocity * first, gathers.distances.max())
    widest = np.hypot(first, reach / scene.velocity) - np.hypot(first, reach / (FASTEST * scene.velocity))
    if widest < LEAST_MOVEOUT * scene.period or gathers.time[-1] < 1.1 * first or len(gathers) == 1:
        return False
    backend, share = gathers.backend, None
    for line in gathers.by_subline():
        offsets = line.offsets[line.fullest(1)[0]]
        offsets = offsets[np.abs(offsets) <= reach]
        if len(offsets) < FEWEST_CHANNELS:
            continue
        near = line.at_offsets(offsets)
        residual = _Residual(near, near.part_of(multiples, gathers), scene)
        share = share or min(residual.kept(), 1.0)
        if kept * share < ENOUGH:
            return False
        fade = np.clip((reach - near.distances) / (FADED_CHANNELS * gathers.spacing), 0, 1)
        found = residual.multiples_left() * backend.upload(
            (fade if reach < gathers.distances.max() else 1 + 0 * fade)[..., None]
        )
        row, column = np.nonzero(near.live & (np.diff(near.cells.channels, prepend=-1) > 0))
        cells = np.searchsorted(gathers.cells.gathers, near.cells.gathers)[row], near.cells.channels[row, column]
        multiples[tuple(map(backend.index, cells))] += found[backend.index(row), backend.index(column)]
    return share is not None
