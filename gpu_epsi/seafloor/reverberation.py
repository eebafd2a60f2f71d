"""The floor's time and dip from the multiples themselves: one more bounce through the water matches the data."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array
from gpu_epsi.subtraction.matching import local_power
from gpu_epsi.surfaces.flat import FlatEarth, tilted
from gpu_epsi.surfaces.stations import Grid
from gpu_epsi.wavefield.gathers import Gathers
from gpu_epsi.wavefield.scene import Scene, SeaFloor

FINE = 16  # steps to a dominant period
COARSE = 0.5  # periods between the times that are modelled; those between are reached by a shift
MAX_SLOPE = 1e-4  # s/m, about five degrees: beyond it a gather says too little of its neighbours
LEVEL_WINDOW = (2.0, 2.0)  # traces and dominant periods


class Reverberation:
    """Of one gather, whose `scene` has a first guess of the floor. `weight` says which samples count."""

    def __init__(self, gather: Gathers, scene: Scene, weight: Array) -> None:
        backend, self._gather, self._scene = gather.backend, gather, scene
        self.earth = FlatEarth(gather, gather, scene, Grid(gather.spacing))
        level = local_power(backend, gather.traces, LEVEL_WINDOW, scene.period / gather.dt)
        self._plain_weight, self._weight = weight, weight / (level + 1e-8 * level.max() + backend.tiny)
        self._padded = self.earth.fourier.padded
        self._target = backend.rfft(self._weight * gather.traces, self._padded)
        self._energy = (self._weight * gather.traces**2).sum()

    def _bounces(self, floors: np.ndarray) -> Array:
        """`[floor, channel, time]`."""
        delay = self.earth.delay(floors)
        return self.earth.traces(self._gather, [delay * data for data in self.earth.plane_waves(self._gather)])

    def _correlation(self, target: Array, bounces: Array, shifts: np.ndarray) -> np.ndarray:
        """Normalised and analytic, of a weighted spectrum with each reversed bounce at `shifts[trial, shift]`."""
        backend, xp = self._gather.backend, self._gather.backend.xp
        cross = (target * backend.rfft(bounces, self._padded).conj()).sum(axis=1)
        omega = backend.constant(2j * np.pi * np.fft.rfftfreq(self._padded))
        phases = elementary.exp(xp, backend.upload(shifts[..., None] / self._gather.dt) * omega)
        norm = xp.sqrt((self._weight * bounces * bounces).sum(axis=(1, 2))) * xp.sqrt(self._energy) + backend.tiny
        return -2 / self._padded * backend.download((phases * cross[:, None]).sum(axis=2) / norm[:, None])

    def periods(self, earliest: float, latest: float) -> list[float]:
        """The floor times between these that match locally best, the best first."""
        step, count = self._scene.period / FINE, round(COARSE * FINE)
        shifts = step * (np.arange(count) - count // 2)
        modelled = earliest + count * step * np.arange(int((latest - earliest) / (count * step) + 1e-6) + 2)
        times = np.add.outer(modelled, shifts).ravel()
        match = self._correlation(self._target, self._bounces(modelled), shifts[None]).real.ravel()
        peaks = 1 + np.flatnonzero((match == maximum_filter1d(match, FINE - 1))[1:-1])
        return times[peaks[np.argsort(-match[peaks])]].tolist()

    def reversal(self, multiples: Array) -> float:
        """One if predicted multiples are the data reversed, about a floor time later; minus one if not reversed."""
        gather, floor = self._gather, self._scene.under_shots(self._gather)
        gain = gather.backend.constant(np.arange(gather.samples))
        target = gather.backend.rfft(self._plain_weight * gain * multiples, self._padded)
        shifts = self._scene.period / FINE * np.arange(-2 * FINE, 2 * FINE + 1)
        match = self._correlation(target, self._bounces(floor), shifts[None, shifts > -floor[0] / 2])[0]
        return float(np.cos(np.angle(match[np.abs(match).argmax()])))

    def dipping(self) -> SeaFloor:
        """The plane that matches best, near the scene's time, which suits the nearest traces."""
        gather, scene, floor = self._gather, self._scene, self._scene.under_shots(self._gather)
        offsets, period = gather.offsets[0], scene.period
        far, near = np.abs(offsets).max(), offsets[np.abs(offsets).argsort()[:12]].mean()
        count = int(min(MAX_SLOPE * far, 0.3 * floor[0]) / (period / 4))
        dips, shifts = (
            period / 4 / far * np.arange(-count, count + 1),
            period / FINE * np.arange(-FINE // 2, FINE // 2 + 1),
        )
        bounce, match = self._bounces(floor), np.zeros((len(dips), len(shifts)))

        def scan(trials: slice) -> None:
            traces = tilted(gather, bounce, scene, dips[trials])
            match[trials] = self._correlation(self._target, traces, shifts - dips[trials, None] * near).real

        gather.backend.for_each(gather.backend.batches(len(dips), 4 * bounce.size), scan)
        row, column = np.unravel_index(match.argmax(), match.shape)
        return SeaFloor.plane(gather.positions[0], floor[0] + shifts[column] - dips[row] * near, -dips[row], 2 * far)
