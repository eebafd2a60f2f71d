"""Running medians of the few numbers that describe each trace, on the host."""

import numpy as np

from gpu_epsi.backends.host import in_parallel
from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled_in_order

LANES = 256  # medians that one sorting network finds at once
ABSENT = np.float32(3e38)
ABSENT_BITS, NAN_BITS = np.array([ABSENT, np.nan], np.float32).view(np.int32).tolist()


@compiled_in_order
def _exchange(a: Array, b: Array) -> None:
    for lane in range(len(a)):
        x, y = a[lane], b[lane]
        a[lane], b[lane] = min(x, y), max(x, y)


@compiled_in_order
def _in_order(bits: Array) -> None:
    """Floats' bits to integers that sort as they do, or back. Integers are exchanged several times faster."""
    for i in range(len(bits)):
        bits[i] ^= (bits[i] >> 31) & 0x7FFFFFFF


@compiled_in_order
def _medians(start: int, stop: int, values: Array, first: Array, last: Array, half: int, out: Array) -> None:
    size, columns = 2 * half + 1, values.shape[1]
    rows, flat = max(LANES // columns, 1), values.reshape(-1)
    tile, present = np.zeros((size, rows * columns), np.int32), np.zeros(rows * columns, np.int32)
    for top in range(start, stop, rows):
        count = min(rows, stop - top)
        inside = half <= top <= len(values) - count - half
        for rank in range(size if inside else 0):
            lanes, source = tile[rank], flat[(top + rank - half) * columns :]
            for lane in range(count * columns):
                lanes[lane] = source[lane]
        for row in range(top, top + count):
            low, high = first[row], last[row]
            for rank in range(0 if inside and low + half <= row <= high - half else size):
                mirrored = max(high - abs(high - low - abs(row + rank - half - low)), low)
                for column in range(columns):
                    tile[rank, (row - top) * columns + column] = values[mirrored, column]
        present[:] = 0
        for rank in range(size):
            lanes = tile[rank]
            for lane in range(len(lanes)):
                present[lane] += np.int32(lanes[lane] < ABSENT_BITS)
        for settled in range(half + 1):  # each pass brings the next smallest forward
            for rank in range(size - 1, settled, -1):
                _exchange(tile[rank - 1], tile[rank])
        medians = out.reshape(-1)[top * columns :]
        for lane in range(count * columns):
            medians[lane] = tile[(present[lane] - 1) >> 1, lane] if present[lane] else NAN_BITS


def running_medians(values: np.ndarray, first: np.ndarray, last: np.ndarray, half: int) -> np.ndarray:
    """Along the first axis, in single precision, mirrored at each row's `first` and `last`. NaN is left out."""
    flat = np.fmin(values.reshape(len(values), -1), ABSENT).astype(np.float32, order="C", copy=False).view(np.int32)
    out = np.empty_like(flat)
    _in_order(flat.reshape(-1))
    in_parallel(len(flat), lambda start, stop: _medians(start, stop, flat, first, last, half, out))
    _in_order(out.reshape(-1))
    return out.view(np.float32).reshape(values.shape)
