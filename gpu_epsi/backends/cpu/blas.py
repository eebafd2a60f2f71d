"""Batched GEMM and LU solves: one single-threaded call a matrix, with the batch shared among our threads.

NumPy's `matmul` has no conjugate-transpose option and its `solve` works in double precision, so SciPy's BLAS and
LAPACK are called by address.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
import scipy
from numba.extending import get_cython_function_address

from gpu_epsi.backends.gemm import BLAS_PREFIX, column_major
from gpu_epsi.backends.host import in_parallel, single_threaded_blas
from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled
from gpu_epsi.errors import Breakdown


@cache
def _integer() -> np.dtype:
    """The type of sizes and pivots, which SciPy may be built to take in 64 bits."""
    blas = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    return np.dtype(np.int64 if blas.get("cython blas ilp64") else np.int32)


@cache
def _routine(module: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{module}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


@compiled
def _gemm_loop(gemm: Any, p: Array, strides: Array, start: int, stop: int) -> None:
    """The routine is an argument, since Numba cannot cache a loop that holds its address."""
    for i in range(start, stop):
        a = p[6] + i * strides[0]
        b = p[8] + i * strides[1]
        c = p[11] + i * strides[2]
        gemm(p[0], p[1], p[2], p[3], p[4], p[5], a, p[7], b, p[9], p[10], c, p[12])


def matmul(a: Array, b: Array, out: Array, adjoint: str, alpha: float, beta: float) -> None:
    gemm = column_major(a, b, out, adjoint)
    operands = (gemm.first, gemm.second, gemm.out)
    letters = [ord("C" if operand.adjoint else "N") for operand in operands[:2]]
    flags = np.array(letters, np.uint8)
    sizes = np.array([gemm.m, gemm.n, gemm.k, *(operand.leading for operand in operands)], _integer())
    factors = np.array([alpha, beta], out.dtype)
    flag, size, factor = flags.ctypes.data, sizes.ctypes.data, factors.ctypes.data
    first, second, result = (operand.array.ctypes.data for operand in operands)
    m, n, k, lda, ldb, ldc = (size + sizes.itemsize * i for i in range(6))
    arguments = flag, flag + 1, m, n, k, factor, first, lda, second, ldb, factor + out.itemsize, result, ldc
    pointers = np.array(arguments, np.int64)
    strides = np.array([operand.stride * out.itemsize for operand in operands], np.int64)
    routine = _routine("blas", BLAS_PREFIX[out.dtype.char] + "gemm", len(pointers))
    with single_threaded_blas():
        in_parallel(len(out), lambda start, stop: _gemm_loop(routine, pointers, strides, start, stop))


def divide(numerator: Array, denominator: Array) -> None:
    gesv = _routine("lapack", BLAS_PREFIX[numerator.dtype.char] + "gesv", 8)
    _, rows, order = numerator.shape

    def work(start: int, stop: int) -> None:
        sizes = np.array([order, rows, 0], _integer())
        pivots = np.empty(order, _integer())
        n, sides, status = (sizes.ctypes.data + sizes.itemsize * i for i in range(3))
        for i in range(start, stop):
            gesv(n, sides, denominator[i].ctypes.data, n, pivots.ctypes.data, numerator[i].ctypes.data, n, status)
            if sizes[2]:
                raise Breakdown

    with single_threaded_blas():
        in_parallel(len(numerator), work)
