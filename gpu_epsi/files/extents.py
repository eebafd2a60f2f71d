"""Numbered traces of one size, which lie in runs in one file or in many."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from gpu_epsi.files.opened import Opened

File = TypeVar("File", Opened, Path)  # an input, or an output


class Extents(Generic[File]):
    def __init__(self, files: Sequence[File], starts: Sequence[int], counts: Sequence[int], size: int) -> None:
        self._files: Sequence[File] = files
        self._starts, self.size, self._firsts = starts, size, np.r_[0, np.cumsum(counts)]

    def _spans(self, indices: np.ndarray) -> Iterator[tuple[File, int, slice]]:
        """For each part of `indices` that lies in one piece: its file and its first byte."""
        run = self._firsts.searchsorted(indices, "right") - 1
        breaks: np.ndarray = (indices[1:] != indices[:-1] + 1) | (run[1:] != run[:-1])
        edges = [0, *(breaks.nonzero()[0] + 1).tolist(), len(indices)]
        for start, stop in zip(edges, edges[1:]) if len(indices) else ():
            own = run[start]
            yield (
                self._files[own],
                self._starts[own] + int(indices[start] - self._firsts[own]) * self.size,
                slice(start, stop),
            )

    def read(self, indices: np.ndarray) -> np.ndarray:
        """`[trace, byte]`."""
        stored = np.empty((len(indices), self.size), np.uint8)
        for file, spans in groupby(self._spans(indices), lambda span: span[0]):
            with file.reading() if isinstance(file, Opened) else file.open("rb") as stream:
                for _, place, span in spans:
                    stream.seek(place)
                    stream.readinto(stored[span].data)  # type: ignore[union-attr]
        return stored

    def write(self: "Extents[Path]", indices: np.ndarray, stored: np.ndarray) -> None:
        for path, spans in groupby(self._spans(indices), lambda span: span[0]):
            with path.open("r+b") as stream:
                for _, place, span in spans:
                    stream.seek(place)
                    stream.write(stored[span].data)
