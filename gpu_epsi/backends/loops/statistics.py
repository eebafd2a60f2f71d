"""Host loops that measure traces, and running medians of those measures."""

import numpy as np

from gpu_epsi.backends.host import in_parallel
from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled, compiled_in_order

LANES = 256  # medians that one sorting network finds at once
ABSENT = np.float32(3e38)


@compiled
def changes(traces: Array, factor: Array, gain: Array, length: int, steps: Array, energy: Array, sums: Array) -> None:
    """steps = gain diff(factor traces), and `energy` is theirs in windows of `length`.

    `sums[trace]` are the mean, and the sums of the fourth powers of the first and fourth differences.
    """
    samples = traces.shape[1]
    for n in range(len(traces)):
        trace, own, scale = traces[n], steps[n], factor[n]
        total, first, fourth = np.float32(0), np.float32(0), np.float32(0)
        for t in range(samples - 1):
            own[t] = scale * trace[t + 1] - scale * trace[t]
            total += np.float32(scale * trace[t])
        for t in range(samples - 4):
            step, bend = own[t] * own[t], own[t + 3] - own[t] + np.float32(3) * (own[t + 1] - own[t + 2])
            first += step * step
            fourth += (bend * bend) * (bend * bend)
        for t in range(samples - 1):
            own[t] *= gain[t]
        for window in range(energy.shape[1]):
            part, power = own[window * length : (window + 1) * length], np.float32(0)
            for t in range(len(part)):
                power += part[t] * part[t]
            energy[n, window] = power
        sums[n, 0], sums[n, 1], sums[n, 2] = total / samples, first, fourth


@compiled
def pair_sums(
    spectra: Array, first: Array, second: Array, kind: Array, weights: Array, turns: Array, out: Array
) -> None:
    """For each pair of rows, weighted by its kind: their real product once `turns` align them, and their powers."""
    for pair in range(len(first)):
        a, b, weight, turn = spectra[first[pair]], spectra[second[pair]], weights[kind[pair]], turns[kind[pair]]
        cross, own, other = np.float32(0), np.float32(0), np.float32(0)
        for f in range(len(a)):
            real, imaginary = (
                a[f].real * b[f].real + a[f].imag * b[f].imag,
                a[f].real * b[f].imag - a[f].imag * b[f].real,
            )
            cross += weight[f] * (real * turn[f].real - imaginary * turn[f].imag)
            own += weight[f] * (a[f].real * a[f].real + a[f].imag * a[f].imag)
            other += weight[f] * (b[f].real * b[f].real + b[f].imag * b[f].imag)
        out[0, pair], out[1, pair], out[2, pair] = cross, own, other


@compiled_in_order
def _exchange(a: Array, b: Array) -> None:
    for lane in range(len(a)):
        x, y = a[lane], b[lane]
        a[lane] = x if x < y else y
        b[lane] = y if x < y else x


@compiled_in_order
def _medians(start: int, stop: int, values: Array, first: Array, last: Array, half: int, out: Array) -> None:
    size, columns = 2 * half + 1, values.shape[1]
    rows, flat = max(LANES // columns, 1), values.reshape(-1)
    tile, present = np.zeros((size, rows * columns), np.float32), np.zeros(rows * columns, np.int32)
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
                present[lane] += np.int32(lanes[lane] < ABSENT)
        for settled in range(half + 1):  # each pass brings the next smallest forward
            for rank in range(size - 1, settled, -1):
                _exchange(tile[rank - 1], tile[rank])
        medians = out.reshape(-1)[top * columns :]
        for lane in range(count * columns):
            medians[lane] = tile[(present[lane] - 1) >> 1, lane] if present[lane] else np.nan


def running_medians(values: np.ndarray, first: np.ndarray, last: np.ndarray, half: int) -> np.ndarray:
    """Along the first axis, in single precision, mirrored at each row's `first` and `last`. NaN is left out."""
    flat = np.fmin(values.reshape(len(values), -1), ABSENT).astype(np.float32, order="C", copy=False)
    out = np.empty_like(flat)
    in_parallel(len(flat), lambda start, stop: _medians(start, stop, flat, first, last, half, out))
    return out.reshape(values.shape)
