"""What NumPy defines and CuPy does not. The stand-in refuses it, or makes it show in the result."""

import os

import numpy as np
import scipy.fft


class Undefined(AssertionError):
    """A card would give some result without a word, and not always NumPy's."""


def check_cast(values, dtype):
    values = np.asarray(values)
    if values.dtype.kind == "f" and np.dtype(dtype).kind in "iu" and values.size:
        limits = np.iinfo(dtype)
        if not limits.min - 1 < float(values.min()) <= float(values.max()) < limits.max + 1:
            raise Undefined(f"a float that {np.dtype(dtype)} cannot hold was cast to it")


def assign(target, index, values):
    """`target[index] = values`, where the order of the card's threads cannot matter."""
    check_cast(values, target.dtype)
    parts = index if isinstance(index, tuple) else (index,)
    scatters = any(isinstance(part, np.ndarray | list) for part in parts)
    if scatters and np.shares_memory(target, values):
        raise Undefined("a scatter reads the array that it writes")
    target[index] = values
    if scatters and np.size(values) > 1:
        stored = target[index]
        meant = np.empty_like(stored)
        meant[...] = values
        if not np.array_equal(stored, meant, equal_nan=True):
            raise Undefined("a scatter gives different values to one element")


def _poisoned(make):
    def uninitialised(*arguments, **keywords):
        array = make(*arguments, **keywords)
        array[...] = np.nan if array.dtype.kind in "fc" else 113
        return array

    return uninitialised


empty, empty_like = _poisoned(np.empty), _poisoned(np.empty_like)


def check_hermitian(spectra, length):
    """Frequency is the first axis."""
    if spectra[0].imag.any() or (length % 2 == 0 and len(spectra) > length // 2 and spectra[length // 2].imag.any()):
        raise Undefined("cuFFT needs zero frequency and Nyquist to be real")


def irfft(spectra, length):
    check_hermitian(np.moveaxis(spectra, -1, 0), length)
    return scipy.fft.irfft(spectra, length)


def solve(matrices, sides):
    """CuPy does not report a singular matrix."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        return np.full(sides.shape, np.nan, np.result_type(matrices, sides))


def matmul(a, b):
    """`CUPY_TF32=1` leaves ten bits to each factor of a 2D product in single precision."""
    if os.environ.get("CUPY_TF32") == "1" and a.ndim == b.ndim == 2 and np.result_type(a, b).char in "fF":
        a, b = ((np.ascontiguousarray(x).view(np.int32) & -(1 << 13)).view(x.dtype) for x in (a, b))
    return a @ b
