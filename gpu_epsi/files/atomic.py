"""One output that appears whole or not at all."""

import contextlib
import glob
import gzip
import os
import platform
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.opened import PIPE, is_stream
from gpu_epsi.signals import uninterrupted

OWN_FILES = Path("/proc/self/fd")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _finish(path: Path, name: str, folder: Path) -> None:
    """Compress the file if its final name says so, and make sure that it is on the disk."""
    if name.lower().endswith(".gz"):
        with path.open("r+b") as plain, tempfile.TemporaryFile(dir=folder) as stream:
            with gzip.GzipFile("", "wb", 1, stream, 0) as packed:
                shutil.copyfileobj(plain, packed)
            stream.seek(plain.seek(0))
            shutil.copyfileobj(stream, plain)
            plain.truncate()
    with path.open("r+b") as finished:
        os.fsync(finished.fileno())


def _nameless(folder: Path) -> int | None:
    """A file that the system takes back if this process is killed, as it is for lack of memory; or None."""
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666) if OWN_FILES.is_dir() else None
    except (OSError, AttributeError):  # only some of Linux's file systems have them
        return None


class Pending:
    """A file or folder at `path`, out of sight, which takes the output's name on `commit`.

    Only if it is `shared` can other processes write to it.
    """

    def __init__(self, name: str | os.PathLike[str], folder: bool = False, shared: bool = False) -> None:
        self.name = name = os.fspath(name)
        self.is_stream = is_stream(name)
        if name == PIPE and (sys.stdout is None or sys.stdout.isatty()):
            raise EpsiError(f"'-' writes to a pipe, but standard output is {'a terminal' if sys.stdout else 'closed'}.")
        self._target = Path(tempfile.gettempdir(), f"gpu-epsi-{id(self)}") if self.is_stream else resolved(name)
        if self._target.exists() and (self._target.is_dir() != folder or not os.access(self._target, os.W_OK)):
            what = "read-only" if self._target.is_dir() == folder else "a file" if folder else "a folder"
            raise EpsiError(f"Cannot write {name}: it is {what}.")
        stem = f".{self._target.name[:40]}.partial-{zlib.crc32(os.fsencode(platform.node() + self._target.name)):x}-"
        home = self._target if self._target.is_dir() else self._target.parent  # which may be another disk
        self.path = self._hidden = home / f"{stem}{os.getpid()}"
        self._earlier, self._descriptor = home / f"{stem}{os.getpid()}-earlier", None
        self._moved: list[tuple[Path, Path | None]] = []
        try:
            for stale in home.glob(glob.escape(stem) + "*"):  # left by a run that was killed
                owner = stale.name.removeprefix(stem)
                if owner.isdigit() and (stale == self.path or not psutil.pid_exists(int(owner))):
                    _remove(stale)
            if folder:
                self.path.mkdir()
            elif not shared and (descriptor := _nameless(home)) is not None:
                self.path, self._descriptor = OWN_FILES / str(descriptor), descriptor
            else:
                self.path.touch(exist_ok=False)
        except OSError as error:
            raise EpsiError(f"Cannot write {name}: {error.strerror}.") from error

    @contextlib.contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            name = "standard output" if self.name == PIPE else self.name
            raise EpsiError(f"Cannot write {name}: {error.strerror}.") from error

    def finish(self) -> None:
        """All that takes time or room. A stream gets its bytes here, since they cannot be taken back."""
        with self._naming_failures():
            if self.is_stream:
                with (
                    self.path.open("rb") as finished,
                    contextlib.nullcontext(sys.stdout.buffer)
                    if self.name == PIPE
                    else Path(self.name).open("wb") as out,
                ):
                    shutil.copyfileobj(finished, out)
                    out.flush()
            elif self.path.is_dir():
                for file in self.path.iterdir():
                    _finish(file, file.name, self._hidden.parent)
            else:
                _finish(self.path, self.name, self._hidden.parent)

    def _move(self, path: Path, target: Path) -> None:
        earlier = None
        if target.exists() or target.is_symlink():
            earlier = self._earlier / target.name
            self._earlier.mkdir(exist_ok=True)
            with contextlib.suppress(FileNotFoundError):  # a link that leads nowhere
                shutil.copymode(target, path)
            try:
                os.link(target, earlier, follow_symlinks=False)  # so that the name is never empty
            except OSError:
                target.replace(earlier)
        self._moved.append((target, earlier))
        path.replace(target)

    def rename(self) -> None:
        """What it replaces is kept until the end, so that `undo` can put that back."""
        with self._naming_failures():
            if self.is_stream:
                return
            if self._descriptor is not None:
                os.link(self.path, self._hidden, src_dir_fd=self._descriptor)  # only with that is the link followed
            if self._hidden.is_dir() and self._target.exists():
                for file in list(self._hidden.iterdir()):  # whatever else the folder holds stays
                    self._move(file, self._target / file.name)
            elif self._target.is_dir():
                raise EpsiError(f"Cannot write {self.name}: it has become a folder.")
            else:
                self._move(self._hidden, self._target)

    def undo(self) -> None:
        while self._moved:
            target, earlier = self._moved[-1]
            if earlier:
                earlier.replace(target)
            else:
                _remove(target)
            self._moved.pop()

    def commit(self) -> None:
        commit_all([self])

    def __enter__(self) -> "Pending":
        return self

    def __exit__(self, *exception: object) -> None:
        with uninterrupted():
            if self._descriptor is not None:
                os.close(self._descriptor)
            _remove(self._hidden)
            _remove(self._earlier)


def resolved(name: str | os.PathLike[str]) -> Path:
    """Unlike `Path.resolve` before Python 3.13, it raises nothing for a loop of links."""
    return Path(os.path.realpath(name))


def commit_all(outputs: list[Pending], last: bool = False) -> None:
    """Give all of them their names, or none. If they are the `last` of a command, no signal stops it afterwards."""
    for output in sorted(outputs, key=lambda output: output.is_stream):
        output.finish()
    with uninterrupted(last):
        try:
            for output in outputs:
                output.rename()
        except BaseException:
            for output in outputs:
                output.undo()
            raise


def write_whole(name: str | os.PathLike[str], content: bytes) -> None:
    with Pending(name) as pending:
        pending.path.write_bytes(content)
        pending.commit()
