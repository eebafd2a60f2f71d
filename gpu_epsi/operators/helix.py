"""Recursive filters along one axis, and on a helix through a 2D grid (Claerbout, 1998), on the host."""

import numpy as np
import scipy.fft


class Recursion:
    """Division by a minimum-phase filter, through its spectrum, which has room for the response to die away."""

    def __init__(self, response: np.ndarray, padded: int) -> None:
        self._response, self._padded = response, padded

    @classmethod
    def leaky_sum(cls, count: int, leak: float) -> "Recursion":
        """y[i] = leak y[i - 1] + x[i]."""
        padded = scipy.fft.next_fast_len(2 * count, real=True)
        return cls(scipy.fft.rfft(leak ** np.arange(count, dtype=float), padded), padded)

    @classmethod
    def helix_integral(cls, rows: int, width: int) -> "Recursion":
        """The inverse of H, where H'H is minus the Laplacian of a grid that is stored row after row.

        H comes from Kolmogorov's factorisation. The end of a row touches the start of the next, so leave a margin.
        """
        if width == 1:
            return cls.leaky_sum(rows, 1.0)
        padded = scipy.fft.next_fast_len(4 * rows * width, real=True)
        angle = 2 * np.pi * np.fft.rfftfreq(padded)
        cepstrum = scipy.fft.irfft(np.log(4 - 2 * np.cos(angle) - 2 * np.cos(width * angle) + rows**-2.0), padded)
        cepstrum[0] /= 2
        cepstrum[(padded + 1) // 2 :] = 0
        return cls(np.exp(-scipy.fft.rfft(cepstrum)), padded)

    def __call__(self, values: np.ndarray, adjoint: bool = False) -> np.ndarray:
        response = self._response.conj() if adjoint else self._response
        return np.asarray(scipy.fft.irfft(scipy.fft.rfft(values, self._padded) * response, self._padded)[: len(values)])
