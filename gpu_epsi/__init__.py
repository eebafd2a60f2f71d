"""Remove surface multiples from marine seismic lines by Robust EPSI, on a CPU or a CUDA GPU."""

import importlib
from typing import TYPE_CHECKING, Any

from gpu_epsi.errors import EpsiError
from gpu_epsi.version import __version__

if TYPE_CHECKING:
    from gpu_epsi.files.reading import read
    from gpu_epsi.methods.settings import Settings
    from gpu_epsi.workflow.estimate import Result, estimate_primaries
    from gpu_epsi.workflow.image import image
    from gpu_epsi.workflow.operator import linear_operator
    from gpu_epsi.workflow.subtract import subtract

__all__ = [
    "EpsiError",
    "Result",
    "Settings",
    "__version__",
    "estimate_primaries",
    "image",
    "linear_operator",
    "read",
    "subtract",
]

# Loaded on first use, so that the command answers --help without importing SciPy and Numba.
_HOMES = {
    "Result": "workflow.estimate",
    "Settings": "methods.settings",
    "estimate_primaries": "workflow.estimate",
    "image": "workflow.image",
    "linear_operator": "workflow.operator",
    "read": "files.reading",
    "subtract": "workflow.subtract",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpu_epsi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpu_epsi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
