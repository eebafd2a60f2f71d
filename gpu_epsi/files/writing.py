"""Write traces in the format of the file they came from, each at its own place, so that pieces come in any order."""

import io
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.extents import Extents
from gpu_epsi.files.fields import HeaderMap
from gpu_epsi.files.formats import DOUBLE, FLOAT, IBM, TRACE_HEADER, TYPES, decode, encode
from gpu_epsi.files.layout import FILE_HEADER, FORMAT_BYTE, TEXT, Layout, swap_pairs
from gpu_epsi.files.reading import ArrayFile, Reel, SeismicFile, TraceFile

REVISION_BYTE = 3501
# Its place in the output, its channel, and the fraction of its template's offset at which it lies.
NEW_TRACES = np.dtype([("place", "i8"), ("channel", "i4"), ("nearer", "f8")])


class Writer(ABC):
    source: SeismicFile
    traces: int
    converts_integers: bool
    _extents: Extents
    _sizes: dict[Path, int]

    @abstractmethod
    def _frames(self) -> Iterator[tuple[Path, int, bytes]]:
        """All that is not traces, and where it goes."""

    def begin(self) -> None:
        """Reserve the whole output now, so that a full disk is found before the solve and not after."""
        for path, size in self._sizes.items():
            with path.open("wb") as stream:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(stream.fileno(), 0, size)
                stream.truncate(size)
        for path, place, content in self._frames():
            with path.open("r+b") as stream:
                stream.seek(place)
                stream.write(content)

    @abstractmethod
    def _stored(self, indices: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None) -> np.ndarray:
        """`[trace, byte]`."""

    @abstractmethod
    def read_back(self, indices: np.ndarray) -> np.ndarray: ...

    def write(self, indices: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None = None) -> None:
        """Write `samples` under the headers of the source's traces `indices`; without samples, copy those traces.

        New traces are described by `new`, of the type `NEW_TRACES`, and take the rest of their headers from those.
        """
        places = indices if new is None else new["place"]
        for span in self.source.blocks(indices):
            stored = self._stored(indices[span], *(None if a is None else a[span] for a in (samples, new)))
            self._extents.write(places[span], stored)

    def subtract(self, indices: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write a few of the source's traces less `samples`. Returns them before and after."""
        before = self.source.read(indices)
        self.write(indices, after := before - samples)
        return before, after


class Copy(NamedTuple):
    """Bytes around a reel's traces, which pass from the input to the output."""

    reel: Reel
    span: range  # in the reel's file
    path: Path
    place: int


class TraceWriter(Writer):
    """`path` is a file, or a folder for the files of a folder. What cannot keep its reels becomes a single one."""

    source: TraceFile

    def __init__(self, source: TraceFile, path: Path, traces: int, as_su: bool, dt: float | None) -> None:
        self.source, self.traces, self._dt, layout = source, traces, dt, source.layout
        self.converts_integers = layout.code not in (IBM, FLOAT, DOUBLE)
        self._layout = replace(layout, code=FLOAT) if self.converts_integers else layout
        if as_su and layout.kind != "SU":
            if layout.samples > 65535:
                raise EpsiError("SU cannot hold traces of more than 65535 samples. Write to a file instead of '-'.")
            self._layout = replace(layout, kind="SU", code=FLOAT, header_bytes=TRACE_HEADER, swapped=False)
        self._joined = as_su or traces != source.traces or (source.path.is_dir() and not path.is_dir())
        reels = source.reels[:1] if self._joined else source.reels
        self._sizes, self._copies, runs = {}, list[Copy](), []

        def copy(reel: Reel, span: range, target: Path) -> None:
            self._copies += [] if as_su else [Copy(reel, span, target, self._sizes[target])]
            self._sizes[target] += 0 if as_su else len(span)

        for member, own in groupby(reels, lambda reel: reel.member):
            target, end = path / member.name if path.is_dir() else path, 0
            self._sizes[target] = 0
            for reel in own:
                copy(reel, range(end, reel.layout.start), target)
                runs.append((target, self._sizes[target], traces if self._joined else reel.layout.traces))
                self._sizes[target] += runs[-1][2] * self._layout.trace_bytes
                end = reel.layout.end
            last = [other for other in source.reels if other.member == member][-1] if self._joined else reel
            copy(last, range(last.layout.end, last.path.stat().st_size), target)
        paths, starts, counts = zip(*runs)
        self._extents = Extents(paths, starts, counts, self._layout.trace_bytes)

    def _true_to_output(self, binary: np.ndarray, stated: Layout) -> None:
        """Change a binary header, whose first byte is the file's 3201st, where it no longer holds."""

        def put(byte: int, kind: str, value: int) -> None:
            stored = np.array([value], stated.order + kind).view(np.uint8)
            binary[byte - TEXT - 1 :][: len(stored)] = swap_pairs(stored) if stated.swapped else stored

        revision = binary[REVISION_BYTE - TEXT - 1 :][:2]
        if self._layout.code != stated.code:
            put(FORMAT_BYTE, "i2", self._layout.code)
            if self._layout.code == FLOAT and not stated.swapped and not np.isin(revision, (1, 2)).any():
                # IEEE floats came with revision 1, which also gives the next four bytes a meaning.
                revision[:] = 1, 0
                put(3503, "i2", 1)
                put(3505, "i2", (stated.start - stated.head - FILE_HEADER) // TEXT)
        if self._joined and (stated.swapped or revision[0] == 2):
            put(3513, "u8", self.traces)

    def _frames(self) -> Iterator[tuple[Path, int, bytes]]:
        for reel, span, path, place in self._copies:
            content = np.fromfile(reel.path, np.uint8, len(span), offset=span.start)
            if reel.layout.kind == "SEG-Y" and reel.layout.head + TEXT in span:
                self._true_to_output(content[reel.layout.head + TEXT - span.start :], reel.layout)
            yield path, place, content.tobytes()

    def _renumber(self, stored: np.ndarray, new: np.ndarray) -> None:
        fields, nearer = self.source.fields, new["nearer"]
        values = {"sequence": new["place"] + 1, "file_sequence": new["place"] + 1, "channel": new["channel"]}
        values["offset"] = fields.get(stored, "offset") * nearer
        for axis in "xy":
            source, receiver = (fields.get(stored, end + axis) for end in "sg")
            values["g" + axis] = source * (1 - nearer) + receiver * nearer
        for name, value in values.items():
            fields.put(stored, name, value)

    def _stored(self, indices: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None) -> np.ndarray:
        return self._changed(self.source.stored(indices), samples, new)

    def subtract(self, indices: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With one reading for the headers and the samples."""
        stored, old = self.source.stored(indices), self.source.layout
        before = decode(stored[:, old.header_bytes :], old.code, old.order)
        self._extents.write(indices, self._changed(stored, after := before - samples, None))
        return before, after

    def _changed(self, stored: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None) -> np.ndarray:
        old, layout = self.source.layout, self._layout
        if new is not None:
            self._renumber(stored, new)
        if layout != old:
            samples = decode(stored[:, old.header_bytes :], old.code, old.order) if samples is None else samples
            stored = np.pad(stored[:, : layout.header_bytes], ((0, 0), (0, layout.trace_bytes - layout.header_bytes)))
        if layout.kind != old.kind:  # SU has no file header to hold these
            HeaderMap(layout.order).put(stored, "count", layout.samples)
            HeaderMap(layout.order).put(stored, "interval", min(round(1e6 * (self._dt or 0)), 32767))
        if samples is not None:
            stored[:, layout.header_bytes :].view(layout.order + TYPES[layout.code])[...] = encode(samples, layout.code)
        return layout.unswapped(stored)

    def read_back(self, indices: np.ndarray) -> np.ndarray:
        layout = self._layout
        return decode(
            layout.unswapped(self._extents.read(indices))[:, layout.header_bytes :], layout.code, layout.order
        )


class ArrayWriter(Writer):
    def __init__(self, source: ArrayFile, path: Path, traces: int) -> None:
        self.source, self.traces, self.converts_integers = source, traces, source.integer
        shape = source.shape if traces == source.traces else (traces, source.samples)
        head = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            head, {"descr": np.dtype(source.real).str, "fortran_order": False, "shape": shape}
        )
        self._head, size = head.getvalue(), source.samples * np.dtype(source.real).itemsize
        self._extents, self._sizes = (
            Extents([path], [len(self._head)], [traces], size),
            {path: len(self._head) + traces * size},
        )

    def _frames(self) -> Iterator[tuple[Path, int, bytes]]:
        yield next(iter(self._sizes)), 0, self._head

    def _stored(self, indices: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None) -> np.ndarray:
        traces = self.source.read(indices) if samples is None else samples
        return np.ascontiguousarray(traces, self.source.real).view(np.uint8)

    def read_back(self, indices: np.ndarray) -> np.ndarray:
        return self._extents.read(indices).view(self.source.real)


def writer_like(
    source: SeismicFile, path: Path, as_su: bool = False, dt: float | None = None, traces: int | None = None
) -> Writer:
    traces = source.traces if traces is None else traces
    if isinstance(source, TraceFile):
        return TraceWriter(source, path, traces, as_su, dt)
    assert isinstance(source, ArrayFile)
    if as_su:
        raise EpsiError("A NumPy array has no trace headers, so it cannot go to '-' as SU. Name a .npy file.")
    return ArrayWriter(source, path, traces)


def new_segy(samples: np.ndarray, interval: int, title: str, **fields: np.ndarray | float) -> bytes:
    """A big-endian SEG-Y file of IEEE floats. `fields` are trace header values; `title` is one line of ASCII."""
    traces, header = np.zeros((len(samples), TRACE_HEADER + 4 * samples.shape[1]), np.uint8), HeaderMap(">")
    for name, value in {"kind": 1, "units": 1, "count": samples.shape[1], "interval": interval, **fields}.items():
        header.put(traces, name, value)
    traces[:, TRACE_HEADER:].view(">f4")[...] = samples
    binary = np.zeros(200, ">u2")
    binary[[8, 10, 12, 27, 150, 151]] = interval, samples.shape[1], FLOAT, 1, 0x0100, 1
    cards = "".join(f"C{row:2d} {title if row == 1 else ''}"[:80].ljust(80) for row in range(1, 41))
    return cards.encode("cp037") + binary.tobytes() + traces.tobytes()
