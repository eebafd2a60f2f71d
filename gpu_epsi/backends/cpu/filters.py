"""Filter banks and interpolation along traces."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled
from gpu_epsi.backends.sinc import PHASES, TAPS


@compiled
def interpolate(start: int, stop: int, traces: Array, where: Array, sinc: Array, out: Array) -> None:
    samples = traces.shape[1]
    padded = np.zeros(samples + 2 * TAPS, out.dtype)
    for n in range(start, stop):
        trace, places, row = traces[n % len(traces)], where[n % len(where)], out[n]
        for t in range(samples):
            padded[TAPS + t] = trace[t]
        for i in range(len(row)):
            source = np.float64(places[i]) + TAPS // 2 + 1
            total = padded[0]
            if 0 <= source < samples + TAPS:
                left = np.uint64(source)
                phase = np.uint64((source - left) * PHASES + 0.5)
                for tap in range(TAPS):
                    total += sinc[phase, tap] * padded[left + np.uint64(tap)]
            row[i] = total


@compiled
def filter_bank(
    start: int, stop: int, x: Array, bank: Array, lags: Array, patch: Array, adjoint: bool, out: Array
) -> None:
    """Both directions gather into the rows `start:stop` of `out`, so threads never write to the same place."""
    rows, length = x.shape[1], x.shape[2]
    sign = 1 if adjoint else -1
    for row in range(start, stop):
        i, j = row // rows, row % rows
        target = out[i, j]
        target[:] = 0
        for tap in range(len(lags)):
            si = i + sign * lags[tap, 0]
            sj = j + sign * lags[tap, 1]
            shift = sign * lags[tap, 2]
            if not (0 <= si < len(x) and 0 <= sj < rows):
                continue
            source = x[si, sj]
            filters = bank[si // patch[0], sj // patch[1]] if adjoint else bank[i // patch[0], j // patch[1]]
            for p in range(len(filters)):
                edge = p * patch[2] - (shift if adjoint else 0)
                low = max(edge, 0, -shift)
                high = min(edge + patch[2], length, length - shift)
                coefficient = filters[p, tap]
                into = np.uint64(low)
                away = np.uint64(low + shift)
                for k in range(high - low):
                    target[into + np.uint64(k)] += coefficient * source[away + np.uint64(k)]
