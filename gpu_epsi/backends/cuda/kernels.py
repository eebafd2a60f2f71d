"""Compile the kernels at run time, and launch them with checked arguments."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

THREADS, MOST_BLOCKS = 256, 1024  # as in common.cuh
ELEMENTS_PER_THREAD = 8  # before a launch takes another block
FILES = ("projection.cu", "vectors.cu", "spectra.cu", "filters.cu", "traces.cu")
C_TYPES = {"float": np.float32, "double": np.float64, "int": np.int32, "index_t": np.int64}


def kernel_folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


def source(name: str, double: bool = False) -> str:
    """With the header written in, so that CuPy's cache sees any change to it."""
    folder = kernel_folder()
    text = (folder / name).read_text().replace('#include "common.cuh"', (folder / "common.cuh").read_text())
    return text.replace("typedef float", "typedef double") if double else text


@cache
def signatures(name: str, double: bool = False) -> dict[str, list[tuple[Any, bool]]]:
    """For each kernel of a file, the type of each parameter and whether it is a pointer."""
    text, real = source(name), np.float64 if double else np.float32
    types = C_TYPES | {"real": real, "real2": np.complex128 if double else np.complex64}
    for macro, parameters in re.findall(r"#define (\w+) (index_t .*)", text):
        text = text.replace(f", {macro})", f", {parameters})")
    return {
        kernel: [(types[kind], bool(star)) for kind, star in re.findall(r"(\w+)(\*?) \w+(?:,|$)", parameters)]
        for kernel, parameters in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", text, re.M)
    }


def blocks_for(elements: int) -> int:
    return max(1, min(MOST_BLOCKS, -(-elements // (THREADS * ELEMENTS_PER_THREAD))))


class Kernels:
    """CuPy passes raw arguments unchecked and ignores strides, so each is converted or checked by the C signature."""

    def __init__(self, cupy: Any, double: bool = False) -> None:
        self._array_type = cupy.ndarray
        self._kernels: dict[str, tuple[Any, list[tuple[Any, bool]]]] = {}
        for name in FILES:
            module = cupy.RawModule(code=source(name, double), options=("--std=c++17",))
            self._kernels |= {
                kernel: (module.get_function(kernel), types) for kernel, types in signatures(name, double).items()
            }

    def __call__(self, name: str, blocks: int, *arguments: Any) -> None:
        (function, types), values = self._kernels[name], []
        for value, (kind, pointer) in zip(arguments, types, strict=True):
            if not pointer:
                value = kind(value)
            elif not (isinstance(value, self._array_type) and value.dtype == kind and value.flags.c_contiguous):
                raise TypeError(f"{name} needs a contiguous device array of {kind.__name__}")
            values.append(value)
        function((blocks,), (THREADS,), tuple(values))
