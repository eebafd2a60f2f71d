"""Loading the libraries is half of a short run's time. This spares what can be spared of it."""

import importlib
import sys
from types import ModuleType
from typing import Any

UNUSED_IN_NUMPY = ("f2py", "testing")


class _Deferred(ModuleType):
    """Stands for a module until that is used."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self.__name__), name)


def defer_numpy_s_tools() -> None:
    """SciPy copies NumPy's whole namespace, which would load its Fortran compiler and its test helpers."""
    import numpy

    for name in UNUSED_IN_NUMPY:
        if f"numpy.{name}" not in sys.modules:
            setattr(numpy, name, _Deferred(f"numpy.{name}"))
