"""The one exception that bad input raises."""

import importlib
from types import ModuleType


class EpsiError(ValueError):
    """The input, the settings or the machine rule the job out. The message names the cause and the remedy."""


def install_hint(extra: str) -> str:
    return f'run `pip install ".[{extra}]"` in a clone of gpu-epsi'


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError, OSError) as error:
        raise EpsiError(f"{purpose} needs the '{extra}' extra ({error}): {install_hint(extra)}.") from error
