"""The engine's operators as SciPy's and PyLops' solvers take them, on NumPy's arrays and on CuPy's."""

import importlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gpu_epsi.backends.interface import Array, Backend
from gpu_epsi.backends.selection import is_cupy, to_host
from gpu_epsi.errors import EpsiError
from gpu_epsi.operators.convolution import Convolution, WaveletConvolution, after
from gpu_epsi.operators.volumes import time_first, time_last

Apply = Callable[[Any], Any]


class SharedOperator(LinearOperator):
    """SciPy's operator with what PyLops also looks for. So are its adjoint, its sums and its products.

    SciPy's own methods would turn every vector into NumPy's, which CuPy refuses.
    """

    explicit, clinear = False, True

    def __init__(self, shape: tuple[int, int], forward: Apply, backward: Apply, dtype: Any) -> None:
        super().__init__(dtype, shape)
        self._forward, self._backward = forward, backward
        self.dimsd, self.dims = shape[:1], shape[1:]

    def _matvec(self, vector: Any) -> Any:
        return self._forward(vector.ravel())

    def _rmatvec(self, vector: Any) -> Any:
        return self._backward(vector.ravel())

    def _adjoint(self) -> "SharedOperator":
        return SharedOperator(self.shape[::-1], self._backward, self._forward, self.dtype)

    _transpose = _adjoint

    def matvec(self, vector: Any) -> Any:
        vector = vector if is_cupy(vector) else np.asarray(vector)
        if vector.shape not in (self.dims, (*self.dims, 1)):
            raise EpsiError(f"The operator takes vectors of {self.shape[1]} numbers, not of the shape {vector.shape}.")
        return self._matvec(vector).reshape(-1, *vector.shape[1:])

    def rmatvec(self, vector: Any) -> Any:
        return self.H.matvec(vector)

    def dot(self, other: Any) -> Any:
        if hasattr(other, "rmatvec"):
            if other.shape[0] != self.shape[1]:
                raise EpsiError(f"Operators of the shapes {self.shape} and {other.shape} have no product.")
            return SharedOperator(
                (self.shape[0], other.shape[1]),
                lambda vector: self._matvec(other.matvec(vector)),
                lambda vector: other.rmatvec(self._rmatvec(vector)),
                np.result_type(self.dtype, other.dtype),
            )
        if np.isscalar(other):
            scale: Any = other
            return SharedOperator(
                self.shape, lambda x: scale * self._matvec(x), lambda y: scale * self._rmatvec(y), self.dtype
            )
        if is_cupy(other) and other.ndim == 2:
            return sys.modules["cupy"].stack([self.matvec(other[:, i]) for i in range(other.shape[1])], axis=1)
        return self.matvec(other) if np.ndim(other) == 1 else super().dot(other)

    __mul__ = __matmul__ = dot

    def __rmul__(self, other: Any) -> Any:
        return self.dot(other) if np.isscalar(other) else super().__rmul__(other)

    def __neg__(self) -> Any:
        return self.dot(-1)

    def __add__(self, other: Any) -> Any:
        if not hasattr(other, "rmatvec") or tuple(other.shape) != self.shape:
            return super().__add__(other)
        return SharedOperator(
            self.shape,
            lambda vector: self._matvec(vector) + other.matvec(vector),
            lambda vector: self._rmatvec(vector) + other.rmatvec(vector),
            np.result_type(self.dtype, other.dtype),
        )

    def _in_pylops(self) -> Any:
        return importlib.import_module("pylops").aslinearoperator(self)

    def eigs(self, *arguments: Any, **options: Any) -> Any:
        return self._in_pylops().eigs(*arguments, **options)

    def apply_columns(self, columns: Any) -> Any:
        return self._in_pylops().apply_columns(columns)


def _is_there(backend: Backend, array: Any) -> bool:
    return is_cupy(array) and array.device.pci_bus_id == backend.card


def on_device(backend: Backend, array: Any) -> Array:
    """A caller's array, in the working precision. It may share its memory."""
    if _is_there(backend, array):
        return backend.xp.ascontiguousarray(array, dtype=backend.real)
    return backend.upload(to_host(array)[0], backend.real)


def like_callers(backend: Backend, array: Array, like: Any) -> Any:
    """A device array that is given up, where the caller's `like` is."""
    return array if _is_there(backend, like) else to_host(like.ravel()[:0])[1](backend.download(array))


def _for_callers(backend: Backend, apply: Callable[[Array], Array]) -> Apply:
    def applied(vector: Any) -> Any:
        if vector.dtype.kind == "c":
            return applied(vector.real) + 1j * applied(vector.imag)
        with backend.active():
            return like_callers(backend, apply(on_device(backend, vector)).ravel(), vector)

    return applied


def convolution_operator(convolution: Convolution, scale: float = 1.0) -> SharedOperator:
    """Between flattened cubes `[shot, receiver, time]`, times `scale`. It has the convolution's mutes."""
    backend, spectra = convolution.backend, convolution.spectra
    shape, out = (*spectra.shape, spectra.sampling.samples), spectra.new_cube()

    def way(apply: Callable[[Array, Array], None], first: Array) -> Apply:
        def applied(vector: Array) -> Array:
            apply(after(backend, time_first(backend, vector.reshape(shape)), first), out)
            return scale * time_last(backend, out)

        return _for_callers(backend, applied)

    ways = way(convolution.forward, convolution.model_first), way(convolution.adjoint, convolution.data_first)
    return SharedOperator((out.size, out.size), *ways, backend.real)


def wavelet_operator(
    backend: Backend, primaries: WaveletConvolution, shape: tuple[int, ...], taps: int
) -> SharedOperator:
    """From so many samples of a wavelet to a flattened cube of this `shape`, `[shot, receiver, time]`."""

    def forward(wavelet: Array) -> Array:
        return time_last(backend, primaries.forward(backend.download(wavelet)))

    def backward(data: Array) -> Array:
        return backend.upload(primaries.adjoint(time_first(backend, data.reshape(shape))))

    ways = (_for_callers(backend, way) for way in (forward, backward))
    return SharedOperator((int(np.prod(shape)), taps), next(ways), next(ways), backend.real)


class CallersFrame:
    """A caller's linear operator, from coefficients to the flattened response of this `shape`, as a `Frame`.

    It is given arrays of the kind of `like`. Complex coefficients count as their two parts.
    """

    def __init__(self, backend: Backend, transform: Any, shape: tuple[int, ...], like: Any) -> None:
        if hasattr(transform, "matvec") and hasattr(transform, "rmatvec") and hasattr(transform, "shape"):
            self._ways = [transform.matvec, transform.rmatvec]
        elif hasattr(transform, "T") and len(getattr(transform, "shape", ())) == 2:
            self._ways = [transform.__matmul__, transform.conj().T.__matmul__]
        else:
            raise EpsiError("transform must be a linear operator with shape, matvec and rmatvec, or a matrix.")
        sizes, size = [int(own) for own in transform.shape], int(np.prod(shape))
        if size not in sizes:
            raise EpsiError(
                f"The response has the shape {shape}, or {size} numbers, but the transform has {tuple(sizes)}."
            )
        if sizes[0] != size:  # an analysis, whose adjoint is meant
            sizes, self._ways = sizes[::-1], self._ways[::-1]
        self._backend, self._cube, self._like = backend, shape, like
        self._is_complex = np.dtype(getattr(transform, "dtype", float)).kind == "c"
        self.shape = (1, (1 + self._is_complex) * sizes[1])

    def forward(self, model: Array, out: Array) -> None:
        backend, coefficients = self._backend, model[0].copy()
        coefficients = coefficients.view(backend.complex) if self._is_complex else coefficients
        response = self._ways[0](like_callers(backend, coefficients, self._like))
        out[...] = time_first(backend, on_device(backend, response.real).reshape(self._cube))

    def adjoint(self, data: Array, out: Array) -> None:
        backend = self._backend
        coefficients = self._ways[1](like_callers(backend, time_last(backend, data).ravel(), self._like)).ravel()
        parts = (coefficients.real, coefficients.imag)[: 1 + self._is_complex]
        out[0] = backend.xp.stack([on_device(backend, part) for part in parts], axis=1).ravel()
