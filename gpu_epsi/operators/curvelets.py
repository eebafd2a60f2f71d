"""A tight frame: curvelets over the last two axes, times Haar wavelets along the first.

The windows are those of the uniform discrete curvelet transform (Nguyen and Chauris, 2010) from the `curvelets`
package. It has no batch axis and no GPU support, so they are applied here, with batched FFTs.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.sparse import csr_array, eye_array, kron, vstack

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.errors import import_extra

ENVELOPE_PLANES = 2  # to each side


class Wedge(NamedTuple):
    shape: tuple[int, int]  # of its coefficients
    span: slice  # of them, in a plane's coefficients


def require_curvelets() -> ModuleType:
    return import_extra("curvelets.numpy", "curvelet", "The curvelet transform")


def _padded_size(size: int) -> int:
    """The windows tile the plane only at multiples of their decimation."""
    return 8 * next_fast_len(-(-max(size, 16) // 8), real=True)


def _windows(shape: tuple[int, int], scales: int) -> list[tuple[np.ndarray, tuple[int, int]]]:
    """Each window with its decimation, scaled so that the frame is tight to rounding."""
    transform = require_curvelets().UDCT(shape, num_scales=scales)
    windows = []
    for scale, directions in enumerate(transform.windows):
        for direction, wedges in enumerate(directions):
            for wedge in wedges:
                window = np.zeros(shape)
                window.flat[wedge.indices] = wedge.values
                windows.append((window, tuple(transform.decimation_ratios[scale][direction].tolist())))
    return windows


class CurveletFrame:
    """`forward` synthesises `[plane, row, column]` from real coefficients; `adjoint` analyses; forward(adjoint) = I."""

    def __init__(self, backend: Backend, shape: tuple[int, ...], wavelets: bool = True, scales: int = 3) -> None:
        self._backend = backend
        self._padded = (_padded_size(shape[1]), _padded_size(shape[2]))
        self._wedges: list[Wedge] = []
        self._index(_windows(self._padded, scales) if min(shape[1:]) > 1 else [])
        matrix = _haar(shape[0]) if wavelets else eye_array(shape[0])
        self._time = [backend.sparse(csr_array(m)) for m in (matrix, matrix.T)] if wavelets else None
        self._planes = backend.zeros((matrix.shape[0], *shape[1:]))
        self.shape = (matrix.shape[0], 2 * self._wedges[-1].span.stop if self._wedges else shape[1] * shape[2])

    def _index(self, windows: list[tuple[np.ndarray, tuple[int, int]]]) -> None:
        """Decimating a wedge folds its window onto a small grid without overlap, so windowing is one gather."""
        sources, weights, start = [], [], 0
        for window, (down, across) in windows:
            shape = (self._padded[0] // down, self._padded[1] // across)
            folds = (
                np.arange(window.size)
                .reshape(down, shape[0], across, shape[1])
                .transpose(1, 3, 0, 2)
                .reshape(-1, down * across)
            )
            sources.append(folds[np.arange(len(folds)), np.abs(window.flat[folds]).argmax(axis=1)])
            weights.append(window.flat[sources[-1]])
            self._wedges.append(Wedge(shape, slice(start, start + len(folds))))
            start += len(folds)
        if not windows:
            return
        source, weight = np.concatenate(sources), np.concatenate(weights)
        energy = np.bincount(source, weight**2, np.prod(self._padded)).reshape(self._padded)
        energy = (energy + np.roll(energy[::-1, ::-1], 1, (0, 1))) / 2  # a real signal shares k and -k
        if energy.min() < 0.1:
            raise RuntimeError("the curvelet windows do not cover the plane")
        weight = weight / np.sqrt(energy.flat[source])
        self._source = self._backend.index(source)
        self._weight = self._backend.upload(weight, self._backend.complex)
        # The adjoint of the gather, as a few gathers: each wavenumber lies in only a few windows.
        used = np.flatnonzero(weight)
        used = used[np.argsort(source[used], kind="stable")]
        rank = np.arange(len(used)) - np.searchsorted(source[used], source[used])
        self._layers = []
        for layer in range(rank.max() + 1):
            chosen = used[rank == layer]
            indices = (self._backend.index(index) for index in (source[chosen], chosen))
            self._layers.append((*indices, self._backend.upload(weight[chosen], self._backend.complex)))

    def _slabs(self) -> list[slice]:
        step = max(1, self._backend.batch_elements // self.shape[1])
        return [slice(start, start + step) for start in range(0, self.shape[0], step)]

    def _analyse(self, planes: Array, out: Array) -> None:
        padded = self._backend.zeros((len(planes), *self._padded), self._backend.complex)
        padded[:, : planes.shape[1], : planes.shape[2]] = planes
        spectrum = self._backend.fft2(padded, (1, 2)).reshape(len(planes), -1)
        coefficients: Array = out.view(self._backend.complex)
        for shape, span in self._wedges:
            wedge = spectrum.take(self._source[span], axis=1)
            wedge *= self._weight[span]
            wedge = self._backend.fft2(wedge.reshape(-1, *shape), (1, 2), inverse=True)
            coefficients[:, span] = wedge.reshape(len(wedge), -1)

    def _synthesise(self, coefficients: Array, out: Array) -> None:
        coefficients = coefficients.view(self._backend.complex).copy()
        for shape, span in self._wedges:
            wedge: Array = coefficients[:, span].reshape(-1, *shape)
            coefficients[:, span] = self._backend.fft2(wedge, (1, 2)).reshape(len(wedge), -1)
        spectrum = self._backend.zeros((len(out), self._padded[0] * self._padded[1]), self._backend.complex)
        for layer, (target, source, weight) in enumerate(self._layers):
            part: Array = coefficients.take(source, axis=1)
            part *= weight
            spectrum[:, target] = part + spectrum.take(target, axis=1) if layer else part
        planes = self._backend.fft2(spectrum.reshape(-1, *self._padded), (1, 2), inverse=True)
        out[...] = planes.real[:, : out.shape[1], : out.shape[2]]

    def adjoint(self, data: Array, out: Array) -> None:
        if self._time is not None:
            data = (self._time[0] @ data.reshape(len(data), -1)).reshape(self._planes.shape)
        if not self._wedges:  # a single gather has no second direction for curvelets
            out[...] = data.reshape(out.shape)
            return
        self._backend.for_each(self._slabs(), lambda slab: self._analyse(data[slab], out[slab]))

    def forward(self, model: Array, out: Array) -> None:
        planes = out if self._time is None else self._planes
        if self._wedges:
            self._backend.for_each(self._slabs(), lambda slab: self._synthesise(model[slab], planes[slab]))
        else:
            planes[...] = model.reshape(planes.shape)
        if self._time is not None:
            out[...] = (self._time[1] @ planes.reshape(len(planes), -1)).reshape(out.shape)

    def envelope(self, coefficients: Array) -> Array:
        """The norm of each coefficient with its twins on nearby planes: large all along an event."""
        parts = 2 if self._wedges else 1
        energy = (coefficients**2).reshape(len(coefficients), -1, parts).sum(axis=2)
        total = energy.copy()
        for shift in range(1, ENVELOPE_PLANES + 1):
            total[shift:] += energy[:-shift]
            total[:-shift] += energy[shift:]
        return self._backend.xp.sqrt(total).repeat(parts, axis=1)


def _haar(samples: int) -> csr_array:
    """One level, as a matrix with orthonormal columns. g is spiky in time: longer wavelets reject less noise."""
    pairs = eye_array(-(-samples // 2))
    return csr_array(vstack([kron(pairs, [[1, sign]]) for sign in (1, -1)]).tocsr()[:, :samples] / np.sqrt(2))
