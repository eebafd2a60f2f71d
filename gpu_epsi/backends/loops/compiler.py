"""How the Numba loops are compiled."""

from typing import Any

import numba


def compiled(function: Any, exact: bool = False) -> Any:
    """Cached, and without the GIL so that our own threads share the work."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": False if exact else {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only installation with no home folder has nowhere to cache
        return numba.njit(**options)(function)


def compiled_in_order(function: Any) -> Any:
    """As `compiled`, but sums keep their order."""
    return compiled(function, exact=True)
