"""Loading the libraries is half of a short run's time. This spares what can be spared of it."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

LIBRARY_OBJECTS = 300_000  # more than loading SciPy and Numba makes
UNUSED_IN_NUMPY = ("f2py", "testing")


@contextmanager
def collector_at_rest() -> Iterator[None]:
    """For a whole process. The collector would scan the libraries' objects while they load, and again at exit."""
    gc.set_threshold(LIBRARY_OBJECTS)
    yield
    gc.freeze()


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
