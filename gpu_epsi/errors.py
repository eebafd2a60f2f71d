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


def describe(error: BaseException) -> str:
    """One sentence for the user."""
    if isinstance(error, EpsiError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}."
    if isinstance(error, MemoryError):
        return f"Out of memory ({error}). A lower --max-memory makes the pieces smaller."
    return f"{type(error).__name__}: {error}"
