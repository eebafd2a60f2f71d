"""Remove surface multiples from marine seismic lines by Robust EPSI, on a CPU or a CUDA GPU."""

import importlib
from typing import TYPE_CHECKING, Any

from gpu_epsi.errors import EpsiError
from gpu_epsi.version import __version__

if TYPE_CHECKING:
    from gpu_epsi.api.estimate import estimate_primaries
    from gpu_epsi.api.image import image
    from gpu_epsi.api.operator import linear_operator
    from gpu_epsi.api.read import read
    from gpu_epsi.api.result import Result
    from gpu_epsi.api.run import run
    from gpu_epsi.api.solver import Solver
    from gpu_epsi.api.subtract import subtract
    from gpu_epsi.api.velocity import velocity_stack
    from gpu_epsi.api.write import write
    from gpu_epsi.settings import Settings

__all__ = [
    "EpsiError",
    "Result",
    "Settings",
    "Solver",
    "__version__",
    "estimate_primaries",
    "image",
    "linear_operator",
    "read",
    "run",
    "subtract",
    "velocity_stack",
    "write",
]

# Loaded on first use, so that the command answers --help without importing SciPy and Numba.
_HOMES = {
    "Result": "api.result",
    "Settings": "settings",
    "Solver": "api.solver",
    "estimate_primaries": "api.estimate",
    "image": "api.image",
    "linear_operator": "api.operator",
    "read": "api.read",
    "run": "api.run",
    "subtract": "api.subtract",
    "velocity_stack": "api.velocity",
    "write": "api.write",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpu_epsi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpu_epsi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
