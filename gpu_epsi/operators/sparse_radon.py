"""Multiples by their moveout: a sparse parabolic Radon inversion of gathers on which the primaries are flat.

Hampson (1986), Inverse velocity stacking for multiple elimination. Trad, Ulrych and Sacchi (2003), Latest views of the
sparse Radon transform. The solver is the alternating direction method of multipliers (Boyd and others, 2011).
"""

import numpy as np

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.operators.parabolas import ParabolicRadon
from gpu_epsi.operators.volumes import smooth

ITERATIONS, DAMPING = 20, 0.4
THRESHOLD = 0.04  # of the local level of the data
STEP, MOST_MOVEOUTS = 0.8, 160  # shortest periods between parabolas
FLAT, TELLING = 0.5, 0.3  # dominant periods of moveout; and of the farthest offset's square
LEVEL, QUIET = 12.0, 1e-4  # dominant periods over which the gain is even; and of the peak power


class SparseRadon:
    """For gathers `[gather, offset, time]`. Its panels are `[tau, moveout, gather]`, after a gain."""

    def __init__(
        self,
        backend: Backend,
        offsets: np.ndarray,
        span: tuple[float, float],
        samples: int,
        dt: float,
        period: float,
        top: float,
    ) -> None:
        """`span` is the range of moveout at the far offset, s; `period` is the dominant one, and `top` in Hz."""
        step = max(STEP / top, (span[1] - span[0]) / MOST_MOVEOUTS)
        self.moveouts = step * np.arange(np.floor(span[0] / step), np.ceil(span[1] / step) + 1)
        self._backend, self._samples, self._period = backend, samples, period / dt
        self._dominant, self._squares = period, (offsets / np.abs(offsets).max()) ** 2
        self.radon = ParabolicRadon(backend, offsets, self.moveouts / dt, samples, top * dt)
        self._inverse = self.radon.damped_inverse(DAMPING)

    def level(self, gathers: Array) -> Array:
        """`[gather, 1, time]`: the rms of the samples that are not muted."""
        backend, width = self._backend, LEVEL * self._period
        sums = (part.sum(axis=1)[:, None] for part in (gathers * gathers, (gathers != 0).astype(backend.real)))
        energy, count = (smooth(backend, part, 0, width) for part in sums)
        power = energy / (count + 1e-3)
        return backend.xp.sqrt(abs(power) + QUIET * power.max(axis=2)[..., None] + 1e-30)

    def _padded(self, gathers: Array) -> Array:
        out = self._backend.zeros((self.radon.padded, *gathers.shape[1::-1]))
        out[: self._samples] = gathers.transpose(2, 1, 0)
        return out

    def panels(self, gathers: Array, iterations: int = ITERATIONS) -> Array:
        """Of gathers whose level is about one. Zeros are taken as muted, and are not fitted."""
        backend, data = self._backend, self._padded(gathers)
        recorded, residual = (data != 0).astype(backend.real), data.copy()
        model, dual = (backend.zeros((len(data), len(self.moveouts), data.shape[2])) for _ in range(2))
        start = backend.zeros(model.shape)
        for iteration in range(iterations):
            if iteration:
                self.radon.forward(start, residual)
                backend.combine(1, data, -1, residual)
                residual *= recorded
            self.radon.apply(self._inverse, "a", residual, model)
            start += model
            dual += start
            model = dual - dual.clip(-THRESHOLD, THRESHOLD)
            dual -= model
            start = model - dual
        return model + self._fitted(data, recorded, model)

    def _fitted(self, data: Array, recorded: Array, model: Array) -> Array:
        residual, change = self._backend.zeros(data.shape), self._backend.zeros(model.shape)
        self.radon.forward(model, residual)
        self.radon.apply(self._inverse, "a", (data - residual) * recorded, change)
        return change

    def _reach(self, gathers: Array) -> Array:
        """`[tau, 1, gather]`: the share of a parabola's moveout that lies within the mute."""
        backend = self._backend
        reach = ((gathers != 0) * backend.constant(self._squares[:, None])).max(axis=1)[:, None]
        return self._padded(smooth(backend, reach, 0, self._period))

    def curved(self, gathers: Array, least: float) -> Array:
        """A weight for their panels: one where the moveout exceeds `least` dominant periods within the mute."""
        periods = self._reach(gathers) * self._backend.constant(self.moveouts[:, None] / self._dominant)
        return (periods - (least - 0.5)).clip(0, 1)

    def flat_share(self, gathers: Array, panels: Array) -> np.ndarray:
        """For each gather: of its energy where the mute leaves enough offsets to tell, what does not curve down."""
        backend, reach = self._backend, self._reach(gathers)
        energy = panels * panels * (reach > TELLING * reach.max(axis=0))
        flat = energy * (reach * backend.constant(self.moveouts[:, None] / self._dominant) < FLAT)
        return np.asarray(backend.download(flat.sum(axis=(0, 1)) / (energy.sum(axis=(0, 1)) + 1e-30)))

    def gathers(self, panels: Array) -> Array:
        out = self._backend.zeros((len(panels), self.radon.matrix.shape[1], panels.shape[2]))
        self.radon.forward(panels, out)
        return self._backend.xp.ascontiguousarray(out[: self._samples].transpose(2, 1, 0))
