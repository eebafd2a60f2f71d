"""What every back end provides. Methods are written against this alone.

Hot loops use the fused calls below, which write into arrays that the caller owns. Everything else uses `xp`, the
back end's NumPy-like namespace. Arrays are C-contiguous unless a call says otherwise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpu_epsi.errors import Breakdown

Array = NDArray[Any]  # on whichever device the back end works; CuPy's arrays have the same interface
CupyArray = Any  # where the CUDA back end calls what NumPy's arrays lack
Shape3 = tuple[int, int, int]
STAGING_BYTES = 1 << 24  # of each of the two pinned buffers through which a card's large copies pass


class Fourier(Protocol):
    """Real FFTs along the first axis, between `[time, ...]` and the lowest frequencies `[frequency, ...]`."""

    def forward(self, traces: Array, out: Array, scale: Array, gain: Array) -> None:
        """out = scale[f] * rfft(gain[t] * traces), padded with zeros."""

    def inverse(self, spectrum: Array, out: Array, scale: Array, gain: Array, first: Array) -> None:
        """out = gain[t] * irfft(scale[f] * spectrum), zero before sample `first[trace]` (int32)."""


class StepSums(NamedTuple):
    move_energy: float  # |p|^2, of the last projection
    slope: float  # <r, A p>, before the step
    change_energy: float  # |A p|^2


class Stepper(Protocol):
    """The two fused halves of a projected-gradient step."""

    def project(self, model: Array, gradient: Array, step: float, radius: float) -> None:
        """Move `model` to the projection of `model + step * gradient` on the l1 ball; `gradient` becomes the move."""

    def advance(self, residual: Array, change: Array) -> StepSums:
        """residual -= change. This is the only call of a step that waits for the device."""


class Backend(ABC):
    name: str
    description: str
    card: str | None = None  # what tells one GPU of a machine from another
    xp: Any
    real: type = np.float32
    complex: type = np.complex64
    index_type: type = np.intp
    tiny = 1e-30  # guards a division by the power of traces whose peak is about one; its root is still a normal number
    batch_elements = 1 << 25  # the size at which `xp` calls run best
    largest_divided = 1 << 30  # the order beyond which even a dense `divide` is slower than a solve by blocks

    @property
    def is_double(self) -> bool:
        return self.real is np.float64

    def active(self) -> AbstractContextManager[object]:
        """All work runs inside this. It makes the device current in this thread, and then restores the caller's."""
        return nullcontext()

    def for_each(self, batches: Sequence[Any], work: Callable[[Any], object]) -> None:
        """Run `work`, which may use `xp` and `fft2`, on independent batches."""
        for batch in batches:
            work(batch)

    def map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The results of `for_each`, in order."""
        results = [None] * len(items)
        self.for_each(range(len(items)), lambda index: results.__setitem__(index, work(items[index])))
        return results

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return self.xp.zeros(shape, dtype=dtype or self.real)

    def batches(self, count: int, size: int) -> list[slice]:
        """Runs of `count` items of `size` elements each, as long as `xp` calls like them."""
        step = max(1, self.batch_elements // max(size, 1))
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def index(self, array: Any) -> Array:
        """Host indices, for device arrays. They are only to be read."""
        return self.constant(array, self.index_type)

    def constant(self, array: Any, dtype: Any = None) -> Array:
        """As `upload`, for an array that will only be read. A card keeps such arrays, and gets each only once."""
        return self.upload(array, dtype)

    def send(self, array: np.ndarray, out: Array) -> None:
        """Copy into an array that no queued work uses. One other thread may do this while this one computes."""
        out[...] = array

    def finish(self) -> None:  # noqa: B027
        """Wait for all queued work."""

    def check_solves(self) -> None:  # noqa: B027
        """Raise `Breakdown` if a solve since the last check was singular, and did not say so itself."""

    def result(self, array: Array) -> np.ndarray:
        """`download` for what a user will get. It raises `Breakdown` unless that, and every solve so far, is finite."""
        self.check_solves()
        found = self.download(array)
        if not np.isfinite(found).all():
            raise Breakdown
        return found

    @abstractmethod
    def upload(self, array: Any, dtype: Any = None) -> Array:
        """A contiguous device array, of the working precision by default. It may share memory with `array`."""

    @abstractmethod
    def download(self, array: Array) -> np.ndarray:
        """A host array. It may share memory with `array`."""

    @abstractmethod
    def free_bytes(self) -> int: ...

    @abstractmethod
    def fourier(self, padded: int, traces: int) -> Fourier: ...

    @abstractmethod
    def stepper(self, size: int) -> Stepper: ...

    @abstractmethod
    def matmul(self, a: Array, b: Array, out: Array, adjoint: str = "", alpha: float = 1, beta: float = 0) -> None:
        """out = alpha a @ b + beta out, over the first axis. `adjoint` names the factor, "a" or "b", to use as ^H.

        Any of the three may be a view whose last axis is contiguous.
        """

    @abstractmethod
    def divide(self, numerator: Array, denominator: Array) -> None:
        """numerator = numerator @ inverse(denominator), over the first axis. Destroys `denominator`."""

    @abstractmethod
    def solve(self, matrices: Array, sides: Array) -> Array:
        """inverse(matrices) @ sides, for small systems. A singular one fails here or in `check_solves`."""

    @abstractmethod
    def correlate(self, a: Array, b: Array, weight: Array) -> np.ndarray:
        """For each frequency, the sum over traces of weight * conj(a) * b, on the host in double precision."""

    @abstractmethod
    def dot(self, a: Array, b: Array) -> float:
        """The inner product of two real arrays, summed in double precision."""

    @abstractmethod
    def magnitudes(self, a: Array) -> tuple[float, float]:
        """The l1 norm and the largest magnitude of a real array."""

    @abstractmethod
    def combine(self, alpha: float, x: Array, beta: float, y: Array) -> None:
        """y = alpha x + beta y, for real arrays."""

    @abstractmethod
    def filter(self, x: Array, bank: Array, lags: Array, patch: Shape3, out: Array, adjoint: bool = False) -> None:
        """out[k] = sum_j bank[k // patch, j] x[k - lags[j]] on a 3D array, or its adjoint. `lags` is int32 [j, 3]."""

    @abstractmethod
    def fft2(self, x: Array, axes: tuple[int, int], inverse: bool = False) -> Array:
        """A unitary complex FFT over two axes. May destroy `x`."""

    @abstractmethod
    def rfft(self, traces: Array, padded: int) -> Array:
        """The spectra of traces whose last axis is time, padded with zeros."""

    @abstractmethod
    def irfft(self, spectra: Array, padded: int) -> Array:
        """The inverse of `rfft`. Frequencies beyond those given are zero."""

    @abstractmethod
    def interpolate(self, traces: Array, where: Array) -> Array:
        """out[..., i] = traces[..., where[..., i]] by a windowed sinc, and zero off the trace.

        The leading axes of one argument are the last of the other's, and it is repeated.
        """

    @abstractmethod
    def warp(self, traces: Array, square: Any = 0.0, shift: Any = 0.0, samples: int | None = None) -> Array:
        """out[..., t] = traces[..., sqrt(t^2 + square) + shift], in samples. Both are on the host, and broadcast."""

    @abstractmethod
    def transposed(self, matrix: Array) -> Array:
        """A contiguous copy."""

    @abstractmethod
    def changes(self, traces: Array, factor: Array, gain: Array, length: int, out: tuple[Array, Array, Array]) -> None:
        """Measure `factor[trace] traces`, into three arrays.

        They are `gain` times its differences; their energies in windows of `length`; and `[trace, 3]`, its mean and
        the sums of the fourth powers of its first and fourth differences.
        """

    @abstractmethod
    def pair_sums(self, spectra: Array, pairs: Array, weights: Array, turns: Array) -> Array:
        """For `pairs` of rows, int32 `[first, second or kind; pair]`: three sums, under the weights of their kind.

        They are the rows' real product once `turns[kind]` align them, and the power of each.
        """

    @abstractmethod
    def sparse(self, matrix: Any) -> Any:
        """A SciPy sparse matrix as one that multiplies device arrays with `@`."""
