"""Inputs that stay the files they were when they were opened; and pipes as files."""

import contextlib
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gpu_epsi.errors import EpsiError

PIPE = "-"


def is_stream(name: str) -> bool:
    path = Path(name)
    return name == PIPE or (path.exists() and not path.is_file() and not path.is_dir())


def shown(name: str) -> str:
    """An input's name, for messages."""
    return "standard input" if name == PIPE else name


@contextlib.contextmanager
def as_file(name: str) -> Iterator[Path]:
    """The path of an input. A pipe is copied to a temporary file first, because traces are read more than once."""
    if not is_stream(name):
        yield Path(name)
        return
    if name == PIPE and (sys.stdin is None or sys.stdin.isatty()):
        raise EpsiError(f"'-' reads SU from a pipe, but standard input is {'a terminal' if sys.stdin else 'closed'}.")
    with tempfile.TemporaryDirectory(prefix="gpu-epsi-") as folder:
        path = Path(folder, "input")
        with (
            contextlib.nullcontext(sys.stdin.buffer) if name == PIPE else Path(name).open("rb") as source,
            path.open("wb") as copy,
        ):
            shutil.copyfileobj(source, copy)
        yield path


class Opened:
    """A file that is read many times. If it is `held` open, another may take its name; if not, that is refused."""

    def __init__(self, path: Path, name: str, held: bool = True) -> None:
        self.path, self._name, self._lock = path, name, threading.Lock()
        stream = path.open("rb")
        self.stamp = self._stamp(stream)
        self.size, self._held = self.stamp[0], stream if held else None
        close = weakref.finalize(self, stream.close)
        if not held:
            close()

    @staticmethod
    def _stamp(stream: BinaryIO) -> tuple[int, int, int]:
        status = os.fstat(stream.fileno())
        return status.st_size, status.st_mtime_ns, status.st_ino

    def _check(self, stream: BinaryIO) -> None:
        if self._stamp(stream) != self.stamp:
            raise EpsiError(f"{self._name} changed while it was being read. Run again when it is complete.")

    @contextlib.contextmanager
    def reading(self) -> Iterator[BinaryIO]:
        with self._lock, contextlib.nullcontext(self._held) if self._held else self.path.open("rb") as stream:
            self._check(stream)
            stream.seek(0)
            yield stream
            self._check(stream)
