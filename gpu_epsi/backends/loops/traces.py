"""Host loops over traces: moveout and transposition."""

import numpy as np

from gpu_epsi.backends.host import in_parallel
from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled
from gpu_epsi.backends.sinc import PHASES, SINC, TAPS

TILE = 64


@compiled
def _shift(padded: Array, shift: float, sinc: Array, out: Array) -> None:
    """One set of taps serves the whole trace, so this loop is vectorised."""
    source = shift + TAPS // 2 + 1
    left = int(np.floor(source))
    taps = sinc[int((source - left) * PHASES + 0.5)]
    low, high = max(0, -left), min(len(out), len(padded) - TAPS - left)
    out[:] = 0
    if low < high:
        window, target = padded[low + left :], out[low:high]
        for t in range(len(target)):
            total = np.float32(0)
            for tap in range(TAPS):
                total += taps[tap] * window[t + tap]
            target[t] = total


@compiled
def _warp(start: int, stop: int, traces: Array, square: Array, shift: Array, sinc: Array, out: Array) -> None:
    samples = traces.shape[1]
    padded = np.zeros(samples + 2 * TAPS, np.float32)
    for n in range(start, stop):
        for t in range(samples):
            padded[TAPS + t] = traces[n, t]
        if square[n] == 0:
            _shift(padded, shift[n], sinc, out[n])
            continue
        for t in range(out.shape[1]):
            squared = t * t + square[n]
            source = np.sqrt(max(squared, 0.0)) + shift[n] + TAPS // 2 + 1
            total = np.float32(0)
            if squared >= 0 and 0 <= source < samples + TAPS:
                left = np.uint64(source)
                phase = np.uint64((source - left) * PHASES + 0.5)
                for tap in range(TAPS):
                    total += sinc[phase, tap] * padded[left + np.uint64(tap)]
            out[n, t] = total


def warp(traces: np.ndarray, square: Array = 0.0, shift: Array = 0.0, samples: int | None = None) -> np.ndarray:
    """out[..., t] = traces[..., sqrt(t^2 + square) + shift], in samples; `square` and `shift` may vary by trace."""
    flat = np.ascontiguousarray(traces, np.float32).reshape(-1, traces.shape[-1])
    squares, shifts = (
        np.broadcast_to(value, traces.shape[:-1]).astype(np.float64).ravel() for value in (square, shift)
    )
    out = np.empty((len(flat), samples or flat.shape[1]), np.float32)
    in_parallel(len(flat), lambda start, stop: _warp(start, stop, flat, squares, shifts, SINC, out))
    return out.reshape(*traces.shape[:-1], out.shape[1])


@compiled
def _transpose(start: int, stop: int, matrix: Array, out: Array) -> None:
    for top in range(start * TILE, stop * TILE, TILE):
        for left in range(0, matrix.shape[1], TILE):
            tile = matrix[top : top + TILE, left : left + TILE]
            for j in range(tile.shape[1]):
                row = out[left + j, top : top + TILE]
                for i in range(len(row)):
                    row[i] = tile[i, j]


def _transposed(matrix: np.ndarray) -> np.ndarray:
    matrix, out = np.ascontiguousarray(matrix), np.empty(matrix.shape[::-1], matrix.dtype)
    in_parallel(-(-len(matrix) // TILE), lambda start, stop: _transpose(start, stop, matrix, out))
    return out


def time_first(traces: np.ndarray) -> np.ndarray:
    return _transposed(traces.reshape(-1, traces.shape[-1])).reshape(traces.shape[-1], *traces.shape[:-1])


def time_last(cube: np.ndarray) -> np.ndarray:
    return _transposed(cube.reshape(len(cube), -1)).reshape(*cube.shape[1:], len(cube))
