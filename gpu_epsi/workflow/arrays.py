"""Arrays from callers: NumPy or CuPy in, the same kind out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_epsi.backends.selection import to_host
from gpu_epsi.errors import EpsiError


def real_array(value: Any, name: str) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """A host view or copy, which must not be written to; and the function that gives results the caller's kind."""
    try:
        array, restore = to_host(value)
    except (ValueError, TypeError) as error:
        raise EpsiError(f"{name} is not a regular array of numbers ({error}).") from error
    if array.dtype.kind not in "fiu":
        raise EpsiError(f"{name} must hold real numbers, not {array.dtype}.")
    if array.size == 0:
        raise EpsiError(f"{name} is empty: its shape is {array.shape}.")
    return array, restore


def result_type(array: np.ndarray) -> type:
    """The solve is in single precision, but the subtraction loses none of the caller's."""
    return np.float64 if array.dtype.kind == "f" and array.itemsize > 4 else np.float32
