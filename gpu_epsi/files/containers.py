"""What traces arrive in: folders, and gzip."""

import gzip
import re
import shutil
import tempfile
import weakref
import zlib
from pathlib import Path

from gpu_epsi.errors import EpsiError, format_bytes
from gpu_epsi.files.opened import Opened

GZIP = b"\x1f\x8b\x08"
OTHER_ARCHIVES = {
    b"PK\x03\x04": "zip",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"7z\xbc\xaf": "7z",
}
MOST_FILES, MOST_HELD = 100_000, 32  # of a folder; the system allows few to be open at once
LARGEST_UNPACKED = 10**12  # bytes
LARGEST_RATIO, ALWAYS_UNPACKED = 200, 1 << 28  # seismic data shrink by less than 20 times, even when muted
SEISMIC_SUFFIXES = {".sgy", ".segy", ".seg", ".su", ".gz"}
CHUNK = 1 << 22


def members(folder: Path, name: str) -> list[Path]:
    """Its visible files, with the numbers in their names in order: shot2 before shot10."""
    paths = []
    for path in folder.iterdir():
        if not path.name.startswith(".") and path.is_file():
            paths.append(path)
        if len(paths) > MOST_FILES:
            raise EpsiError(f"{name} holds more than {MOST_FILES} files, which is the limit. Join or split them.")
    return sorted(paths, key=lambda path: (re.sub(r"\d+", lambda n: n[0].zfill(30), path.name.lower()), path.name))


class Unpacker:
    """Its temporary files last as long as it does."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._packed = self._unpacked = self._opened = self.count = 0

    def _check(self, packed: int, name: str) -> None:
        assert self._folder
        if self._unpacked > min(max(ALWAYS_UNPACKED, LARGEST_RATIO * packed), LARGEST_UNPACKED):
            raise EpsiError(
                f"{name} decompresses to more than the limit, {LARGEST_RATIO} times its size or "
                f"{format_bytes(LARGEST_UNPACKED)}. If it is seismic data, decompress it first."
            )
        if shutil.disk_usage(self._folder).free < 4 * CHUNK:
            raise EpsiError(
                f"There is no room to decompress {name} in {self._folder.parent}. Set TMPDIR to a larger disk."
            )

    def opened(self, path: Path, name: str) -> tuple[Opened, tuple[int, ...]]:
        """The file itself, or a decompressed copy, since traces are read more than once; and the file's stamp."""
        self._opened += 1
        file = Opened(path, name, held=self._opened <= MOST_HELD)
        with file.reading() as source:
            if not source.read(8).startswith(GZIP):
                return file, file.stamp
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix="gpu-epsi-"))
                weakref.finalize(self, shutil.rmtree, self._folder, True)
            self.count += 1
            copy = self._folder / str(self.count)
            source.seek(0)
            try:
                with gzip.open(source) as packed, copy.open("wb") as out:
                    while chunk := packed.read(CHUNK):
                        self._unpacked += len(chunk)
                        self._check(self._packed + source.tell(), name)
                        out.write(chunk)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise EpsiError(f"{name} is a truncated or damaged gzip file ({error}). Copy it again.") from error
            self._packed += source.tell()
        return Opened(copy, name, held=False), file.stamp


def refuse_archives(start: bytes, name: str) -> None:
    """`start` is the first 512 bytes of a file that holds no traces."""
    kinds = [kind for magic, kind in OTHER_ARCHIVES.items() if start.startswith(magic)] + ["tar"] * (
        start[257:262] == b"ustar"
    )
    if kinds:
        raise EpsiError(f"{name} is a {kinds[0]} archive. Unpack it first: only gzip is read directly.")
