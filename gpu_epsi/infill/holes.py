"""Holes in a gather or a section, across which plain kriging would alias. Most get a blend of trial moveouts."""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.adaptive_kriging import across_hole
from gpu_epsi.operators.volumes import smooth
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene

VELOCITIES = np.linspace(1450.0**-2, 3000.0**-2, 14) ** -0.5  # m/s, in even steps of moveout
SINES = np.linspace(-0.4, 0.4, 13)  # of the dips along a section, against the sea floor's
HOLE = 1.5  # usual intervals between two live traces
WIDE = 0.6  # dominant wavelengths of a section, across which the steepest of those dips is half a cycle
BESIDE = 2  # traces to each side of a hole
WIDE_HOLES = (2.5, 24.0)  # intervals: between these, the traces around a hole in a gather give its spectrum
AROUND, FEWEST_AROUND = 12, 3  # of them, to each side
WINDOW = 3.0  # dominant periods to each side
CENTRING = 1.25  # times the water's velocity: moveout at it leaves the events' slopes on both sides of zero


def _holes(gathers: Gathers, used: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gather and the place of each wanted trace in a hole; and `[trace, 2 BESIDE]`, the channels around it."""
    gather, channel = np.nonzero(used)
    offsets = gathers.offsets[gather, channel]
    skips = (np.diff(offsets) > HOLE * gathers.spacing) & (np.diff(gather) == 0)
    before = np.flatnonzero(skips & ((np.diff(channel) > 1) | (np.diff(offsets) > 1.9 * gathers.spacing)))
    first, last = np.searchsorted(gather, gather[before]), np.searchsorted(gather, gather[before], "right") - 1
    around = channel[(before[:, None] + np.arange(1 - BESIDE, 1 + BESIDE)).clip(first[:, None], last[:, None])]
    low, high = offsets[before, None] + gathers.spacing / 4, offsets[before + 1, None] - gathers.spacing / 4
    hole, place = np.nonzero((wanted > low) & (wanted < high))
    return gather[before][hole], place, around[hole]


def _blend(backend: Backend, moved: Array, apart: np.ndarray, period: float) -> Array:
    """`[trace, time]` from the traces beside each, `moved[trial, trace, 2 BESIDE, time]`, which lie `apart` from it."""
    nearness = np.isin(np.arange(2 * BESIDE), (BESIDE - 1, BESIDE)) / np.abs(apart)
    trials = (moved * backend.upload((nearness / nearness.sum(axis=1, keepdims=True))[..., None])).sum(axis=2)
    mismatch = smooth(backend, ((moved - trials[:, :, None]) ** 2).sum(axis=2), 0, period)
    mismatch = backend.xp.maximum(mismatch, 1e-9 * mismatch.max() + backend.tiny)
    weights = (mismatch.min(axis=0) / mismatch) ** 2
    return (weights * trials).sum(axis=0) / weights.sum(axis=0)


def _kriged_across(near: Gathers, wanted: np.ndarray, scene: Scene) -> Array:
    """`[gather, wanted, time]`, at offsets among those that the gathers share."""
    backend, offsets, step = near.backend, near.offsets[0], near.spacing
    given, own = ((part / (CENTRING * scene.velocity * near.dt)) ** 2 for part in (offsets, wanted))
    places, half = ((offsets - offsets[0]) / step, (wanted - offsets[0]) / step), round(WINDOW * scene.period / near.dt)
    out = backend.zeros((len(near), len(wanted), near.samples))

    def fill(batch: slice) -> None:
        flat = backend.warp(near.traces[batch], given)
        out[batch] = backend.warp(across_hole(backend, flat, places, half, scene.passband.top * near.dt), -own)

    backend.for_each(near.batches(len(offsets)), fill)
    return out


def _bridge_wide(gathers: Gathers, used: np.ndarray, scene: Scene, wanted: np.ndarray, out: Array) -> np.ndarray:
    """As `bridge`, for the wide holes with enough traces around them. Returns which traces of `out` those were."""
    backend, alike, done = gathers.backend, dict[bytes, list[int]](), np.zeros(out.shape[:2], bool)
    for gather, offsets in enumerate(np.where(used, gathers.offsets, np.nan)):
        alike.setdefault(offsets.tobytes(), []).append(gather)
    for rows in map(np.array, alike.values()):
        channels = np.flatnonzero(used[rows[0]])
        offsets = gathers.offsets[rows[0], channels]
        steps = np.diff(offsets) / gathers.spacing
        for after in 1 + np.flatnonzero((steps > WIDE_HOLES[0]) & (steps < WIDE_HOLES[1])):
            places = np.flatnonzero((wanted > offsets[after - 1]) & (wanted < offsets[after]))
            if len(places) and FEWEST_AROUND <= after <= len(channels) - FEWEST_AROUND:
                around = channels[max(after - AROUND, 0) : after + AROUND]
                near = gathers.select(rows).channels(np.tile(around, (len(rows), 1)))
                out[backend.index(rows[:, None]), backend.index(places)] = _kriged_across(near, wanted[places], scene)
                done[rows[:, None], places] = True
    return done


def bridge(gathers: Gathers, used: np.ndarray, scene: Scene, wanted: np.ndarray, out: Array) -> None:
    """Overwrite the traces of `out[gather, wanted offset, time]` that lie in holes among the `used` channels."""
    backend, (gather, place, around) = gathers.backend, _holes(gathers, used, wanted)
    if len(gather):
        left = ~_bridge_wide(gathers, used, scene, wanted, out)[gather, place]
        gather, place, around = gather[left], place[left], around[left]
    given, own = gathers.offsets[gather[:, None], around], wanted[place, None]
    squares = (given**2 - own**2) / (gathers.dt * VELOCITIES[:, None, None]) ** 2

    def fill(part: slice) -> None:
        beside = gathers.traces[backend.index(gather[part, None]), backend.index(around[part])]
        moved = backend.warp(backend.xp.broadcast_to(beside, (len(VELOCITIES), *beside.shape)), squares[:, part])
        cells = backend.index(gather[part]), backend.index(place[part])
        out[cells] = _blend(backend, moved, (given - own)[part], scene.period / gathers.dt)

    backend.for_each(backend.batches(len(gather), 4 * len(VELOCITIES) * out.shape[2]), fill)


def bridge_along(like: Gathers, scene: Scene, traces: Array, known: np.ndarray, wanted: np.ndarray, out: Array) -> None:
    """Overwrite those of `out[section, wanted, time]` that lie in holes among the `traces`, which are at `known`, m."""
    for row in np.flatnonzero((np.diff(np.sort(known)) > WIDE * scene.wavelength).any(axis=1)).tolist():
        _bridge_section(like, scene, traces[row], known[row], wanted[row], out[row])


def _bridge_section(
    like: Gathers, scene: Scene, traces: Array, known: np.ndarray, wanted: np.ndarray, out: Array
) -> None:
    backend, used = like.backend, np.argsort(known)[: np.isfinite(known).sum()]
    if len(used) < 2 * BESIDE:
        return
    places, steps = known[used], np.diff(known[used])
    usual, before = np.median(steps), (np.searchsorted(places, wanted) - 1).clip(0, len(steps) - 1)
    margin = np.minimum(wanted - places[before], places[before + 1] - wanted)
    rows = np.flatnonzero((steps[before] > max(HOLE * usual, WIDE * scene.wavelength)) & (margin > usual / 4))
    around = (before[rows, None] + np.arange(1 - BESIDE, 1 + BESIDE)).clip(0, len(steps))
    apart = places[around] - wanted[rows, None]
    for part in backend.batches(len(rows), 4 * len(SINES) * like.samples):
        beside = traces[backend.index(used[around[part]])]
        shifts = np.multiply.outer(2 * SINES / (scene.velocity * like.dt), apart[part])
        moved = backend.warp(backend.xp.broadcast_to(beside, (len(SINES), *beside.shape)), shift=shifts)
        out[backend.index(rows[part])] = _blend(backend, moved, apart[part], scene.period / like.dt)
