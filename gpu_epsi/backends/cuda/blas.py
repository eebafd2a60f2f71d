"""Batched cuBLAS calls on the arrays as they lie, where CuPy's own functions would copy or loop."""

from typing import Any

import numpy as np

from gpu_epsi.backends.gemm import BLAS_PREFIX, column_major
from gpu_epsi.backends.interface import CupyArray


class Blas:
    def __init__(self, cupy: Any, cublas: Any) -> None:
        self._cupy, self._cublas = cupy, cublas

    def _routine(self, name: str, like: CupyArray) -> Any:
        return getattr(self._cublas, BLAS_PREFIX[like.dtype.char] + name)

    def matmul(self, a: CupyArray, b: CupyArray, out: CupyArray, adjoint: str, alpha: float, beta: float) -> None:
        """cuBLAS applies a conjugate transpose on the fly."""
        cublas, gemm = self._cublas, column_major(a, b, out, adjoint)
        handle, factors = self._cupy.cuda.device.get_cublas_handle(), np.array([alpha, beta], out.dtype)
        operations = (cublas.CUBLAS_OP_C if part.adjoint else cublas.CUBLAS_OP_N for part in (gemm.first, gemm.second))
        first, second, result = ((part.array.data.ptr, part.leading, part.stride) for part in gemm[3:])
        arguments = *operations, *gemm[:3], factors.ctypes.data, *first, *second, factors[1:].ctypes.data, *result
        mode = cublas.getPointerMode(handle)
        cublas.setPointerMode(handle, cublas.CUBLAS_POINTER_MODE_HOST)
        try:
            self._routine("gemmStridedBatched", out)(handle, *arguments, len(out))
        finally:
            cublas.setPointerMode(handle, mode)

    def _addresses(self, batch: CupyArray) -> CupyArray:
        if not batch.flags.c_contiguous:
            raise ValueError("divide needs contiguous arrays")
        return (
            self._cupy.arange(len(batch), dtype=np.int64) * (batch.size // len(batch) * batch.itemsize) + batch.data.ptr
        )

    def divide(self, numerator: CupyArray, denominator: CupyArray) -> None:
        """cuBLAS sees each matrix transposed, which turns this division from the right into its own from the left."""
        (count, rows, order), handle = numerator.shape, self._cupy.cuda.device.get_cublas_handle()
        factors, sides = self._addresses(denominator), self._addresses(numerator)
        pivots, singular = (self._cupy.zeros(shape, dtype=np.int32) for shape in ((count, order), (count,)))
        refused = np.zeros(1, np.int32)
        self._routine("getrfBatched", numerator)(
            handle, order, factors.data.ptr, order, pivots.data.ptr, singular.data.ptr, count
        )
        self._routine("getrsBatched", numerator)(
            handle,
            self._cublas.CUBLAS_OP_N,
            order,
            rows,
            factors.data.ptr,
            order,
            pivots.data.ptr,
            sides.data.ptr,
            order,
            refused.ctypes.data,
            count,
        )
        if refused[0]:
            raise ValueError(f"cuBLAS refused argument {-refused[0]} of a batched solve")
