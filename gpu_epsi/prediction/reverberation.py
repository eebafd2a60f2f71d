"""The floor's time and dip from the multiples themselves: one more bounce through the water matches the data."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array
from gpu_epsi.operators.volumes import smooth
from gpu_epsi.prediction.water_layer import FlatLayer, tilted
from gpu_epsi.wavefield.dense import DenseGathers
from gpu_epsi.wavefield.water import Water

FINE = 16  # steps to a dominant period
COARSE = 0.5  # periods between the times that are modelled; those between are reached by a shift
STEEPEST = 1e-4  # s/m, about five degrees: beyond it a gather says too little of its neighbours


class Reverberation:
    """Of one gather. `weight` says which samples count."""

    def __init__(self, dense: DenseGathers, weight: Array) -> None:
        gather, sides, _, band = dense
        backend, self._gather, self._band = gather.backend, gather, band
        self._layer = FlatLayer(dense)
        self._data = [self._layer.plane_waves(side.dense.traces) for side in sides]
        level = smooth(backend, gather.traces**2, 2, 2 * band.period / gather.dt)
        self._weight = weight / (level + 1e-8 * level.max() + 1e-30)
        self._plain_weight = weight * backend.upload(gather.time)
        self._padded = self._layer.fourier.padded
        self._target = backend.rfft(self._weight * gather.traces, self._padded)
        self._energy = float((self._weight * gather.traces**2).sum()) + 1e-30

    def _bounce(self, floor: float) -> Array:
        delay = self._layer.delay(floor)
        parts = [self._layer.traces(side, delay * data) for side, data in enumerate(self._data)]
        return self._gather.backend.xp.concatenate(parts, axis=1)

    def _match(self, bounce: Array, shifts: np.ndarray) -> np.ndarray:
        return self._correlation(self._target, bounce, shifts).real

    def _correlation(self, target: Array, bounce: Array, shifts: np.ndarray) -> np.ndarray:
        """Normalised and analytic, of a weighted spectrum with the reversed bounce, delayed by each of `shifts`."""
        backend = self._gather.backend
        cross = (target * backend.rfft(bounce, self._padded).conj()).sum(axis=(0, 1))
        omega = backend.constant(2j * np.pi * np.fft.rfftfreq(self._padded, self._gather.dt))
        phases = elementary.exp(backend.xp, backend.constant(shifts[:, None]) * omega)
        norm = backend.xp.sqrt((self._weight * bounce * bounce).sum()) * self._energy**0.5 + 1e-30
        return np.asarray(-2 / self._padded * backend.download(phases @ cross / norm))

    def periods(self, earliest: float, latest: float) -> list[float]:
        """The floor times between these that match locally best, the best first."""
        step, count = self._band.period / FINE, round(COARSE * FINE)
        shifts = step * (np.arange(count) - count // 2)
        modelled = np.arange(earliest, latest + count * step, count * step)
        times = np.add.outer(modelled, shifts).ravel()
        match = np.concatenate([self._match(self._bounce(floor), shifts) for floor in modelled])
        peaks = 1 + np.flatnonzero((match == maximum_filter1d(match, FINE - 1))[1:-1])
        return times[peaks[np.argsort(-match[peaks])]].tolist()

    def reversal(self, multiples: Array, floor: float) -> float:
        """One if predicted multiples are the data reversed, about a floor time later; minus one if not reversed."""
        target = self._gather.backend.rfft(self._plain_weight * multiples, self._padded)
        shifts = self._band.period / FINE * np.arange(-2 * FINE, 2 * FINE + 1)
        match = self._correlation(target, self._bounce(floor), shifts[shifts > -floor / 2])
        return float(np.cos(np.angle(match[np.abs(match).argmax()])))

    def dipping(self, water: Water) -> Water:
        """The time and dip that match best, near a time that suits the nearest traces."""
        gather, period = self._gather, self._band.period
        far, near = np.abs(gather.offsets).max(), gather.offsets[np.abs(gather.offsets).argsort()[:12]].mean()
        count = int(min(STEEPEST * far, 0.3 * water.floor[0]) / (period / 4))
        dips = period / 4 / far * np.arange(-count, count + 1)
        shifts, bounce = period / FINE * np.arange(-FINE // 2, FINE // 2 + 1), self._bounce(water.floor[0])
        match = np.array(
            gather.backend.map(
                lambda dip: self._match(tilted(gather, bounce, replace(water, dip=dip)), shifts - dip * near),
                dips.tolist(),
            )
        )
        row, column = np.unravel_index(match.argmax(), match.shape)
        return replace(water, floor=water.floor + shifts[column] - dips[row] * near, dip=float(dips[row]))
