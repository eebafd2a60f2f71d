"""Loops over traces: moveout, transposition, and the measures that editing compares."""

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
            total = padded[0]  # a zero of the traces' precision
            for tap in range(TAPS):
                total += taps[tap] * window[t + tap]
            target[t] = total


@compiled
def _warp(start: int, stop: int, traces: Array, square: Array, shift: Array, sinc: Array, out: Array) -> None:
    samples = traces.shape[1]
    padded = np.zeros(samples + 2 * TAPS, out.dtype)
    for n in range(start, stop):
        for t in range(samples):
            padded[TAPS + t] = traces[n, t]
        if square[n] == 0:
            _shift(padded, shift[n], sinc, out[n])
            continue
        for t in range(out.shape[1]):
            squared = t * t + square[n]
            source = np.sqrt(max(squared, 0.0)) + shift[n] + TAPS // 2 + 1
            total = padded[0]
            if squared >= 0 and 0 <= source < samples + TAPS:
                left = np.uint64(source)
                phase = np.uint64((source - left) * PHASES + 0.5)
                for tap in range(TAPS):
                    total += sinc[phase, tap] * padded[left + np.uint64(tap)]
            out[n, t] = total


def warp(traces: np.ndarray, square: Array, shift: Array, samples: int | None) -> np.ndarray:
    flat = traces.reshape(-1, traces.shape[-1])
    squares, shifts = (
        np.broadcast_to(value, traces.shape[:-1]).astype(np.float64).ravel() for value in (square, shift)
    )
    out = np.empty((len(flat), samples or flat.shape[1]), flat.dtype)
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


def transposed(matrix: np.ndarray) -> np.ndarray:
    matrix, out = np.ascontiguousarray(matrix), np.empty(matrix.shape[::-1], matrix.dtype)
    in_parallel(-(-len(matrix) // TILE), lambda start, stop: _transpose(start, stop, matrix, out))
    return out


@compiled
def changes(traces: Array, factor: Array, gain: Array, length: int, steps: Array, energy: Array, sums: Array) -> None:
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
def pair_sums(spectra: Array, pairs: Array, weights: Array, turns: Array, out: Array) -> None:
    first, second, kind = pairs[0], pairs[1], pairs[2]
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
