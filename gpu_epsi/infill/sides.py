"""Each side of a spread as dense gathers from zero offset, which is what a flat earth's products need."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.infill.holes import bridge
from gpu_epsi.infill.moveout import fill_gap
from gpu_epsi.operators.kriging import resample, stencils
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.wavefield.dense import DenseGathers, Side
from gpu_epsi.wavefield.gathers import Band, Gathers
from gpu_epsi.wavefield.water import Water

BEYOND = 4.0  # wavelengths of the dominant period by which the far end is continued and tapered, or it would diffract
SLACK = 1.6  # groups by which a gather may be continued past its ends
FEWEST_CHANNELS = 8  # a shorter side borrows from the other


def _weights(backend: Backend, offsets: np.ndarray, live: np.ndarray, own: np.ndarray, grid: np.ndarray) -> Array:
    """`[grid, channel]` for one shot. The other side serves only where this one has nothing."""
    distance, step = np.abs(offsets), float(np.median(np.diff(offsets)))
    used = live & own
    if used.sum() < FEWEST_CHANNELS and (live & ~own).sum() > used.sum():
        used = live & ~own
    if not used.any():
        return backend.zeros((len(grid), len(offsets)))
    used = used | (live & ((distance < distance[used].min() - step / 2) | (distance > distance[used].max() + step / 2)))
    channels = np.flatnonzero(used)
    channels = channels[np.argsort(distance[channels])]
    places = distance[channels]
    if places[0] < step:  # the field is even about zero offset
        mirrored = np.flatnonzero(places > step / 8)[::-1]
        channels, places = np.r_[channels[mirrored], channels], np.r_[-places[mirrored], places]
    # A mirrored channel has a second column, whose weight is added to its first.
    both = stencils(places, grid).matrix(backend, channels + len(offsets) * (places < 0), 2 * len(offsets))
    return both[:, : len(offsets)] + both[:, len(offsets) :]


def _reflections(gathers: Gathers, water: Water, band: Band) -> Gathers:
    """Without the direct wave, which times the earth's response is the primaries. Refractions stay."""
    backend, time, period = gathers.backend, gathers.time, band.period

    def after(start: np.ndarray) -> np.ndarray:
        return ramp(backend, time, start - 2 * period, period)

    along = np.abs(gathers.offsets)[None] / water.velocity
    keep = backend.xp.maximum(after(water.arrival(gathers)), 1 - after(along))
    return gathers.holding(gathers.traces * keep * after(water.arrival(gathers, 1, 3 * water.velocity)))


class OneSide(NamedTuple):
    channels: slice  # of the recorded gathers
    sign: int  # of its offsets
    traces: Array  # [shot, offset, time], from the end of the near gap
    covered: np.ndarray  # [shot, offset]: lying among this side's own traces, or beyond the far end of all


class Outward(NamedTuple):
    grid: np.ndarray  # offsets, m
    gap: int  # how many of them are nearer than any trace
    sides: list[OneSide]


def outward(gathers: Gathers, water: Water, band: Band, step: float, start: float) -> Outward:
    """Each side's reflections at even offsets from `start`, and a little beyond the last trace."""
    backend, offsets = gathers.backend, gathers.offsets
    wavelength, distance = water.velocity * band.period, np.abs(offsets)
    far, nearest = distance.max(), distance[gathers.live.any(axis=0)].min()
    grid = np.arange(start, far + BEYOND * wavelength, step)
    gap = int(np.searchsorted(grid, nearest - 0.1 * step)) if nearest >= gathers.spacing else 0
    taper = np.cos(np.pi / 2 * np.clip((grid - far) / (BEYOND * wavelength), 0, 1)) ** 2
    kinds: dict[bytes, int] = {}
    pattern = [kinds.setdefault(live.tobytes(), len(kinds)) for live in gathers.live]
    patterns = [np.frombuffer(key, bool) for key in kinds]
    moveouts = tuple(np.abs(x) / (water.velocity * gathers.dt) for x in (offsets, grid[gap:]))
    reflections, split = _reflections(gathers, water, band), int(np.searchsorted(offsets, 0))
    if split == len(offsets) - 1 and offsets[-1] < gathers.spacing:  # zero offset alone makes no side
        split += 1
    sides = []
    for sign, channels in ((-1, slice(0, split)), (1, slice(split, len(offsets)))):
        own = np.zeros(len(offsets), bool)
        own[channels] = True
        if not own.any():
            continue
        weights = backend.xp.stack([_weights(backend, offsets, live, own, grid[gap:]) for live in patterns])
        weights *= backend.constant(taper[gap:, None])
        weights = weights[0] if len(patterns) == 1 else weights[backend.index(pattern)]
        used = gathers.live & own
        low, high = np.where(used, distance, np.inf).min(axis=1), np.where(used, distance, -np.inf).max(axis=1)
        slack = SLACK * gathers.spacing
        covered = (grid[gap:] >= low[:, None] - slack) & (np.minimum(grid[gap:], far) <= high[:, None] + slack)
        traces = resample(backend, reflections.traces, weights, (moveouts[0], moveouts[1]))
        bridge(reflections, used, band, sign * grid[gap:], traces)
        sides.append(OneSide(channels, sign, traces, covered))
    return Outward(grid, gap, sides)


def dense_gathers(gathers: Gathers, water: Water, band: Band) -> DenseGathers:
    """Their step leaves a product of two wavefields unaliased."""
    backend, step = gathers.backend, water.velocity / (2 * band.top)
    grid, gap, spread = outward(gathers, water, band, step, step / 2)
    complete, sides = np.ones((len(gathers.live), len(grid)), bool), []
    for side in spread:
        dense = side.traces
        if gap:
            recorded = Gathers(backend, dense, complete[:, gap:], grid[gap:], gathers.positions, gathers.dt)
            dense = backend.xp.concatenate([fill_gap(recorded, grid[:gap], water, band), dense], axis=1)
        sides.append(Side(side.channels, Gathers(backend, dense, complete, grid, gathers.positions, gathers.dt)))
    return DenseGathers(gathers, sides, water, band)
