"""Models of CuPy's two caches, which count what a card would compile and plan.

CuPy writes a kernel for each operation, list of types, and layout that is left once neighbouring axes are merged.
The model follows that rule, and takes a function of several kernels, such as `median`, for one.
"""

import hashlib
import os
from collections import OrderedDict
from pathlib import Path

import numpy as np

kernels = set()
UNCOMPILED = ("empty", "empty_like", "zeros", "fft", "fft2", "ifft2", "rfft", "irfft")  # memory, or a library's work
COPIES = ("copy", "astype", "ascontiguousarray", "reshape", "setitem")  # one kernel does them all


def _merged_axes(arrays):
    """How many axes are left when those that every array can step through as one are joined."""
    try:
        arrays = np.broadcast_arrays(*arrays)
    except ValueError:
        return tuple(array.ndim for array in arrays)
    axes = [axis for axis, size in enumerate(arrays[0].shape) if size > 1]
    joins = [
        all(array.strides[slow] == array.strides[fast] * array.shape[fast] for array in arrays)
        for slow, fast in zip(axes, axes[1:])
    ]
    return max(1, len(axes) - sum(joins)), tuple(array.flags.c_contiguous for array in arrays)


def compile_once(key):
    """As CuPy does, it leaves a file for each kernel in `CUPY_CACHE_DIR`, and fails if it cannot."""
    if key in kernels:
        return
    if (folder := os.environ.get("CUPY_CACHE_DIR")) and os.environ.get("CUPY_CACHE_IN_MEMORY") != "1":
        path = Path(folder, hashlib.sha1(repr(key).encode()).hexdigest() + ".cubin")
        if not path.exists():
            path.write_text(repr(key))
    kernels.add(key)


def need_kernel(name, arrays):
    """`arrays` are the operands, and then the result."""
    name = name.rpartition(".")[2].removeprefix("__i").strip("_")  # in place or not, the kernel is the same
    is_blas = name == "matmul" and all(array.flags.c_contiguous for array in arrays)
    is_memcpy = name in COPIES and len({(a.dtype, a.shape, a.flags.c_contiguous) for a in arrays}) == 1
    if name not in UNCOMPILED and not is_blas and not (is_memcpy and arrays[0].flags.c_contiguous):
        compile_once(("copy" if name in COPIES else name, *(a.dtype.char for a in arrays), _merged_axes(arrays)))


class PlanCache:
    def __init__(self):
        self._plans, self.hits, self.misses = OrderedDict(), 0, 0

    def need(self, key):
        found = self._plans.pop(key, False)
        self.hits, self.misses, self._plans[key] = self.hits + found, self.misses + (not found), True
        if len(self._plans) > 16:
            self._plans.popitem(last=False)

    def __repr__(self):
        return f"hits / misses: {self.hits} / {self.misses} (counts)\n"


plans = PlanCache()
