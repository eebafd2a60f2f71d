"""Real FFTs along the first axis, in blocks of traces that stay in cache between padding, transform and scaling.

Two neighbouring traces are transformed as one complex trace, in place, so no transform allocates.
"""

import threading

import numpy as np
import scipy.fft

from gpu_epsi.backends.host import in_parallel
from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled

BLOCK_BYTES = 600_000  # fits a core's L2 cache


@compiled
def _pad(traces: Array, start: int, count: int, gain: Array, block: Array) -> None:
    for t in range(len(block)):
        row = block[t]
        filled = count if t < len(traces) else 0
        if filled:
            source, factor = traces[t, start : start + count], gain[t]
            for i in range(count):
                row[i] = factor * source[i]
        for i in range(filled, len(row)):
            row[i] = 0


@compiled
def _separate(block: Array, start: int, count: int, scale: Array, out: Array) -> None:
    """Split the spectra of paired traces. `block` and `out` are real views; `scale` holds the factor 1/2."""
    for f in range(len(out)):
        z = block[f]
        mirror = block[-f]
        row = out[f, 2 * start : 2 * (start + count)]
        sr, si = scale[f].real, scale[f].imag
        for pair in range(count // 2):
            zr = z[2 * pair]
            zi = z[2 * pair + 1]
            mr = mirror[2 * pair]
            mi = mirror[2 * pair + 1]
            row[4 * pair] = sr * (zr + mr) - si * (zi - mi)
            row[4 * pair + 1] = sr * (zi - mi) + si * (zr + mr)
            row[4 * pair + 2] = sr * (zi + mi) - si * (mr - zr)
            row[4 * pair + 3] = sr * (mr - zr) + si * (zi + mi)
        if count % 2:
            ar, ai = z[count - 1] + mirror[count - 1], z[count] - mirror[count]
            row[2 * count - 2] = sr * ar - si * ai
            row[2 * count - 1] = sr * ai + si * ar


@compiled
def _join(spectrum: Array, start: int, count: int, scale: Array, block: Array) -> None:
    """The inverse of `_separate`, with zeros outside the band."""
    padded = len(block)
    for f in range(len(spectrum), padded - len(spectrum) + 1):
        block[f] = 0
    for f in range(len(spectrum)):
        z = block[f]
        mirror = block[-f]
        row = spectrum[f, 2 * start : 2 * (start + count)]
        sr, si = scale[f].real, scale[f].imag
        for i in range(count, len(z)):
            z[i] = mirror[i] = 0
        if f == 0 or 2 * f == padded:
            for i in range(count):
                z[i] = sr * row[2 * i] - si * row[2 * i + 1]
            continue
        for pair in range(count // 2):
            ar = sr * row[4 * pair] - si * row[4 * pair + 1]
            ai = sr * row[4 * pair + 1] + si * row[4 * pair]
            br = sr * row[4 * pair + 2] - si * row[4 * pair + 3]
            bi = sr * row[4 * pair + 3] + si * row[4 * pair + 2]
            z[2 * pair], z[2 * pair + 1] = ar - bi, ai + br
            mirror[2 * pair], mirror[2 * pair + 1] = ar + bi, br - ai
        if count % 2:
            ar, ai = sr * row[-2] - si * row[-1], sr * row[-1] + si * row[-2]
            z[count - 1] = ar
            z[count] = ai
            mirror[count - 1] = ar
            mirror[count] = -ai


@compiled
def _crop(block: Array, start: int, count: int, gain: Array, first: Array, out: Array) -> None:
    opens = first[start : start + count]
    for t in range(len(out)):
        source, row, factor = block[t], out[t, start : start + count], gain[t]
        for i in range(count):
            row[i] = factor * source[i] if t >= opens[i] else 0


class CpuFourier:
    def __init__(self, padded: int, traces: int, real: type, complex_: type) -> None:
        self._padded, self._traces, self._real, self._complex = padded, traces, real, complex_
        # An odd number of cache lines a row keeps a column from landing in one cache set.
        self._width = 16 * (max(1, min(BLOCK_BYTES // (64 * padded), -(-traces // 32))) | 1)
        self._blocks = -(-traces // self._width)
        self._local = threading.local()

    def _block(self) -> np.ndarray:
        if not hasattr(self._local, "block"):
            self._local.block = np.zeros((self._padded, self._width), self._real)
        return self._local.block

    def _spans(self, first: int, last: int) -> list[tuple[int, int]]:
        starts = range(first * self._width, last * self._width, self._width)
        return [(start, min(self._width, self._traces - start)) for start in starts]

    def forward(self, traces: Array, out: Array, scale: Array, gain: Array) -> None:
        traces = traces.reshape(len(traces), -1)
        out = out.reshape(len(out), -1).view(self._real)
        half = scale / 2

        def work(first: int, last: int) -> None:
            block = self._block()
            for start, count in self._spans(first, last):
                _pad(traces, start, count, gain, block)
                spectra = scipy.fft.fft(block.view(self._complex), axis=0, overwrite_x=True, workers=1)
                _separate(spectra.view(self._real), start, count, half, out)

        in_parallel(self._blocks, work)

    def inverse(self, spectrum: Array, out: Array, scale: Array, gain: Array, first: Array) -> None:
        spectrum = spectrum.reshape(len(spectrum), -1).view(self._real)
        out, opens = out.reshape(len(out), -1), first.reshape(-1)

        def work(first: int, last: int) -> None:
            block = self._block()
            for start, count in self._spans(first, last):
                _join(spectrum, start, count, scale, block)
                traces = scipy.fft.ifft(block.view(self._complex), axis=0, overwrite_x=True, workers=1)
                _crop(traces.view(self._real), start, count, gain, opens, out)

        in_parallel(self._blocks, work)
