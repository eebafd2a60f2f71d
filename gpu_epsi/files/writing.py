"""Write traces in the format of the file they came from, each at its own place, so that windows come in any order."""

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
from gpu_epsi.files.atomic import Pending
from gpu_epsi.files.extents import Extents
from gpu_epsi.files.fields import HeaderMap
from gpu_epsi.files.formats import DOUBLE, FLOAT, IBM, TRACE_HEADER, TYPES, decode, encode
from gpu_epsi.files.layout import FILE_HEADER, FORMAT_BYTE, TEXT, Layout, swap_pairs
from gpu_epsi.files.opened import PIPE
from gpu_epsi.files.reading import ArrayFile, Reel, SeismicFile, TraceFile
from gpu_epsi.files.su import as_su
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.survey.sampling import Gains

REVISION_BYTE = 3501
# Its place in the output, its channel, and the fraction of its template's offset at which it lies.
NEW_TRACES = np.dtype([("place", "i8"), ("channel", "i4"), ("nearer", "f8")])


def _converted(integer_bytes: int, real: type = np.float32) -> Finding:
    return Finding(Kind.INTEGERS_ROUNDED if integer_bytes >= np.dtype(real).itemsize else Kind.INTEGERS_AS_FLOATS)


class Writer(ABC):
    source: SeismicFile
    traces: int
    notes: list[Finding]  # how the output differs from the input
    _extents: Extents[Path]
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

    def revive(self, indices: np.ndarray, samples: np.ndarray) -> None:
        """Write `samples` in the place of dead traces, as live ones."""
        self.write(indices, samples)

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

    def __init__(self, source: TraceFile, path: Path, traces: int, piped: bool, dt: float, gains: Gains) -> None:
        self.source, self.traces, self._dt, layout = source, traces, dt, source.layout
        self._layout, self.notes, self._absorbed = layout, [], np.ones(source.traces)
        self._weighted = np.zeros(source.traces, bool)
        if layout.code not in (IBM, FLOAT, DOUBLE):
            self._layout, self._absorbed, self._weighted = replace(layout, code=FLOAT), gains.weight, gains.weight != 1
            self.notes.append(_converted(int(TYPES[layout.code][1])))
            if self._weighted.any():  # Seismic Unix applies them to integers alone
                self.notes.append(Finding(Kind.WEIGHTS_APPLIED))
        if piped and layout.kind != "SU":
            if layout.samples > 65535:
                raise EpsiError("SU cannot hold traces of more than 65535 samples. Write to a file instead of '-'.")
            self._layout = replace(layout, kind="SU", code=FLOAT, header_bytes=TRACE_HEADER, swapped=False)
            self._absorbed = self._absorbed * gains.transduction
            self.notes.append(Finding(Kind.AS_SU, ("in metres and not feet" if source.feet else "as they were",)))
        self._joined = piped or traces != source.traces or (source.path.is_dir() and not path.is_dir())
        reels = source.reels[:1] if self._joined else source.reels
        self._sizes, self._copies, runs = {}, list[Copy](), []

        def copy(reel: Reel, span: range, target: Path) -> None:
            self._copies += [] if piped else [Copy(reel, span, target, self._sizes[target])]
            self._sizes[target] += 0 if piped else len(span)

        for member, own in groupby(reels, lambda reel: reel.member):
            target, end = path / member.name if path.is_dir() else path, 0
            self._sizes[target] = 0
            for reel in own:
                copy(reel, range(end, reel.layout.start), target)
                runs.append((target, self._sizes[target], traces if self._joined else reel.layout.traces))
                self._sizes[target] += runs[-1][2] * self._layout.trace_bytes
                end = reel.layout.end
            last = [other for other in source.reels if other.member == member][-1] if self._joined else reel
            copy(last, range(last.layout.end, last.file.size), target)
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
            with reel.file.reading() as stream:
                stream.seek(span.start)
                content = np.frombuffer(bytearray(stream.read(len(span))), np.uint8)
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
        return self._changed(indices, self.source.stored(indices), samples, new)

    def revive(self, indices: np.ndarray, samples: np.ndarray) -> None:
        for span in self.source.blocks(indices):
            stored = self.source.stored(indices[span])
            self.source.fields.put(stored, "kind", 1)
            self._extents.write(indices[span], self._changed(indices[span], stored, samples[span], None))

    def subtract(self, indices: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With one reading for the headers and the samples."""
        stored, old = self.source.stored(indices), self.source.layout
        before = decode(stored[:, old.header_bytes :], old.code, old.order)
        self._extents.write(indices, self._changed(indices, stored, after := before - samples, None))
        return before, after

    def _changed(
        self, indices: np.ndarray, stored: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None
    ) -> np.ndarray:
        old, layout, fields = self.source.layout, self._layout, self.source.fields
        if new is not None:
            self._renumber(stored, new)
        if layout != old:
            samples = decode(stored[:, old.header_bytes :], old.code, old.order) if samples is None else samples
            samples, headers = (
                samples * self._absorbed[indices, None].astype(samples.dtype),
                stored[:, : old.header_bytes],
            )
            fields.put(headers, "weight", fields.get(headers, "weight") * ~self._weighted[indices])
            if layout.kind != old.kind:
                headers = as_su(headers, fields, old.order, self.source.feet, layout.samples, self._dt)
            stored = np.pad(headers, ((0, 0), (0, layout.trace_bytes - layout.header_bytes)))
        if samples is not None:
            stored[:, layout.header_bytes :].view(layout.order + TYPES[layout.code])[...] = encode(samples, layout.code)
        return layout.unswapped(stored)

    def read_back(self, indices: np.ndarray) -> np.ndarray:
        """In the units of the source's samples."""
        layout = self._layout
        stored = layout.unswapped(self._extents.read(indices))[:, layout.header_bytes :]
        samples = decode(stored, layout.code, layout.order)
        return np.asarray(samples / self._absorbed[indices, None], samples.dtype)


class ArrayWriter(Writer):
    def __init__(self, source: ArrayFile, path: Path, traces: int) -> None:
        self.source, self.traces = source, traces
        self.notes = [_converted(source.integer_bytes, source.real)] if source.integer_bytes else []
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
    source: SeismicFile, output: Pending | tuple[Path, str], gains: Gains, dt: float | None, traces: int | None = None
) -> Writer:
    """`output` may be given as its path and its final name, by a rank that does not own it."""
    path, name = (output.path, output.name) if isinstance(output, Pending) else output
    traces = source.traces if traces is None else traces
    if isinstance(source, TraceFile):
        return TraceWriter(source, path, traces, name == PIPE, dt or 0.0, gains)
    assert isinstance(source, ArrayFile)
    if name == PIPE:
        raise EpsiError("A NumPy array has no trace headers, so it cannot go to '-' as SU. Name a .npy file.")
    return ArrayWriter(source, path, traces)


def new_segy(samples: np.ndarray, interval: float, title: str, **fields: np.ndarray | float) -> bytes:
    """A big-endian SEG-Y file of IEEE floats. `fields` are trace header values; `title` is one line of ASCII."""
    traces, header = np.zeros((len(samples), TRACE_HEADER + 4 * samples.shape[1]), np.uint8), HeaderMap(">")
    short = interval if interval in range(65536) else 0
    for name, value in {"kind": 1, "units": 1, "count": samples.shape[1], "interval": short, **fields}.items():
        header.put(traces, name, value)
    traces[:, TRACE_HEADER:].view(">f4")[...] = samples
    binary = np.zeros(200, ">u2")
    binary[[8, 10, 12, 27, 150, 151]] = short, samples.shape[1], FLOAT, 1, 0x0100, 1
    if not short:  # only revision 2 can hold it
        binary[36:40], binary[48:50], binary[150] = np.array([interval], ">f8").view(">u2"), (0x0102, 0x0304), 0x0200
    cards = "".join(f"C{row:2d} {title if row == 1 else ''}"[:80].ljust(80) for row in range(1, 41))
    return cards.encode("cp037") + binary.tobytes() + traces.tobytes()
