"""What a command may write, which is decided once and before any work; and its outputs, until all are complete."""

import errno
import os
import stat
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.atomic import Pending, commit_all, resolved
from gpu_epsi.files.containers import members
from gpu_epsi.files.opened import PIPE, shown
from gpu_epsi.files.reading import open_seismic
from gpu_epsi.signals import uninterrupted

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Output(NamedTuple):
    name: str
    like: str | None = None  # the input whose traces it repeats; if that is a folder, so may this be

    @property
    def is_folder(self) -> bool:
        """Unless it is named as a file is."""
        path = Path(self.name)
        named = self.name.endswith(("/", os.sep)) or path.is_dir() or not (path.suffix or path.exists())
        return self.like is not None and PIPE not in (self.like, self.name) and Path(self.like).is_dir() and named


class Kept(NamedTuple):
    """A folder in which the command keeps files of its own, under the names that it `takes`."""

    name: str
    takes: Callable[[str], bool]


def _identity(name: str | Path, descriptor: int) -> Hashable:
    """The same for every path and link to one file, whether or not it exists yet."""
    try:
        status = os.fstat(descriptor) if name == PIPE else Path(name).stat()
        return status.st_dev, status.st_ino
    except OSError:
        path = resolved(name)
        if path == path.parent:
            return path
        # Other systems ignore case.
        return _identity(path.parent, descriptor), path.name if sys.platform == "linux" else path.name.casefold()


def _members(folder: str) -> list[Path]:
    try:
        return members(Path(folder), folder) if folder != PIPE and Path(folder).is_dir() else []
    except OSError as error:
        raise EpsiError(f"Cannot read {folder}: {error.strerror}.") from error


def _numbering(path: Path) -> tuple[int, int, list[list[int]]] | None:
    """What a file of traces shares with every result that was made from it. None for any other file."""
    try:
        file = open_seismic(path)
        ends = file.block(np.array([0, file.traces - 1]))[0]
    except EpsiError:
        return None
    return file.traces, file.samples, [ends["record"].tolist(), ends["channel"].tolist()]


def _files_of(output: Output) -> list[str | Path]:
    """A file that a folder holds under one of their names may be replaced only if it is an earlier result."""
    if not output.is_folder:
        return [output.name]
    files: list[str | Path] = [output.name]
    for member in _members(output.like or ""):
        path = Path(output.name, member.name)
        if path.exists():
            if not (ours := _numbering(member)):  # it holds no traces, and is passed over
                continue
            if not path.is_file() or _numbering(path) != ours:
                raise EpsiError(
                    f"{path} would be replaced, and it is no earlier result for {member}. "
                    "Move it, or name another folder."
                )
        files.append(path)
    return files


def _is_file(name: str, descriptor: int) -> bool:
    """Whether a standard stream, if that is what it names, was redirected to a file."""
    try:
        return name != PIPE or stat.S_ISREG(os.fstat(descriptor).st_mode)
    except OSError:
        return False


def _check(inputs: list[str], outputs: list[Output], kept: Kept | None) -> None:
    """Refuse outputs that would replace an input, each other, or a file of the `kept` folder."""
    read: dict[Hashable, str | Path] = {_identity(name, 0): name for name in inputs if _is_file(name, 0)}
    read |= {_identity(path, 0): path for name in inputs for path in _members(name)}
    written: dict[Hashable, str | Path] = {}
    paths = [path for output in outputs for path in _files_of(output)]
    if kept and Path(kept.name).is_dir():
        paths += [path for path in Path(kept.name).iterdir() if kept.takes(path.name)]
    for path in paths:
        identity, parent = _identity(path, 1), None if path == PIPE else _identity(resolved(path).parent, 1)
        if identity in read:
            other = "" if str(read[identity]) == str(path) else f", as {shown(str(read[identity]))},"
            raise EpsiError(f"{path} is both an input{other} and an output. Give the output another name.")
        if parent in read:
            raise EpsiError(f"{path} lies in the input's folder, all of whose files are read. Put it elsewhere.")
        if identity in written:
            raise EpsiError(f"{path} is named for two outputs. Give each its own name.")
        written[identity] = path
    if kept:
        _check_kept(kept, outputs, read)


def _check_kept(kept: Kept, outputs: list[Output], read: Mapping[Hashable, str | Path]) -> None:
    folder = resolved(kept.name)
    identity, above = _identity(folder, 1), {_identity(path, 1) for path in (folder, *folder.parents)}
    if identity in read or (folder.exists() and not folder.is_dir()):
        raise EpsiError(
            f"The checkpoint {kept.name} is {'an input' if identity in read else 'a file'}. Name another folder."
        )
    for output in outputs:
        path = resolved(output.name)
        inside = _identity(path.parent, 1) == identity and kept.takes(path.name)
        if inside or (not output.is_folder and _identity(output.name, 1) in above):
            raise EpsiError(f"{output.name} is needed for the checkpoint in {kept.name}. Give the output another name.")


class Outputs(dict[str, Pending]):
    """By their roles. None takes its name before `commit`, and none is left behind without it."""

    _open = 0  # a command may run another within it

    def __init__(
        self,
        inputs: Iterable[str | None],
        outputs: Mapping[str, Output],
        kept: Kept | None = None,
        shared: bool = False,
    ) -> None:
        """Other ranks can write to outputs that are `shared`."""
        _check([name for name in inputs if name], list(outputs.values()), kept)
        with ExitStack() as stack:
            with uninterrupted():
                for role, output in outputs.items():
                    self[role] = stack.enter_context(Pending(output.name, output.is_folder, shared))
            self._stack = stack.pop_all()

    def commit(self) -> None:
        commit_all(list(self.values()), last=Outputs._open == 1)

    def __enter__(self) -> "Outputs":
        Outputs._open += 1
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with uninterrupted():
            Outputs._open -= 1
            self._stack.close()
        if isinstance(error, OSError) and error.errno in FULL:
            names = ", ".join(pending.name for pending in self.values())
            raise OSError(error.errno, error.strerror, names) from error  # and not a name that the user never gave
