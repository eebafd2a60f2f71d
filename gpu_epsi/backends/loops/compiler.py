"""How the Numba loops are compiled, and kept between runs."""

from contextlib import suppress
from typing import Any

import numba
from numba.core import caching


class _NamedFolder(caching.UserProvidedCacheLocator):
    def ensure_cache_path(self) -> None:
        """Numba would pass over a folder that it cannot write to, however full."""


class _InstalledFolder(caching.InTreeCacheLocator):
    ensure_cache_path = _NamedFolder.ensure_cache_path


class _ReadOnlyStorage(caching.CompileResultCacheImpl):
    _locator_classes = (_NamedFolder, _InstalledFolder)


class _ReadOnlyCache(caching.FunctionCache):
    _impl_class = _ReadOnlyStorage


class _Caches(caching.NullCache):
    """Numba's own cache, and behind it one that a read-only image may hold. Neither may ever fail a run."""

    def __init__(self, function: Any) -> None:
        self._caches: dict[str, Any] = {}
        for kind in (caching.FunctionCache, _ReadOnlyCache):
            with suppress(RuntimeError):  # there is no such folder
                cache = kind(function)
                self._caches.setdefault(cache.cache_path, cache)

    @property
    def cache_path(self) -> str | None:
        return next(iter(self._caches), None)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._caches.values():
            try:
                if (found := cache.load_overload(signature, context)) is not None:
                    return found
            except Exception:  # a damaged file can raise anything, and would when the loop is saved too
                with suppress(OSError):
                    cache.flush()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self.cache_path:
            with suppress(Exception):  # a full disk, a read-only one, or damage that could not be cleared
                self._caches[self.cache_path].save_overload(signature, result)


def compiled(function: Any, exact: bool = False) -> Any:
    """Cached, and without the GIL so that our own threads share the work."""
    fastmath = False if exact else {"reassoc", "contract", "nsz"}
    loop = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    loop._cache = _Caches(function)
    return loop


def compiled_in_order(function: Any) -> Any:
    """As `compiled`, but sums keep their order."""
    return compiled(function, exact=True)
