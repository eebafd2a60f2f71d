"""What a subtraction left of the multiples, found by their moveout on midpoint gathers.

Alone, a Radon filter would take noise and primaries too. This one takes only what lies where the predicted multiples
lie in its panel, with velocities that are picked from the primaries.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.conditioning.mutes import FIRST_MULTIPLE, fit_end, fit_weight, where_multiples_can_be
from gpu_epsi.imaging.semblance import Moveout, picked, semblance
from gpu_epsi.operators.volumes import smooth
from gpu_epsi.pipeline.sparing import ENOUGH
from gpu_epsi.prediction.radon import SparseRadon
from gpu_epsi.subtraction.planting import PLACES, events_at, reflections, shares_kept
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water

STEEPEST = 0.9  # offset over the first multiple's vertical path; beyond it, moveouts are no parabolas
FASTEST = 1.8  # times the water's: the velocity that primaries may have reached at the first multiple
LEAST_MOVEOUT, CUT = 4.0, 1.5  # dominant periods: at the far offset, and within which all is primary
LEFT = 0.2  # the share of the multiples' power that is believed to be left
FEWEST_CHANNELS, FADED_CHANNELS = 24, 8
ITERATIONS, GUIDE_ITERATIONS = 4, 2
PICKED_SPAN = 600.0  # m of midpoints that share their velocities


class _Filter(NamedTuple):
    radon: SparseRadon
    moveout: Moveout
    band: Band
    dt: float
    first: int  # sample; no multiple comes earlier

    def __call__(self, left: Array, multiples: Array) -> Array:
        radon, backend = self.radon, self.radon.radon.backend
        out = backend.zeros(left.shape)
        left, multiples = (
            backend.xp.ascontiguousarray(self.moveout.flattened(part)[..., self.first :]) for part in (left, multiples)
        )
        level, strength = radon.level(left), radon.level(multiples)
        panels = radon.panels(left / level, ITERATIONS)
        guide = radon.panels(multiples / strength * (left != 0), GUIDE_ITERATIONS)
        guide[: left.shape[2]] *= (strength / level).transpose(2, 1, 0)
        found, expected = (
            abs(
                smooth(
                    backend,
                    backend.xp.ascontiguousarray((part * part).transpose(2, 1, 0)),
                    1,
                    self.band.period / self.dt,
                )
            )
            for part in (panels, guide)
        )
        share = (LEFT * expected / (LEFT * expected + found + 1e-20)).transpose(2, 1, 0)
        panels *= share * radon.curved(left, CUT)
        out[..., self.first :] = radon.gathers(panels) * level
        return self.moveout.restored(out)


def _midpoint_cells(gathers: Gathers) -> np.ndarray:
    """`[gather, channel]`: places in the flattened shots, or one past their end. A gather spans one shot's step."""
    shots, channels = gathers.live.shape
    step = float(np.median(np.diff(gathers.positions))) if shots > 1 else np.inf
    row = np.round((gathers.positions - gathers.positions[0]) / step).astype(int)[:, None]
    row = row - np.round(gathers.offsets / 2 / step).astype(int)
    cells = np.full((np.ptp(row) + 1, channels), shots * channels)
    cells[row - row.min(), np.arange(channels)] = np.arange(shots * channels).reshape(shots, channels)
    return cells[(cells < shots * channels).sum(axis=1) >= min(FEWEST_CHANNELS, channels)]


class _Residual:
    """The part of the gathers where the filter can work: what is left there, and what was predicted."""

    def __init__(self, gathers: Gathers, multiples: Array, water: Water, band: Band, reach: float) -> None:
        self.near = near = gathers.near(reach, gathers.time[-1] + gathers.dt)
        backend, self._water, self._band = gathers.backend, water, band
        self.multiples = near.part_of(multiples, gathers)
        self.left = (near.traces - self.multiples) * backend.upload(near.live[..., None])
        self._radon: SparseRadon | None = None

    def picks(self, primaries: Array, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """From one gather: the velocities, and the moveouts that they leave to the floor's multiples."""
        near, water, period = self.near, self._water.velocity, self._band.period
        velocity = picked(
            semblance(near.backend, primaries, near.offsets, near.dt, period), near.dt, period, floor, water
        )
        time, far = near.time, np.abs(near.offsets).max()
        return velocity, (np.hypot(time, far / water) - np.hypot(time, far / velocity))[
            time >= min(2 * floor, time[-1])
        ]

    def filter_for(self, velocity: np.ndarray, moveouts: np.ndarray) -> _Filter:
        near, band = self.near, self._band
        first = int(FIRST_MULTIPLE * self._water.under_midpoints(near).min() / near.dt)
        if not self._radon:
            span = -2 * band.period, 1.15 * moveouts.max() + 2 * band.period
            self._radon = SparseRadon(near.backend, near.offsets, span, len(near.time) - first, near.dt, band)
        return _Filter(self._radon, Moveout(near.backend, near.offsets, velocity, near.dt), band, near.dt, first)

    def trial(self) -> float | None:
        """The least share kept of primaries that are planted on one shot. None if the moveouts are too much alike."""
        shot, band = self.near.fullest(1), self._band
        water, index = self._water.shots(shot), self.near.backend.index(shot)
        gather, floor = self.near.shots(shot), float(water.floor[0])
        velocity, moveouts = self.picks(self.left[index][0], floor)
        if np.median(moveouts) < LEAST_MOVEOUT * band.period:
            return None
        radon = self.filter_for(velocity, moveouts)
        weight, end = fit_weight(gather, water, band), min(fit_end(water, band), gather.time[-1])
        starts = 2 * floor + np.array(PLACES) * (end - 2 * floor) + 2 * band.period
        along_picks = [np.hypot(t, gather.offsets[None] / np.interp(t, gather.time, velocity)) for t in starts]
        left = self.left[index]
        shares = []
        for events in (
            reflections(gather, water, band, weight, end),
            events_at(gather, band, weight, end, along_picks),
        ):
            both = gather.backend.xp.concatenate([left, left + sum(events)])
            without, with_events = radon(both, gather.backend.xp.concatenate([self.multiples[index]] * 2))
            shares.append(shares_kept(events, (with_events - without)[None]).min())
        return float(min(shares))

    def multiples_left(self) -> Array:
        near, backend, water = self.near, self.near.backend, self._water
        samples, cells = len(near.time), _midpoint_cells(near)
        left, predicted = (
            backend.xp.concatenate([part.reshape(-1, samples), backend.zeros((1, samples))])
            for part in (self.left, self.multiples)
        )
        floors, out = np.r_[water.under_midpoints(near).ravel(), np.nan], backend.zeros(left.shape)
        count = max(1, round(np.ptp(near.positions) / PICKED_SPAN))
        for block in np.array_split(cells, min(count, len(cells))):
            fullest = block[np.argsort(-(block < near.live.size).sum(axis=1), kind="stable")[0]]
            radon = self.filter_for(*self.picks(left[backend.index(fullest)], float(np.nanmedian(floors[fullest]))))
            for part in backend.batches(len(block), near.traces[0].size // 2):
                index = backend.index(block[part])
                out[index] = radon(left[index], predicted[index])
        return out[:-1].reshape(near.traces.shape) * where_multiples_can_be(near, water, self._band)


def with_what_is_left(
    gathers: Gathers, multiples: Array, water: Water, band: Band, kept: float
) -> tuple[Array, float] | None:
    """The multiples with those that moveout shows to be left, and the share `kept` of primaries after both steps.

    None where their moveouts differ too little, or primaries would suffer.
    """
    first, distance = 2 * float(water.floor.min()), np.abs(gathers.offsets)
    reach = min(STEEPEST * water.velocity * first, distance.max())
    widest = np.hypot(first, reach / water.velocity) - np.hypot(first, reach / (FASTEST * water.velocity))
    if (
        (distance <= reach).sum() < FEWEST_CHANNELS
        or widest < LEAST_MOVEOUT * band.period
        or gathers.time[-1] < 1.1 * first
    ):
        return None
    residual = _Residual(gathers, multiples, replace(water, dip=0.0), band, reach)
    share = residual.trial()
    if share is None or kept * min(share, 1) < ENOUGH or not len(_midpoint_cells(residual.near)):
        return None
    offsets, out = residual.near.offsets, multiples.copy()
    fade = (
        np.clip((reach - np.abs(offsets)) / (FADED_CHANNELS * gathers.spacing), 0, 1)
        if reach < distance.max()
        else 1 + 0 * offsets
    )
    start = int(np.searchsorted(gathers.offsets, offsets[0]))
    out[:, start : start + len(offsets)] += residual.multiples_left() * gathers.backend.constant(
        (fade * residual.near.live)[..., None]
    )
    return out, kept * min(share, 1)
