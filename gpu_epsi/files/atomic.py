"""Outputs that appear whole or not at all, and pipes as files."""

import contextlib
import glob
import os
import platform
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil

from gpu_epsi.errors import EpsiError

PIPE = "-"


def _is_stream(name: str) -> bool:
    path = Path(name)
    return name == PIPE or (path.exists() and not path.is_file() and not path.is_dir())


@contextlib.contextmanager
def as_file(name: str) -> Iterator[Path]:
    """The path of an input. A pipe is copied to a temporary file first, because traces are read more than once."""
    if not _is_stream(name):
        yield Path(name)
        return
    if name == PIPE and sys.stdin.isatty():
        raise EpsiError("'-' reads SU from a pipe, but standard input is a terminal.")
    with tempfile.TemporaryDirectory(prefix="gpu-epsi-") as folder:
        path = Path(folder, "input")
        with (
            contextlib.nullcontext(sys.stdin.buffer) if name == PIPE else Path(name).open("rb") as source,
            path.open("wb") as copy,
        ):
            shutil.copyfileobj(source, copy)
        yield path


def _same(a: str, b: str) -> bool:
    if PIPE in (a, b):
        return a == b
    return Path(a).resolve() == Path(b).resolve() or (Path(a).exists() and Path(b).exists() and Path(a).samefile(b))


def check_distinct(inputs: Iterable[str], outputs: Iterable[str]) -> None:
    inputs = [name for name in inputs if name != PIPE]
    outputs = list(outputs)
    for index, output in enumerate(outputs):
        if any(_same(output, name) for name in inputs):
            raise EpsiError(f"{output} is both an input and an output. Give the output another name.")
        if any(_same(output, name) for name in outputs[:index]):
            raise EpsiError(f"{output} is named for two outputs. Give each its own name.")


class Pending:
    """A hidden file beside the output, which takes the output's name on `commit`."""

    def __init__(self, name: str | os.PathLike[str]) -> None:
        self.name = name = os.fspath(name)
        self._stream = _is_stream(name)
        self._target = Path(tempfile.gettempdir(), f"gpu-epsi-{id(self)}") if self._stream else Path(name).resolve()
        if self._target.is_dir() or (self._target.exists() and not os.access(self._target, os.W_OK)):
            raise EpsiError(f"Cannot write {name}: it is {'a folder' if self._target.is_dir() else 'read-only'}.")
        stem = f".{self._target.name[:40]}.partial-{zlib.crc32(os.fsencode(platform.node() + self._target.name)):x}-"
        self.path = self._target.with_name(f"{stem}{os.getpid()}")
        try:
            for stale in self._target.parent.glob(glob.escape(stem) + "*"):  # left by a run that was killed
                owner = stale.name.removeprefix(stem)
                if owner.isdigit() and (stale == self.path or not psutil.pid_exists(int(owner))):
                    stale.unlink(missing_ok=True)
            self.path.touch(exist_ok=False)
        except OSError as error:
            raise EpsiError(f"Cannot write {name}: {error.strerror}.") from error

    def commit(self) -> None:
        with self.path.open("r+b") as finished:
            if self._stream:
                with (
                    contextlib.nullcontext(sys.stdout.buffer)
                    if self.name == PIPE
                    else Path(self.name).open("wb") as stream
                ):
                    shutil.copyfileobj(finished, stream)
                    stream.flush()
                return
            os.fsync(finished.fileno())
        if self._target.exists():
            shutil.copymode(self._target, self.path)
        self.path.replace(self._target)

    def __enter__(self) -> "Pending":
        return self

    def __exit__(self, *exception: object) -> None:
        self.path.unlink(missing_ok=True)


def write_whole(name: str | os.PathLike[str], content: bytes) -> None:
    with Pending(name) as pending:
        pending.path.write_bytes(content)
        pending.commit()
