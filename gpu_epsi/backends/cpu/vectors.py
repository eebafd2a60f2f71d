"""Fused vector loops. Sums are formed in double precision over fixed chunks, so the thread count cannot change them."""

from typing import Any

import numpy as np

from gpu_epsi.backends.host import in_parallel
from gpu_epsi.backends.interface import Array, StepSums
from gpu_epsi.backends.loops.compiler import compiled, compiled_in_order

CHUNK = 1 << 16
SERIAL_CHUNKS = 3  # fewer than this do not repay waking a thread
WARM_FRACTION = 0.5  # of the last threshold per unit step: nearly always below the next one


def over_chunks(loop: Any, size: int, *arguments: Any) -> np.ndarray:
    """Run `loop` on all chunks and return its two sums for each."""
    chunks = -(-size // CHUNK)
    sums = np.zeros((chunks, 2))
    if chunks < SERIAL_CHUNKS:
        loop(0, chunks, sums, *arguments)
    else:
        in_parallel(chunks, lambda start, stop: loop(start, stop, sums, *arguments))
    return sums


@compiled
def dot(start: int, stop: int, sums: Array, a: Array, b: Array) -> None:
    for c in range(start, stop):
        x = a[c * CHUNK : (c + 1) * CHUNK]
        y = b[c * CHUNK : (c + 1) * CHUNK]
        total = 0.0
        for i in range(len(x)):
            total += np.float64(x[i]) * y[i]
        sums[c, 0] = total


@compiled
def combine(start: int, stop: int, sums: Array, alpha: float, a: Array, beta: float, b: Array) -> None:
    x, y = a[start * CHUNK : stop * CHUNK], b[start * CHUNK : stop * CHUNK]
    for i in range(len(x)):
        y[i] = alpha * x[i] + beta * y[i]


def magnitudes(start: int, stop: int, sums: Array, a: Array) -> None:
    for c in range(start, stop):
        size = np.abs(a[c * CHUNK : (c + 1) * CHUNK])
        sums[c] = size.sum(dtype=np.float64), size.max()


@compiled
def correlate(start: int, stop: int, a: Array, b: Array, weight: Array, out: Array) -> None:
    for f in range(start, stop):
        x, y, real, imaginary = a[f], b[f], 0.0, 0.0
        for i in range(len(weight)):
            xr, xi, yr, yi = x[2 * i], x[2 * i + 1], y[2 * i], y[2 * i + 1]
            real += np.float64(weight[i] * (xr * yr + xi * yi))
            imaginary += np.float64(weight[i] * (xr * yi - xi * yr))
        out[f] = complex(real, imaginary)


@compiled_in_order
def _collect(
    start: int, stop: int, sums: Array, model: Array, gradient: Array, step: float, floor: float, kept: Array
) -> None:
    """Pack the magnitudes above `floor` at the start of each chunk: only they can matter to the threshold."""
    for c in range(start, stop):
        span = slice(c * CHUNK, (c + 1) * CHUNK)
        x = model[span]
        g = gradient[span]
        packed = kept[span]
        count = np.uint64(0)
        for i in range(len(x)):
            size = abs(x[i] + step * g[i])
            packed[count] = size
            count += np.uint64(size > floor)
        sums[c, 0] = count


@compiled_in_order
def _above(start: int, stop: int, sums: Array, kept: Array, counts: Array, threshold: float) -> None:
    """Sum and count what exceeds `threshold`, and drop the rest: the threshold only rises from here."""
    for c in range(start, stop):
        packed = kept[c * CHUNK : c * CHUNK + counts[c]]
        total = 0.0
        count = np.uint64(0)
        for i in range(len(packed)):
            size = packed[i]
            packed[count] = size
            total += np.float64(size) * (size > threshold)
            count += np.uint64(size > threshold)
        sums[c, 0], sums[c, 1], counts[c] = total, count, count


@compiled
def _shrink(start: int, stop: int, sums: Array, model: Array, gradient: Array, step: float, threshold: float) -> None:
    for c in range(start, stop):
        x = model[c * CHUNK : (c + 1) * CHUNK]
        g = gradient[c * CHUNK : (c + 1) * CHUNK]
        energy = 0.0
        for i in range(len(x)):
            trial = np.float64(x[i] + step * g[i])
            shrunk = trial - min(max(trial, -threshold), threshold)
            move = shrunk - x[i]
            x[i], g[i] = shrunk, move
            energy += move * move
        sums[c, 0] = energy


@compiled
def _advance(start: int, stop: int, sums: Array, residual: Array, change: Array) -> None:
    for c in range(start, stop):
        r = residual[c * CHUNK : (c + 1) * CHUNK]
        a = change[c * CHUNK : (c + 1) * CHUNK]
        slope = 0.0
        energy = 0.0
        for i in range(len(r)):
            slope += np.float64(r[i]) * a[i]
            energy += np.float64(a[i]) * a[i]
            r[i] -= a[i]
        sums[c, 0], sums[c, 1] = slope, energy


class CpuStepper:
    def __init__(self, size: int, real: type) -> None:
        self._size, self._real = size, real
        self._kept: np.ndarray = np.empty(size, real)
        self._threshold_per_step = self._move_energy = 0.0

    def _threshold(self, model: Array, gradient: Array, step: float, radius: float) -> float:
        """Michelot's iteration: Newton's method on the l1 norm that a threshold leaves. It needs no sort."""
        floor = WARM_FRACTION * self._threshold_per_step * float(step)
        while True:
            counts = over_chunks(_collect, self._size, model, gradient, step, floor, self._kept)[:, 0].astype(np.int64)
            threshold, previous = floor, -1
            while threshold >= floor:
                total, count = over_chunks(_above, self._size, self._kept, counts, threshold).sum(axis=0)
                if count == previous or (count == 0 and (previous > 0 or floor == 0)):
                    return threshold
                threshold, previous = max((total - radius) / max(count, 1), 0.0), count
            floor = threshold  # the warm start was too high, and this Newton step is a true lower bound

    def project(self, model: Array, gradient: Array, step: float, radius: float) -> None:
        model = model.reshape(-1)
        gradient = gradient.reshape(-1)
        step = self._real(step)
        threshold = float(np.finfo(np.float64).max)
        if radius > 0:
            threshold = float(self._threshold(model, gradient, step, radius))
            self._threshold_per_step = threshold / float(step) if step else 0.0
        self._move_energy = float(over_chunks(_shrink, self._size, model, gradient, step, threshold)[:, 0].sum())

    def advance(self, residual: Array, change: Array) -> StepSums:
        slope, energy = over_chunks(_advance, residual.size, residual.reshape(-1), change.reshape(-1)).sum(axis=0)
        return StepSums(self._move_energy, float(slope), float(energy))
