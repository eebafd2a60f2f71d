"""Build CUDA source for the CPU with threads.h, and launch its kernels."""

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

FAILURES = {1: "threads diverged at a barrier", 2: "an argument has the wrong size"}


@cache
def serial(code):
    """The same kernels with one thread a block, on neighbouring elements: ten times as fast, for whole runs."""
    share = (
        "for (index_t i = (count) * blockIdx.x / gridDim.x, end = (count) * (blockIdx.x + 1) / gridDim.x; i < end; ++i)"
    )
    code = re.sub(r"(#define FOR_GRID\(i, count\)) \\\n.*", rf"\1 {share}", code.replace("THREADS 256", "THREADS 1"))
    return re.sub(
        r"(reduce_block\(double value\) \{).*?\n\}", r"\1 return value; }", code, count=1, flags=re.S
    ).replace("__syncthreads()", "")


@cache
def build(code):
    exports = "".join(f"\nEXPORT({name})" for name in re.findall(r"^KERNEL (\w+)", code, re.M))
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(code + exports)
        header = Path(__file__).with_name("threads.h")
        flags = ["-std=c++17", "-O2", "-shared", "-fPIC", "-fcf-protection=none", "-U_FORTIFY_SOURCE", "-Wl,-Bsymbolic"]
        subprocess.run(["g++", *flags, "-include", header, source, "-o", library], check=True)
        return ctypes.CDLL(str(library))


def launch(code, name, blocks, threads, arguments, reverse=False):
    """Arrays go as their address; anything else must be a NumPy scalar."""
    values = [
        np.array(a.ctypes.data, np.uintp) if isinstance(a, np.ndarray) else np.array(a, a.dtype) for a in arguments
    ]
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    sizes = (ctypes.c_int * 64)(*(value.itemsize for value in values))
    status = getattr(build(code), f"launch_{name}")(blocks, threads, int(reverse), pointers, sizes)
    if status:
        raise RuntimeError(f"{name}: {FAILURES[status]}")
