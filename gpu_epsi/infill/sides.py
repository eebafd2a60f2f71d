"""Each side of a spread at even offsets, de-aliased, from wherever its traces truly lie."""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.infill.holes import bridge
from gpu_epsi.operators.kriging import kriging, resample
from gpu_epsi.operators.volumes import ramp
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import FASTEST_BEDS, Scene

CONTINUED = 2.5  # dominant wavelengths by which an end is continued and tapered, or it would diffract
FRESNEL = 2.0  # radii of the floor's Fresnel zone that a taper spans
SLACK = 1.6  # groups by which a gather stands for offsets past its own ends
FEWEST_CHANNELS = 8  # a shorter side borrows from the other
ALIGNED = 0.005  # dominant wavelengths: an error of -30 dB even for a wave that runs along the surface


class Side(NamedTuple):
    sign: int  # of its offsets
    traces: Array  # [gather, offset, time]
    covered: np.ndarray  # [gather, offset]: lying among this side's own traces, or beyond the far end of all


def reflections(gathers: Gathers, scene: Scene) -> Gathers:
    """Without the direct wave, which times the earth's response is the primaries. Refractions stay."""
    if not scene.direct_wave:
        return gathers
    backend, period = gathers.backend, scene.period
    floor, fastest, direct = scene.arrival(gathers), scene.arrival(gathers, 1, FASTEST_BEDS), gathers.distances
    time = gathers.time[: int(floor.max() / gathers.dt) + 1]

    def after(start: np.ndarray) -> Array:
        return ramp(backend, time, start - 2 * period, period)

    traces = gathers.traces.copy()
    traces[..., : len(time)] *= backend.xp.maximum(after(floor), 1 - after(direct / scene.velocity)) * after(fastest)
    return gathers.holding(traces)


def signs_of(gathers: Gathers) -> list[int]:
    """The sides that hold traces. Zero offset alone makes none."""
    beyond = gathers.offsets[gathers.exists & (gathers.distances > gathers.spacing / 2)]
    return [sign for sign in (-1, 1) if (sign * beyond > 0).any()] or [1]


def offset_grid(gathers: Gathers, scene: Scene, step: float, start: float = 0.0) -> tuple[np.ndarray, int]:
    """Even offsets to a little beyond the last trace, m; and how many of them are nearer than any trace."""
    grid = np.arange(start, gathers.distances[gathers.exists].max() + CONTINUED * scene.wavelength, step)
    own = np.where(gathers.live, gathers.distances, np.inf).min(axis=1)[gathers.live.any(axis=1)]
    nearest = min(float(np.quantile(own, 0.5, method="lower")), gathers.nearest + gathers.spacing / 2)
    return grid, int(np.searchsorted(grid, nearest - 0.1 * step)) if nearest > 0.9 * gathers.spacing else 0


def _weights(distance: np.ndarray, live: np.ndarray, own: np.ndarray, grid: np.ndarray, step: float) -> np.ndarray:
    """`[grid, channel]` for one gather. The other side serves only where this one has nothing."""
    used, weights = live & own, np.zeros((len(grid), len(distance)), np.float32)
    if used.sum() < FEWEST_CHANNELS and (live & ~own).sum() > used.sum():
        used = live & ~own
    if not used.any():
        return weights
    used = used | (live & ((distance < distance[used].min() - step / 2) | (distance > distance[used].max() + step / 2)))
    channels = np.flatnonzero(used)
    channels = channels[np.argsort(distance[channels])]
    places = distance[channels]
    mirrored = np.flatnonzero((places > step / 8) & (places[0] < step))[::-1]  # the field is even about zero offset
    both = kriging(np.r_[-places[mirrored], places], grid)
    weights[:, channels] = both[:, len(mirrored) :]
    weights[:, channels[mirrored]] += both[:, : len(mirrored)]
    return weights


def _interpolated(gathers: Gathers, own: np.ndarray, grid: np.ndarray, scene: Scene) -> Array:
    backend, alike = gathers.backend, dict[bytes, np.ndarray]()
    keys = [b"".join(part.tobytes() for part in row) for row in zip(gathers.distances, gathers.live, own)]
    for key, *row in zip(keys, gathers.distances, gathers.live, own):
        if key not in alike:
            alike[key] = _weights(row[0], row[1], row[2], grid, gathers.spacing)
    weights = np.stack(list(alike.values()))
    used = np.flatnonzero(weights.any(axis=(0, 1)))
    channels = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
    given, wanted = (distance / (scene.velocity * gathers.dt) for distance in (gathers.distances[:, channels], grid))
    kinds, matrices = {key: kind for kind, key in enumerate(alike)}, backend.constant(weights[..., channels])
    matrices = matrices if len(alike) == 1 else matrices[backend.index([kinds[key] for key in keys])]
    return resample(backend, gathers.traces[:, channels], matrices, (given, wanted))


def far_end_taper(gathers: Gathers, scene: Scene, grid: np.ndarray, far: float) -> np.ndarray | None:
    """In deep water a taper must span a Fresnel zone, which is more than the end can be continued by."""
    fresnel = np.sqrt(scene.velocity * scene.floor.typical * scene.wavelength)
    length = min(FRESNEL * fresnel, far / 4)
    if length < CONTINUED * scene.wavelength:
        return None
    continued = CONTINUED * scene.wavelength
    inside = np.clip((far + continued - grid) / (length + continued), 0, 1)
    return np.sin(np.pi / 2 * inside) ** 2


def _continued(grid: np.ndarray, far: float, scene: Scene) -> np.ndarray:
    return np.asarray(np.cos(np.pi / 2 * np.clip((grid - far) / (CONTINUED * scene.wavelength), 0, 1)) ** 2)


def far_weights(gathers: Gathers, scene: Scene, grid: np.ndarray) -> np.ndarray:
    """All by which `one_side` tapers these distances."""
    far = gathers.distances[gathers.exists].max(initial=0)
    taper = far_end_taper(gathers, scene, grid, far)
    return _continued(grid, far, scene) * (1 if taper is None else taper)


def one_side(gathers: Gathers, scene: Scene, sign: int, grid: np.ndarray, far: float, borrows: bool = True) -> Side:
    """At the distances `grid`, which are tapered beyond `far`. Unless it `borrows`, what is not covered is void."""
    backend, wanted = gathers.backend, sign * grid
    own = sign * gathers.offsets > -gathers.spacing / 2
    used, slack = gathers.live & own, SLACK * gathers.spacing
    low = np.where(used, gathers.distances, np.inf).min(axis=1, keepdims=True)
    high = np.where(used, gathers.distances, -np.inf).max(axis=1, keepdims=True)
    covered = (grid >= low - slack) & (np.minimum(grid, far) <= high + slack)
    rows = gathers.offsets if np.ptp(gathers.offsets, axis=0).any() else gathers.offsets[:1]
    channels = np.array([np.abs(row[:, None] - wanted).argmin(axis=0) for row in rows])
    nearest = gathers.channels(np.broadcast_to(channels, covered.shape))
    exact = nearest.live & (np.abs(nearest.offsets - wanted) < ALIGNED * scene.wavelength)
    traces = nearest.traces.copy() if nearest.traces.base is not None else nearest.traces
    columns = np.flatnonzero((~exact & (covered | borrows)).any(axis=0))
    if len(columns):
        made = _interpolated(gathers, own, grid[columns], scene)
        bridge(gathers, used, scene, wanted[columns], made)
        made *= backend.upload(_continued(grid[columns, None], far, scene))
        row, column = np.nonzero(~exact[:, columns])
        traces[backend.index(row), backend.index(columns[column])] = made[backend.index(row), backend.index(column)]
    if (inside := far_end_taper(gathers, scene, grid, far)) is not None:
        traces *= backend.upload(inside[:, None])
    if not borrows:  # events are flatter along the line than across the channels, so a lone hole is left for that
        hole = covered & ~nearest.live & (grid > low) & (grid < high)
        whole = np.pad(covered & ~hole, ((1, 1), (0, 0)))
        covered = covered & ~(hole & whole[:-2] & whole[2:])
    return Side(sign, traces, covered)
