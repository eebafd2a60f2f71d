"""The exception that bad input raises, and how failures are put into words."""

import importlib
from types import ModuleType


class EpsiError(ValueError):
    """The input, the settings or the machine rule the job out. The message names the cause and the remedy."""


class Breakdown(EpsiError):
    """The arithmetic failed. On a card that raises nothing by itself."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "A linear solve was singular, or a result was not finite, so nothing was written. "
            "Look for traces of absurd size; on a GPU, also try --device cpu."
        )


def install_hint(extra: str) -> str:
    return f'run `pip install ".[{extra}]"` in a clone of gpu-epsi'


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError, OSError) as error:
        raise EpsiError(f"{purpose} needs the '{extra}' extra ({error}): {install_hint(extra)}.") from error


def format_bytes(count: float) -> str:
    if count >= 1e9:
        return f"{count / 1e9:.1f} GB"
    return f"{count / 1e6:.0f} MB" if count >= 1e6 else f"{count:.0f} bytes"


class Stopped(BaseException):
    """A signal, whose number is the only argument, asked the run to end."""


def is_lack_of_memory(error: BaseException | None) -> bool:
    """Under a limit on the address space, it also shows as a library that cannot load or a thread that cannot start."""
    words = ("failed to map segment", "cannot allocate memory", "can't start new thread", "bad_alloc")
    while error is not None:
        if isinstance(error, MemoryError) or any(word in str(error).lower() for word in words):
            return True
        error = error.__cause__ or error.__context__
    return False


def describe(error: BaseException) -> str:
    """One sentence for the user."""
    if isinstance(error, EpsiError):
        return str(error)
    if is_lack_of_memory(error):
        detail = f" ({error})" if isinstance(error, MemoryError) and str(error) else ""
        return f"Out of memory{detail}. Allow the process more; or in a run, lower --max-memory."
    if isinstance(error, OSError):
        return f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}."
    return f"{type(error).__name__}: {error}"
