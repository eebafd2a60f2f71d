"""Outputs that appear whole or not at all, and pipes as files."""

import contextlib
import glob
import gzip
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
        if output != PIPE and any(_same(os.fspath(Path(output).resolve().parent), name) for name in inputs):
            raise EpsiError(f"{output} lies in the input's folder, all of whose files are read. Put it elsewhere.")
        if any(_same(output, name) for name in outputs[:index]):
            raise EpsiError(f"{output} is named for two outputs. Give each its own name.")


def is_folder_for(source: str | os.PathLike[str], output: str) -> bool:
    """The output of a folder is a folder too, unless it is named as a file is."""
    named = (
        output.endswith(("/", os.sep)) or Path(output).is_dir() or not (Path(output).suffix or Path(output).exists())
    )
    return Path(source).is_dir() and output != PIPE and named


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _finish(path: Path, name: str) -> None:
    """Compress the file if its final name says so, and make sure that it is on the disk."""
    if name.lower().endswith(".gz"):
        with path.open("r+b") as plain, tempfile.TemporaryFile(dir=path.parent) as stream:
            with gzip.GzipFile("", "wb", 1, stream, 0) as packed:
                shutil.copyfileobj(plain, packed)
            stream.seek(plain.seek(0))
            shutil.copyfileobj(stream, plain)
            plain.truncate()
    with path.open("r+b") as finished:
        os.fsync(finished.fileno())


def _replace(path: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, path)
    path.replace(target)


class Pending:
    """A hidden file or folder beside the output, which takes the output's name on `commit`."""

    def __init__(self, name: str | os.PathLike[str], folder: bool = False) -> None:
        self.name = name = os.fspath(name)
        self._stream = _is_stream(name)
        self._target = Path(tempfile.gettempdir(), f"gpu-epsi-{id(self)}") if self._stream else Path(name).resolve()
        if self._target.exists() and (self._target.is_dir() != folder or not os.access(self._target, os.W_OK)):
            what = "read-only" if self._target.is_dir() == folder else "a file" if folder else "a folder"
            raise EpsiError(f"Cannot write {name}: it is {what}.")
        stem = f".{self._target.name[:40]}.partial-{zlib.crc32(os.fsencode(platform.node() + self._target.name)):x}-"
        home = self._target if self._target.is_dir() else self._target.parent  # which may be another disk
        self.path = home / f"{stem}{os.getpid()}"
        try:
            for stale in home.glob(glob.escape(stem) + "*"):  # left by a run that was killed
                owner = stale.name.removeprefix(stem)
                if owner.isdigit() and (stale == self.path or not psutil.pid_exists(int(owner))):
                    _remove(stale)
            if folder:
                self.path.mkdir()
            else:
                self.path.touch(exist_ok=False)
        except OSError as error:
            raise EpsiError(f"Cannot write {name}: {error.strerror}.") from error

    def commit(self) -> None:
        if self._stream:
            with (
                self.path.open("rb") as finished,
                contextlib.nullcontext(sys.stdout.buffer)
                if self.name == PIPE
                else Path(self.name).open("wb") as stream,
            ):
                shutil.copyfileobj(finished, stream)
                stream.flush()
            return
        if not self.path.is_dir():
            _finish(self.path, self.name)
            _replace(self.path, self._target)
            return
        files = list(self.path.iterdir())
        for file in files:
            _finish(file, file.name)
        if not self._target.exists():
            self.path.replace(self._target)
            return
        for file in files:  # whatever else the folder holds stays
            _replace(file, self._target / file.name)

    def __enter__(self) -> "Pending":
        return self

    def __exit__(self, *exception: object) -> None:
        _remove(self.path)


def write_whole(name: str | os.PathLike[str], content: bytes) -> None:
    with Pending(name) as pending:
        pending.path.write_bytes(content)
        pending.commit()
