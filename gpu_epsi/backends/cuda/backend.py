"""The backend interface on one CUDA device."""

import importlib
from collections import OrderedDict
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpu_epsi.backends.cuda import memory
from gpu_epsi.backends.cuda.blas import Blas
from gpu_epsi.backends.cuda.fourier import CudaFourier
from gpu_epsi.backends.cuda.kernels import MOST_BLOCKS, Kernels, blocks_for
from gpu_epsi.backends.cuda.stepper import CudaStepper, Sums
from gpu_epsi.backends.cuda.transfers import Transfers
from gpu_epsi.backends.interface import Array, Backend, CupyArray, Fourier, Shape3, Stepper
from gpu_epsi.backends.sinc import PHASES, SINC, TAPS, interpolated_shape
from gpu_epsi.errors import Breakdown

# `asarray` does not wait for the device, but it copies through a pinned buffer of the same size, which CuPy then keeps.
LARGEST_STAGED = 1 << 20  # bytes
KEPT_CONSTANTS = 1 << 25  # bytes
SMALL_TABLE = 1 << 12  # bytes, which cost less to send than a kernel does to launch


class CudaBackend(Backend):
    name = "cuda"
    index_type = np.int32
    largest_divided = 200  # on an H200, blocks are twice as fast at 361, and three times at 600

    def __init__(self, cupy: Any, index: int, double: bool = False) -> None:
        # CuPy loads these libraries only when they are imported from their packages in this way.
        from cupy.cuda import cufft
        from cupy_backends.cuda.libs import cublas

        self.xp, self._index, self._cufft, self._blas = cupy, index, cufft, Blas(cupy, cublas)
        if double:
            self.real, self.complex = np.float64, np.complex128
        with self.active():
            self.description = f"{memory.card(cupy, index).name}, cuda:{index}"
            self.card = cupy.cuda.Device(index).pci_bus_id
            self._launch = Kernels(cupy, double)
            self._sums = Sums(cupy, self._launch)
            self._broken: CupyArray = self.zeros((1,), np.int32)
            self._sinc, self._transfers = self.upload(SINC), Transfers(cupy)
        self._constants, self._constant_bytes = OrderedDict[tuple[Any, ...], Array](), 0

    def active(self) -> AbstractContextManager[object]:
        return self.xp.cuda.Device(self._index)

    def upload(self, array: Any, dtype: Any = None) -> Array:
        array = np.ascontiguousarray(array, dtype or (self.complex if np.iscomplexobj(array) else self.real))
        if array.nbytes <= LARGEST_STAGED:
            return self.xp.asarray(array)
        out = self.xp.empty(array.shape, dtype=array.dtype)
        out.set(array)
        return out

    def constant(self, array: Any, dtype: Any = None) -> Array:
        array = np.ascontiguousarray(array, dtype or (self.complex if np.iscomplexobj(array) else self.real))
        key = array.shape, array.tobytes(), array.dtype
        found = self._constants.pop(key, None)
        if found is None:
            found, self._constant_bytes = self._table(array), self._constant_bytes + array.nbytes
        self._constants[key] = found
        while self._constant_bytes > KEPT_CONSTANTS:
            self._constant_bytes -= len(self._constants.popitem(last=False)[0][1])
        return found

    def _table(self, array: np.ndarray) -> Array:
        """A streamer's gathers are often alike, and then only the first one's row need cross the bus."""
        if array.ndim > 1 and len(array) > 1 and array.nbytes > SMALL_TABLE and (array == array[0]).all():
            return self.xp.ascontiguousarray(self.xp.broadcast_to(self.upload(array[0], array.dtype), array.shape))
        return self.upload(array, array.dtype)

    def send(self, array: np.ndarray, out: Array) -> None:
        self._transfers.send(array, out)

    def finish(self) -> None:
        self.xp.cuda.Device(self._index).synchronize()

    def download(self, array: CupyArray) -> np.ndarray:
        if array.size * array.itemsize <= LARGEST_STAGED:
            return array.get()
        return self._transfers.fetch(self.xp.ascontiguousarray(array))

    def free_bytes(self) -> int:
        with self.active():
            return memory.free_bytes(self.xp, self._index)

    def fourier(self, padded: int, traces: int) -> Fourier:
        return CudaFourier(self.xp, self._cufft, self._launch, padded, traces, self.real)

    def stepper(self, size: int) -> Stepper:
        return CudaStepper(self.xp, self._launch, size)

    def matmul(self, a: Array, b: Array, out: Array, adjoint: str = "", alpha: float = 1, beta: float = 0) -> None:
        self._blas.matmul(a, b, out, adjoint, alpha, beta)

    def divide(self, numerator: Array, denominator: Array) -> None:
        self._blas.divide(numerator, denominator)
        self._watch(numerator)

    def solve(self, matrices: Array, sides: Array) -> Array:
        solution = sides / matrices if matrices.shape[-1] == 1 else self.xp.linalg.solve(matrices, sides)
        solution = self.xp.ascontiguousarray(solution)
        self._watch(solution)
        return solution

    def _watch(self, solution: Array) -> None:
        """Neither cuBLAS nor CuPy reports a singular matrix. Asking now would wait, so the card keeps a flag."""
        double = solution.dtype in (np.float64, np.complex128)
        values = solution.reshape(-1).view(np.float64 if double else np.float32)
        kernel = "flag_bad_doubles" if double else "flag_bad_floats"
        self._launch(kernel, blocks_for(values.size), values, values.size, self._broken)

    def result(self, array: Array) -> np.ndarray:
        self._watch(array := self.xp.ascontiguousarray(array))
        self.check_solves()
        return self.download(array)

    def check_solves(self) -> None:
        if self._broken.get()[0]:
            self._broken = self.zeros((1,), np.int32)
            raise Breakdown

    def correlate(self, a: Array, b: Array, weight: Array) -> np.ndarray:
        out: CupyArray = self.zeros((len(a), 2), np.float64)
        self._launch("correlate", min(len(a), MOST_BLOCKS), a, b, weight, len(a), weight.size, out)
        return out.get().view(np.complex128)[:, 0]

    def dot(self, a: Array, b: Array) -> float:
        self._launch("inner_product", blocks_for(a.size), a, b, a.size, self._sums.partials)
        return self._sums.fetch(blocks_for(a.size))[0]

    def magnitudes(self, a: Array) -> tuple[float, float]:
        self._launch("magnitudes", blocks_for(a.size), a, a.size, self._sums.partials)
        total, _, _, largest = self._sums.fetch(blocks_for(a.size))
        return total, largest

    def combine(self, alpha: float, x: Array, beta: float, y: Array) -> None:
        self._launch("combine", blocks_for(x.size), alpha, x, beta, y, x.size)

    def filter(self, x: Array, bank: Array, lags: Array, patch: Shape3, out: Array, adjoint: bool = False) -> None:
        self._launch("filter_bank", blocks_for(x.size), x, bank, lags, len(lags), *x.shape, *patch, adjoint, out)

    def fft2(self, x: Array, axes: tuple[int, int], inverse: bool = False) -> Array:
        """CuPy's plan cache is capped at 16 plans, and these are of slabs of bounded size."""
        return self.xp.ascontiguousarray(
            (self.xp.fft.ifft2 if inverse else self.xp.fft.fft2)(x, axes=axes, norm="ortho")
        )

    def rfft(self, traces: Array, padded: int) -> Array:
        return self.xp.fft.rfft(traces, padded)

    def irfft(self, spectra: Array, padded: int) -> Array:
        """cuFFT leaves the result undefined unless zero frequency and Nyquist are real."""
        whole = self.zeros((*spectra.shape[:-1], padded // 2 + 1), self.complex)
        whole[..., : spectra.shape[-1]] = spectra
        whole.view(self.real)[..., 1 :: padded + 2 * (padded % 2)] = 0
        return self.xp.fft.irfft(whole, padded)

    def interpolate(self, traces: Array, where: Array) -> Array:
        out = self.zeros(interpolated_shape(traces.shape, where.shape))
        traces, where = self.xp.ascontiguousarray(traces), self.xp.ascontiguousarray(where)
        source = traces, traces.size // traces.shape[-1], traces.shape[-1]
        places = where, where.size, where.shape[-1]
        self._launch("interpolate", blocks_for(out.size), *source, *places, self._sinc, TAPS, PHASES, out, out.size)
        return out

    def warp(self, traces: Array, square: Any = 0.0, shift: Any = 0.0, samples: int | None = None) -> Array:
        given = np.broadcast(square, shift, np.empty((1,) * (traces.ndim - 1))).shape
        # Trailing axes along which nothing changes need not cross the bus.
        shape = traces.shape[: max((axis + 1 for axis, size in enumerate(given) if size > 1), default=0)]
        shape += (1,) * (len(given) - len(shape))
        moves = np.empty((*shape, 2))
        moves[..., 0], moves[..., 1] = square, shift
        sent = self.constant(moves, np.float64)
        out = self.zeros((*traces.shape[:-1], samples or traces.shape[-1]))
        repeat = 2 * out.size // out.shape[-1] // max(moves.size, 1)
        source = self.xp.ascontiguousarray(traces, dtype=self.real), traces.shape[-1], sent, repeat
        self._launch("warp", blocks_for(out.size), *source, self._sinc, TAPS, PHASES, out, out.shape[-1], out.size)
        return out

    def transposed(self, matrix: Array) -> Array:
        return matrix.swapaxes(0, 1).copy(order="C")

    def changes(self, traces: Array, factor: Array, gain: Array, length: int, out: tuple[Array, Array, Array]) -> None:
        steps, energy, sums = out
        results = steps, steps.shape[1], energy, energy.shape[1], sums
        self._launch("changes", min(len(traces), MOST_BLOCKS), traces, *traces.shape, factor, gain, length, *results)

    def pair_sums(self, spectra: Array, pairs: Array, weights: Array, turns: Array) -> Array:
        out, (band, count) = self.zeros(pairs.shape), (spectra.shape[1], pairs.shape[1])
        self._launch("pair_sums", blocks_for(count * band), spectra, band, pairs, count, weights, turns, out)
        return out

    def sparse(self, matrix: Any) -> Any:
        return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix.tocsr().astype(self.real))
