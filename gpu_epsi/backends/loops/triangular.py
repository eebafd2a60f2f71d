"""Solves with SuperLU's factors, eight right-hand sides at a time. Its own solve is about ten times slower for many."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy.sparse.linalg import splu

from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled

LANES = 8


@intrinsic
def _subtract_row(typing_context: Any, rows: Any, target: Any, source: Any, real: Any, imaginary: Any) -> Any:
    """rows[target] -= (real + i imaginary) rows[source], as one vector.

    The compiler leaves so short a loop scalar. With plain loops, a whole `image` run takes 1.8 times as long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(context.get_value_type(real), 2 * LANES)
        data = builder.bitcast(context.make_array(rows)(context, builder, arguments[0]).data, vector.as_pointer())
        into, away = (builder.gep(data, [index]) for index in arguments[1:3])

        def shuffled(value: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))

        a, b = (
            shuffled(builder.insert_element(vector(None), part, ir.IntType(32)(0)), [0] * 2 * LANES)
            for part in arguments[3:]
        )
        row = builder.load(away, align=4)
        turned = builder.fmul(shuffled(row, [lane ^ 1 for lane in range(2 * LANES)]), vector([-1.0, 1.0] * LANES))
        builder.store(
            builder.fsub(builder.load(into, align=4), builder.fadd(builder.fmul(a, row), builder.fmul(b, turned))),
            into,
            align=4,
        )

    return types.void(rows, types.int64, types.int64, real, imaginary), generate


@compiled
def _substitute(starts: Array, indices: Array, values: Array, ascending: bool, adjoint: bool, rows: Array) -> None:
    """With a unit triangular matrix, stored by columns without its diagonal."""
    for step in range(len(rows)):
        j = step if ascending else len(rows) - 1 - step
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            if adjoint:
                _subtract_row(rows, j, indices[entry], values[entry].real, -values[entry].imag)
            else:
                _subtract_row(rows, indices[entry], j, values[entry].real, values[entry].imag)


class SparseLU:
    """Of a complex matrix with a symmetric pattern. Right-hand sides and solutions cover only the unknowns `kept`."""

    def __init__(self, matrix: Any, kept: np.ndarray) -> None:
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.001, options={"SymmetricMode": True})
        lower, upper = factors.L, factors.U
        self._diagonal = upper.diagonal()[:, None]
        upper.data /= np.repeat(self._diagonal, np.diff(upper.indptr))
        negligible = 1e-2 * np.finfo(matrix.dtype).eps  # such entries change nothing, and may be slow subnormals
        for factor in (lower, upper):
            on_diagonal = factor.indices == np.repeat(
                np.arange(factor.shape[0], dtype=np.int32), np.diff(factor.indptr)
            )
            factor.data[on_diagonal | (np.abs(factor.data) < negligible)] = 0
            factor.eliminate_zeros()
        self._factors = [(factor.indptr, factor.indices, factor.data) for factor in (lower, upper)]
        self._places = factors.perm_r[kept], factors.perm_c[kept]
        self.bytes = sum(array.nbytes for factor in self._factors for array in factor)

    def solve(self, sides: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """`sides[side, unknown]`."""
        order, dtype = -1 if adjoint else 1, self._diagonal.dtype
        before, after = self._places[::order]
        out = np.empty(sides.shape, dtype)
        for start in range(0, len(sides), LANES):
            block = sides[start : start + LANES]
            rows = np.zeros((len(self._diagonal), LANES), dtype)
            rows[before, : len(block)] = block.T
            if adjoint:
                rows *= 1 / self._diagonal.conj()
            for factor, ascending in zip(self._factors[::order], (True, False)):
                _substitute(*factor, ascending, adjoint, rows.view(rows.real.dtype))
            if not adjoint:
                rows *= 1 / self._diagonal
            out[start : start + LANES] = rows.take(after, axis=0)[:, : len(block)].T
        return out
