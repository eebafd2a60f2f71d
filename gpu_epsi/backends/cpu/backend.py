"""The backend interface on the host."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft

from gpu_epsi.backends import host
from gpu_epsi.backends.cpu import blas, vectors
from gpu_epsi.backends.cpu import traces as trace_loops
from gpu_epsi.backends.cpu.filters import filter_bank, interpolate
from gpu_epsi.backends.cpu.fourier import CpuFourier
from gpu_epsi.backends.interface import Array, Backend, Fourier, Shape3, Stepper
from gpu_epsi.backends.sinc import SINC, interpolated_shape
from gpu_epsi.errors import Breakdown


class CpuBackend(Backend):
    name = "cpu"
    xp = np
    batch_elements = 1 << 20

    def __init__(self, double: bool = False) -> None:
        self._threads = host.thread_count()
        self.description = f"CPU, {self._threads} thread{'s' * (self._threads > 1)}"
        if double:
            self.real, self.complex = np.float64, np.complex128

    def for_each(self, batches: Sequence[Any], work: Callable[[Any], object]) -> None:
        host.in_parallel(len(batches), lambda start, stop: [work(batch) for batch in batches[start:stop]])

    def upload(self, array: Any, dtype: Any = None) -> Array:
        return np.ascontiguousarray(array, dtype or (self.complex if np.iscomplexobj(array) else self.real))

    def download(self, array: Array) -> np.ndarray:
        return array

    def free_bytes(self) -> int:
        return host.free_bytes()

    def fourier(self, padded: int, traces: int) -> Fourier:
        return CpuFourier(padded, traces, self.real, self.complex)

    def stepper(self, size: int) -> Stepper:
        return vectors.CpuStepper(size, self.real)

    def matmul(self, a: Array, b: Array, out: Array, adjoint: str = "", alpha: float = 1, beta: float = 0) -> None:
        blas.matmul(a, b, out, adjoint, alpha, beta)

    def divide(self, numerator: Array, denominator: Array) -> None:
        blas.divide(numerator, denominator)

    def solve(self, matrices: Array, sides: Array) -> Array:
        try:
            return np.linalg.solve(matrices, sides)
        except np.linalg.LinAlgError as error:
            raise Breakdown from error

    def correlate(self, a: Array, b: Array, weight: Array) -> np.ndarray:
        out = np.empty(len(a), np.complex128)
        a, b = (spectrum.reshape(len(out), -1).view(self.real) for spectrum in (a, b))
        host.in_parallel(len(out), lambda start, stop: vectors.correlate(start, stop, a, b, weight.reshape(-1), out))
        return out

    def dot(self, a: Array, b: Array) -> float:
        return float(vectors.over_chunks(vectors.dot, a.size, a.reshape(-1), b.reshape(-1))[:, 0].sum())

    def magnitudes(self, a: Array) -> tuple[float, float]:
        sums = vectors.over_chunks(vectors.magnitudes, a.size, a.reshape(-1))
        return float(sums[:, 0].sum()), float(sums[:, 1].max())

    def combine(self, alpha: float, x: Array, beta: float, y: Array) -> None:
        vectors.over_chunks(vectors.combine, x.size, self.real(alpha), x.reshape(-1), self.real(beta), y.reshape(-1))

    def filter(self, x: Array, bank: Array, lags: Array, patch: Shape3, out: Array, adjoint: bool = False) -> None:
        sizes, rows = np.array(patch, np.int64), x.shape[0] * x.shape[1]
        host.in_parallel(rows, lambda start, stop: filter_bank(start, stop, x, bank, lags, sizes, adjoint, out))

    def fft2(self, x: Array, axes: tuple[int, int], inverse: bool = False) -> Array:
        transform = scipy.fft.ifft2 if inverse else scipy.fft.fft2
        long = [axis for axis in axes if x.shape[axis] > 1]  # a pass over an axis of one would only copy
        return transform(x, axes=long or axes, norm="ortho", overwrite_x=True, workers=host.idle_threads())

    def rfft(self, traces: Array, padded: int) -> Array:
        return scipy.fft.rfft(traces, padded, workers=host.idle_threads())

    def irfft(self, spectra: Array, padded: int) -> Array:
        return scipy.fft.irfft(spectra, padded, workers=host.idle_threads())

    def interpolate(self, traces: Array, where: Array) -> Array:
        out: np.ndarray = np.empty(interpolated_shape(traces.shape, where.shape), self.real)
        source, places, rows = (self.upload(array).reshape(-1, array.shape[-1]) for array in (traces, where, out))
        host.in_parallel(len(rows), lambda start, stop: interpolate(start, stop, source, places, SINC, rows))
        return out

    def warp(self, traces: Array, square: Any = 0.0, shift: Any = 0.0, samples: int | None = None) -> Array:
        return trace_loops.warp(self.upload(traces), square, shift, samples)

    def transposed(self, matrix: Array) -> Array:
        return trace_loops.transposed(matrix)

    def changes(self, traces: Array, factor: Array, gain: Array, length: int, out: tuple[Array, Array, Array]) -> None:
        trace_loops.changes(traces, factor, gain, length, *out)

    def pair_sums(self, spectra: Array, pairs: Array, weights: Array, turns: Array) -> Array:
        out = self.zeros(pairs.shape)
        trace_loops.pair_sums(spectra, pairs, weights, turns, out)
        return out

    def sparse(self, matrix: Any) -> Any:
        return matrix.tocsr().astype(self.real, copy=False)
