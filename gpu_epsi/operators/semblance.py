"""Stacking velocities: semblance, picks along it, and normal moveout. Taner and Koehler (1969)."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.volumes import smooth

VELOCITIES = np.linspace(1400.0**-2, 4500.0**-2, 72) ** -0.5  # even steps in moveout
STRETCH = 1.6  # samples that moveout stretches by more are muted
FOLDING = 0.25  # and so are those where it stretches their spacing by more than the inverse of this
FEWEST_TRACES = 6
FASTEST_CHANGE, CHANGE_COST, SLOWING_COST = 4, 0.012, 0.8  # steps of velocity in a period; and semblance for each
SMOOTHING = 3.0  # dominant periods


def semblance(
    backend: Backend, gather: Array, offsets: np.ndarray, dt: float, period: float, velocities: np.ndarray = VELOCITIES
) -> np.ndarray:
    """`[velocity, time]` of `gather[offset, time]`, from zero to one."""
    xp, samples, width = backend.xp, gather.shape[1], period / dt
    balanced = gather / xp.sqrt(abs(smooth(backend, gather[None] ** 2, 0, 8 * width))[0] + 1e-30)
    room, live = backend.upload(np.arange(samples) ** 2 * (STRETCH**2 - 1)), (gather != 0).any(axis=1)[:, None]
    sums = backend.zeros((2, len(velocities), samples))

    def scan(index: int) -> None:
        square = (offsets / (velocities[index] * dt)) ** 2
        kept = (room >= backend.upload(square[:, None])) * live
        flat = backend.warp(balanced, square) * kept
        fold = kept.sum(axis=0).astype(backend.real).clip(FEWEST_TRACES * 2, None)
        sums[0, index], sums[1, index] = flat.sum(axis=0) ** 2, fold * (flat * flat).sum(axis=0)

    backend.for_each(range(len(velocities)), scan)
    stacked, total = backend.download(smooth(backend, sums, 0, width / 2)).astype(float)
    return np.asarray(stacked / (total + 1e-3 * total.mean() + 1e-300)).clip(0, 1)


def picked(panel: np.ndarray, dt: float, period: float, floor: float, water_velocity: float) -> np.ndarray:
    """For each time of a `semblance`: the best path from the sea floor down, which hardly ever slows."""
    width = max(1, round(period / dt))
    rows = np.arange(min(int(floor / dt), panel.shape[1] - 1), panel.shape[1], width)
    steps = np.arange(len(VELOCITIES))[:, None] - np.arange(len(VELOCITIES))
    cost = np.where(
        np.abs(steps) > FASTEST_CHANGE, np.inf, np.abs(steps) * np.where(steps < 0, SLOWING_COST, CHANGE_COST)
    )
    total, came_from = -0.2 * np.abs(steps[np.abs(VELOCITIES - water_velocity).argmin()]), []
    for row in rows:
        options = total - cost
        came_from.append(options.argmax(axis=1))
        total = options.max(axis=1) + panel[:, row : row + width].max(axis=1)
    path = [int(total.argmax())]
    for before in came_from[:0:-1]:
        path.append(int(before[path[-1]]))
    squares = gaussian_filter1d(VELOCITIES[path[::-1]] ** -2, SMOOTHING, mode="nearest")
    return np.asarray(np.interp(np.arange(panel.shape[1]), rows + width / 2, squares) ** -0.5)


class Moveout:
    """Between gathers `[gather, offset, time]` as recorded and flattened. Their first sample lies at `start`, s."""

    def __init__(
        self, backend: Backend, offsets: np.ndarray, velocity: np.ndarray, dt: float, start: float = 0.0
    ) -> None:
        """`velocity` is `[time]`, or `[gather, time]`."""
        self._backend, tau = backend, np.arange(velocity.shape[-1])
        vertical = np.maximum(tau + start / dt, 0)
        times = np.hypot(vertical, offsets[:, None] / (velocity[..., None, :] * dt)) - start / dt
        # Where hyperbolas cross, moveout cannot be undone.
        sound = np.logical_and.accumulate((np.gradient(times, axis=-1) > FOLDING)[..., ::-1], axis=-1)[..., ::-1]
        sound &= times + start / dt < STRETCH * vertical + 1
        back = [
            np.interp(tau, row[own], tau[own], left=-99) if own.any() else 0 * tau - 99
            for row, own in zip(times.reshape(-1, len(tau)), sound.reshape(-1, len(tau)))
        ]
        self._there = backend.upload(np.where(sound, times, -99))
        self._back = backend.upload(np.reshape(back, times.shape))

    def flattened(self, gathers: Array) -> Array:
        return self._backend.interpolate(gathers, self._there)

    def restored(self, gathers: Array) -> Array:
        return self._backend.interpolate(gathers, self._back)
