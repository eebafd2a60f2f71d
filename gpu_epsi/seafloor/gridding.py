"""Spiky soundings to a grid, with a drift along the track.

Guitton and Claerbout (2004), Interpolation of bathymetry data from the Sea of Galilee: a noise attenuation problem.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.ndimage import map_coordinates, median_filter

from gpu_epsi.backends.selection import host_backend
from gpu_epsi.operators.helix import Recursion
from gpu_epsi.solvers.smooth import lbfgs

LEAK, DRIFT = 0.99, 0.08  # the paper's
DAMPING = (0.02, 0.05)  # on p and on q; without it the drift goes on to fit the noise
ITERATIONS, TREND_ITERATIONS = 300, 200
INSTRUMENT = 0.1  # m: an echo sounder's precision, and the least misfit from which Huber's norm grows only linearly
SPIKE = 12.0  # times the soundings' scatter
BLURRED = 3.0  # times that scatter, by which a cell may miss the floor's bends
WILD = 20.0  # times the distance from the survey's middle within which three quarters of it lie
NARROW = 0.1  # cells: soundings that spread less in a direction say nothing of the slope there
EDGE = 4
TREND_CELLS = 5  # to a cell of the trend
SOUNDINGS_TO_A_CELL, MOST_CELLS = 4, 400  # by default; the second along either axis


class DepthGrid(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    depth: np.ndarray  # [x, y]

    def at(self, points: np.ndarray, order: int = 1) -> np.ndarray:
        """At x + iy; constant beyond the edges."""
        where = [np.interp(v, axis, np.arange(len(axis))) for v, axis in ((points.real, self.x), (points.imag, self.y))]
        padded = np.pad(self.depth, EDGE, "reflect", reflect_type="odd")  # so that a spline keeps the slope there
        return np.asarray(map_coordinates(padded, np.add(where, EDGE), order=order, mode="nearest"))

    @property
    def points(self) -> np.ndarray:
        return np.asarray(self.x[:, None] + 1j * self.y)


class Gridded(NamedTuple):
    surface: DepthGrid
    drift: np.ndarray  # of each sounding
    misfit: np.ndarray  # what neither explains


def _axes(points: np.ndarray, cell: float) -> list[np.ndarray]:
    return [v.min() + cell * np.arange(int(np.ceil(np.ptp(v) / cell - 1e-6)) + 1) for v in (points.real, points.imag)]


def wild_fixes(points: np.ndarray) -> np.ndarray:
    """Those that a projection could not place, or that lie many times farther out than the rest of the survey."""
    known = np.isfinite(points)
    distance = np.abs(points - complex(np.median(points.real[known]), np.median(points.imag[known])))
    extent = np.quantile(distance[known], 0.75)
    return np.asarray(~known | ((distance > WILD * extent) & (extent > 0)))


def _scatter(depths: np.ndarray, least: float = INSTRUMENT) -> float:
    return max(least, 0.6 * float(np.median(np.abs(np.diff(depths, 2)))) if len(depths) > 2 else 0.0)


def natural_cell(points: np.ndarray, depths: np.ndarray | None = None) -> float:
    """One that holds a few soundings, so that they can outvote a spike; but no wider than the floor's relief allows."""
    steps = np.abs(np.diff(points))
    extent, step = (
        max(np.ptp(points.real), np.ptp(points.imag)),
        float(np.median(steps[steps > 0])) if steps.any() else 1.0,
    )
    cell = max(step, extent / MOST_CELLS)
    calm = None if depths is None else median_filter(depths, 5, mode="nearest")
    along = np.r_[0, np.cumsum(steps)]

    def blurs(width: float) -> bool:
        """Whether a straight line across such a cell misses the floor, where the boat sailed without a jump."""
        if calm is None or depths is None:
            return False
        apart = max(round(width / step), 1)
        bend = (
            np.abs(calm[2 * apart :] - 2 * calm[apart:-apart] + calm[: -2 * apart]) / 8
            if len(calm) > 2 * apart
            else calm[:0]
        )
        sailed = along[2 * apart :] - along[: -2 * apart] < 2.4 * apart * step if len(bend) else bend > 0
        return bool((bend[sailed] > BLURRED * _scatter(depths)).sum() > apart)

    while cell < extent / 8 and SOUNDINGS_TO_A_CELL * len(np.unique(np.round(points / cell))) > len(points):
        if blurs(1.2 * cell):
            break
        cell *= 1.2
    return float(f"{cell:.2g}")


def _bilinear(points: np.ndarray, x: np.ndarray, y: np.ndarray, width: int) -> scipy.sparse.csr_array:
    places = [np.interp(v, axis, np.arange(len(axis))) for v, axis in ((points.real, x), (points.imag, y))]
    (row, down), (column, across) = (np.divmod(place, 1) for place in places)
    corners = [(i, j) for i in (0, 1) for j in (0, 1)]
    cells = [np.minimum(row + i, len(x) - 1) * width + np.minimum(column + j, len(y) - 1) for i, j in corners]
    shares = [(down if i else 1 - down) * (across if j else 1 - across) for i, j in corners]
    entries = np.concatenate(shares), (np.tile(np.arange(len(points)), 4), np.concatenate(cells).astype(int))
    return scipy.sparse.csr_array(entries, shape=(len(points), len(x) * width))


def fit_grid(
    points: np.ndarray,
    depths: np.ndarray,
    cell: float,
    threshold: float,
    drifting: np.ndarray | float,
    iterations: int = ITERATIONS,
) -> Gridded:
    """Minimises Huber(B H^-1 p + gamma D q - d), and stops early. `drifting` is one for soundings that may drift."""
    x, y = _axes(points, cell)
    if len(y) > len(x):  # the helix winds round the shorter axis
        (y, x, depth), drift, misfit = fit_grid(1j * points.conj(), depths, cell, threshold, drifting, iterations)
        return Gridded(DepthGrid(x, y, depth.T), drift, misfit)
    width = len(y) + (len(y) > 1) * (3 + len(y) // 2)
    sampling, size = _bilinear(points, x, y, width), len(x) * width
    smoothing, wander = Recursion.helix_integral(len(x), width), Recursion.leaky_sum(len(points), LEAK)
    gamma, damping = DRIFT * drifting, np.repeat(DAMPING, (size, len(points)))

    def parts(model: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        grid, drift = smoothing(model[:size]), gamma * wander(model[size:]) if np.any(gamma) else 0 * depths
        return grid, drift, depths - sampling @ grid - drift

    def huber(model: np.ndarray) -> tuple[float, np.ndarray]:
        misfit = parts(model)[2]
        pull = misfit.clip(-threshold, threshold)
        along = wander(gamma * pull, True) if np.any(gamma) else 0 * pull
        value = (pull * (misfit - pull / 2)).sum() + (damping * model) @ model / 2
        return float(value), damping * model - np.r_[smoothing(sampling.T @ pull, True), along]

    grid, drift, misfit = parts(lbfgs(host_backend(double=True), huber, np.zeros(size + len(points)), iterations))
    # A drift that is common to all soundings cannot be told from depth.
    common = float(drift.mean()) if np.all(gamma) else 0.0
    return Gridded(DepthGrid(x, y, grid.reshape(len(x), width)[:, : len(y)] + common), drift - common, misfit)


def _plane(points: np.ndarray, depths: np.ndarray, threshold: float, cell: float) -> tuple[complex, float, complex]:
    """Its centre, its depth there and its gradient. It is level in a direction that the soundings do not span."""
    centre, weight = complex(points.mean()), np.ones(len(points))
    design = np.stack([np.ones(len(points)), (points - centre).real, (points - centre).imag], axis=1)
    for _ in range(8):
        normal = (design.T * weight) @ design + np.diag([0, 1, 1]) * weight.sum() * (
            (NARROW * cell) ** 2 + 2e-6 * design[:, 1:].var()
        )
        fit = np.linalg.solve(normal, (design.T * weight) @ depths)
        weight = 1 / np.maximum(np.abs(depths - design @ fit), threshold)
    return centre, float(fit[0]), complex(fit[1], fit[2])


def grid_soundings(
    points: np.ndarray,
    depths: np.ndarray,
    cell: float,
    drifting: np.ndarray | float = 1.0,
    iterations: int = ITERATIONS,
    precision: float = INSTRUMENT,
) -> Gridded:
    """`points` are x + iy, in the order sailed. `precision` is the depths' at best, m.

    A plane and then a coarse grid are taken out first: left in, much of their relief would pass for drift.
    """
    neighbours = median_filter(depths, 7, mode="mirror")
    threshold = _scatter(depths, precision)
    # Alone in its cell, a spike has no other sounding to outvote it.
    beside = np.r_[depths[1:2], depths[:-1]], np.r_[depths[1:], depths[-2:-1]]
    lone = np.abs(depths - neighbours) > SPIKE * threshold + 4 * median_filter(
        np.abs(np.diff(depths, append=depths[-1])), 9, mode="mirror"
    )
    lone &= (depths - beside[0]) * (depths - beside[1]) > 0 if len(depths) > 2 else False
    tame = np.where(lone, neighbours, depths)
    centre, middle, gradient = _plane(points, tame, threshold, cell)

    def plane(where: np.ndarray) -> np.ndarray:
        return np.asarray(middle + ((where - centre) * gradient.conjugate()).real)

    coarse = fit_grid(
        points, tame - plane(points), TREND_CELLS * cell, threshold, 0.0, min(iterations, TREND_ITERATIONS)
    ).surface
    x, y = _axes(points, cell)
    fine = DepthGrid(x, y, np.zeros((len(x), len(y))))
    trend = fine._replace(depth=plane(fine.points) + coarse.at(fine.points, 3))
    rest, drift, misfit = fit_grid(points, tame - trend.at(points), cell, threshold, drifting, iterations)
    return Gridded(trend._replace(depth=trend.depth + rest.depth), drift, misfit + depths - tame)
