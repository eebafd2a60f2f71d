"""The parabolic Radon transform, as one product at each frequency for all the gathers that share their offsets."""

import numpy as np
import scipy.fft

from gpu_epsi.backends import elementary
from gpu_epsi.backends.interface import Array, Backend


class ParabolicRadon:
    """`model[tau, moveout, gather]` to `data[time, offset, gather]`. Moveouts are in samples, at the far offset.

    Both axes of time are `padded` long and wrap round. It holds frequencies up to `top`, in cycles a sample.
    """

    def __init__(self, backend: Backend, offsets: np.ndarray, moveouts: np.ndarray, samples: int, top: float) -> None:
        self.backend, self.moveouts = backend, moveouts
        self.padded = scipy.fft.next_fast_len(samples + int(np.ptp(np.r_[moveouts, 0])) + 1, real=True)
        angles = 2 * np.pi * np.arange(min(int(top * self.padded) + 1, (self.padded + 1) // 2)) / self.padded
        delays = backend.upload(np.outer((offsets / np.abs(offsets).max()) ** 2, moveouts))
        self.matrix = elementary.exp(backend.xp, backend.upload(-1j * angles[:, None, None]) * delays)
        self._ones = backend.upload(np.ones(len(angles), complex)), backend.upload(np.ones(self.padded))

    def apply(self, matrix: Array, adjoint: str, volume: Array, out: Array) -> None:
        backend, (scale, gain), gathers = self.backend, self._ones, volume.shape[2]
        before, after = (
            backend.xp.empty((len(matrix), n, gathers), dtype=backend.complex) for n in (volume.shape[1], out.shape[1])
        )
        backend.fourier(self.padded, volume[0].size).forward(volume, before, scale, gain)
        backend.matmul(matrix, before, after, adjoint)
        backend.fourier(self.padded, out[0].size).inverse(
            after, out, scale, gain, backend.zeros(out.shape[1:], np.int32)
        )

    def forward(self, model: Array, out: Array) -> None:
        self.apply(self.matrix, "", model, out)

    def adjoint(self, data: Array, out: Array) -> None:
        self.apply(self.matrix, "a", data, out)

    def damped_inverse(self, damping: float) -> Array:
        """For `apply`, as an adjoint. `damping` is over the diagonal of the normal equations."""
        backend, (frequencies, offsets, count) = self.backend, self.matrix.shape
        normal, inverse = backend.zeros((frequencies, count, count), backend.complex), self.matrix.copy()
        backend.matmul(self.matrix, self.matrix, normal, "a")
        normal.reshape(frequencies, -1)[:, :: count + 1] += damping * offsets
        backend.divide(inverse, normal)
        return inverse
