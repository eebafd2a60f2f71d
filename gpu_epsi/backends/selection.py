"""Choose a back end. CuPy is imported only here and only when asked for, so a broken one harms nothing else."""

import ctypes
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gpu_epsi.backends import host
from gpu_epsi.backends.cpu.backend import CpuBackend
from gpu_epsi.backends.cuda.cache import provide_kernel_cache
from gpu_epsi.backends.interface import Backend
from gpu_epsi.errors import EpsiError, install_hint

INSTALL = (
    f"A GPU needs an NVIDIA driver and CuPy: {install_hint('cuda13')} "
    "(or [cuda12] for a CUDA 12 driver, and for Maxwell, Pascal and Volta cards such as the V100)"
)
_checked: set[tuple[int, int, bool]] = set()


def host_backend(double: bool = False) -> Backend:
    """For work that runs on the host whatever the device."""
    return CpuBackend(double)


def _lacks_driver() -> bool:
    """CuPy's wheels would take half a second and 0.2 GB to find that out. Its other builds are left to say."""
    spec = importlib.util.find_spec("cupy")
    if sys.platform != "linux" or not spec or not any(Path(spec.origin or "").parent.parent.glob("cupy_cuda*-info")):
        return False
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return True
    return False


def gpu_count() -> tuple[int, str]:
    """How many CUDA devices can be used; and if none, why."""
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is None:
        return 0, "CuPy is not installed"
    if "cupy" not in sys.modules and _lacks_driver():
        return 0, "CuPy finds no NVIDIA driver"
    try:
        if "cupy" not in sys.modules:
            provide_kernel_cache()
        import cupy

        return cupy.cuda.runtime.getDeviceCount(), "no CUDA device was found"
    except Exception as error:  # a broken installation can raise anything
        return 0, f"CuPy cannot use a GPU: {(str(error).strip() or type(error).__name__).splitlines()[0].strip('= ')}"


def checked_gpu(index: int, double: bool = False) -> Backend:
    """The first use of a device in a process compares it with the CPU, so that it cannot be silently wrong."""
    import cupy

    from gpu_epsi.backends.cuda.backend import CudaBackend
    from gpu_epsi.backends.selfcheck import check_against_cpu

    backend = CudaBackend(cupy, index, double)
    if (id(cupy), index, double) not in _checked:
        check_against_cpu(backend)
        _checked.add((id(cupy), index, double))
    return backend


def select_backend(device: str, local_rank: int | None = None, double: bool = False) -> tuple[Backend, str]:
    """The back end for "auto", "cpu", "cuda" or "cuda:N", and the reason for it. Tasks take GPUs in turn."""
    if device == "cpu":
        return CpuBackend(double), "as asked"
    count, reason = gpu_count()
    index = int(
        device.partition(":")[2] or (host.task_on_machine() if local_rank is None else local_rank) % max(count, 1)
    )
    if count and index >= count:
        raise EpsiError(f"There is no {device}: the GPUs are numbered 0 to {count - 1}.")
    if count:
        try:
            return checked_gpu(index, double), "it passed its check against the CPU"
        except Exception as error:
            reason = f"cuda:{index} failed its check: {error}"
    if device == "auto":
        return CpuBackend(double), reason
    raise EpsiError(f"Cannot run on {device}: {reason.rstrip('.')}. {INSTALL}; or use --device cpu.")


def is_cupy(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))


def to_host(value: Any) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """A NumPy array, and the function that takes results to where `value` lives."""
    if not is_cupy(value):
        filled = value.filled(0) if isinstance(value, np.ma.MaskedArray) else value
        return np.asarray(filled), lambda result: result
    cupy, device = sys.modules["cupy"], value.device

    def restore(result: np.ndarray) -> Any:
        with device:
            return cupy.asarray(result)

    return cupy.asnumpy(value), restore
