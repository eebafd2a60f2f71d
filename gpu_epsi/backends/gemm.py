"""A batch of row-major products as the arguments of a column-major BLAS."""

from typing import NamedTuple

from gpu_epsi.backends.interface import Array, CupyArray

BLAS_PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}


class Operand(NamedTuple):
    array: CupyArray  # or NumPy's
    adjoint: bool
    leading: int  # elements between rows
    stride: int  # elements between matrices


class Gemm(NamedTuple):
    m: int
    n: int
    k: int
    first: Operand
    second: Operand
    out: Operand


def _operand(array: Array, adjoint: bool) -> Operand:
    (batch, rows, columns), size, width = array.strides, array.itemsize, array.shape[2]
    if columns != size and width > 1:
        raise ValueError("matmul needs arrays whose last axis is contiguous")
    return Operand(array, adjoint, max(rows // size, width), batch // size)


def column_major(a: Array, b: Array, out: Array, adjoint: str) -> Gemm:
    """BLAS sees each matrix transposed, so it computes out^T = b^T a^T: the factors swap and nothing is copied."""
    rows, inner = a.shape[:0:-1] if adjoint == "a" else a.shape[1:]
    inner_b, columns = b.shape[:0:-1] if adjoint == "b" else b.shape[1:]
    if inner != inner_b or out.shape != (len(a), rows, columns) or len(a) != len(b):
        raise ValueError(f"matmul shapes do not agree: {a.shape}, {b.shape}, {out.shape}")
    if not a.dtype == b.dtype == out.dtype:
        raise ValueError(f"matmul types do not agree: {a.dtype}, {b.dtype}, {out.dtype}")
    return Gemm(columns, rows, inner, _operand(b, adjoint == "b"), _operand(a, adjoint == "a"), _operand(out, False))
