"""Division by a banded matrix, for the few rows and columns that are wanted.

It is block elimination, so nearly all of its work is in matrix products. Rows are exchanged only within a block. That
is stable here, because the matrix is the inverse of one plus a reflection response, whose real part is positive.
"""

from typing import NamedTuple

import numpy as np

from gpu_epsi.backends.interface import Array, Backend

BLOCKS_IN_BAND, BLOCK_LIMITS = 5, (24, 64)  # smaller blocks waste fewer flops, and larger ones multiply faster
DENSE = 0.75  # of the rows: a wider band saves too little


class Spans(NamedTuple):
    """Columns, for each row. None of them may fall from one row to the next."""

    start: np.ndarray  # before this, the row is zero
    wanted: np.ndarray  # the first that is needed of the quotient
    stop: np.ndarray  # the matrix is taken to end with the block that holds the one before


def divide_banded(backend: Backend, rows: Array, matrix: Array, reach: int, spans: Spans) -> None:
    """rows = rows @ inverse(matrix), over the first axis. It destroys `matrix`, which is zero beyond `reach`."""
    count, xp = matrix.shape[1], backend.xp
    size, steps = int(np.clip(reach // BLOCKS_IN_BAND // 8 * 8, *BLOCK_LIMITS)), []
    if reach > DENSE * count:
        if count <= backend.largest_divided:
            backend.divide(rows, matrix)
            return
        size, reach, spans = BLOCK_LIMITS[1], count, Spans(0 * spans.stop, 0 * spans.stop, 0 * spans.stop + count)

    def product(a: Array, b: Array) -> Array:
        out = xp.empty((len(a), a.shape[1], b.shape[2]), dtype=a.dtype)
        backend.matmul(a, b, out)
        return out

    def subtract(a: Array, b: Array, out: Array) -> None:
        if out.size and a.size:
            backend.matmul(a, b, out, "", -1, 1)

    for start in range(0, min(count, int(spans.stop[-1])), size):
        stop = min(start + size, count)
        own, later = slice(start, stop), slice(stop, min(stop + reach, count, -(-int(spans.stop[-1]) // size) * size))
        inverse = backend.zeros((len(matrix), stop - start, stop - start), matrix.dtype)
        inverse.reshape(len(matrix), -1)[:, :: stop - start + 1] = 1
        backend.divide(inverse, matrix[:, own, own].copy())
        first = int(np.searchsorted(spans.stop, start, "right"))
        rows[:, :first, own] = 0
        if later.stop > later.start:
            upper, active = (
                product(inverse, matrix[:, own, later]),
                slice(first, int(np.searchsorted(spans.start, stop))),
            )
            subtract(matrix[:, later, own], upper, matrix[:, later, later])
            subtract(rows[:, active, own], upper, rows[:, active, later])
        steps.append((own, later, inverse, slice(first, int(np.searchsorted(spans.wanted, stop)))))
    for own, later, inverse, active in reversed(steps):
        if active.stop > active.start:
            subtract(rows[:, active, later], matrix[:, later, own], rows[:, active, own])
            rows[:, active, own] = product(rows[:, active, own], inverse)
